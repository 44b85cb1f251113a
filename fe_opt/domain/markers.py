"""From groups that may overlap to one marker value for each entity."""

import numpy as np

from fe_opt.domain.tags import Tag
from fe_opt.parallel import Indices

UNMARKED = -1

type GroupValues = dict[Tag, tuple[int, ...]]

_LARGEST = np.iinfo(np.int32).max - 1


def mark(
    count: int, entities: Indices, groups: Indices, names: list[tuple[int, str]]
) -> tuple[Indices, GroupValues]:
    """Mark `count` entities, where `entities[i]` belongs to the group numbered `groups[i]`.

    Returns:
        A value for each entity, and the values that make up each group, by name and by number.
        The values are the groups' numbers, unless groups overlap or DOLFINx cannot use their
        numbers. Then each combination of groups has a new value.
    """
    numbers = np.unique(groups).tolist()
    values = np.full(count, UNMARKED, dtype=np.int64)
    values[entities] = groups
    members: dict[int, tuple[int, ...]] = {number: (number,) for number in numbers}
    if (values[entities] != groups).any() or not all(0 <= n <= _LARGEST for n in numbers):
        order = np.argsort(groups, kind="stable")
        ends = np.searchsorted(groups[order], numbers[1:])
        parts = dict(zip(numbers, np.split(entities[order], ends), strict=True))
        start = numbers[-1] + 1 if 0 <= numbers[-1] < _LARGEST - count else 1
        values = _combinations(count, list(parts.values()), start)
        members = {n: tuple(np.unique(values[part]).tolist()) for n, part in parts.items()}
    by_tag: GroupValues = {number: members[number] for number in numbers}
    for number, name in names:
        by_tag[name] = by_tag.get(name, ()) + members.get(number, ())
    return values.astype(np.int32), by_tag


def _combinations(count: int, parts: list[Indices], start: int) -> np.ndarray:
    """Consecutive values from `start`, equal for entities that lie in the same parts."""
    labels = np.full(count, UNMARKED, dtype=np.int64)
    unused = 0
    for part in parts:
        met, position = np.unique(labels[part], return_inverse=True)
        labels[part] = unused + position
        unused += len(met)
    marked = labels != UNMARKED
    labels[marked] = start + np.unique(labels[marked], return_inverse=True)[1]
    return labels
