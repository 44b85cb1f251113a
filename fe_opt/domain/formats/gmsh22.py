"""Nodes and elements in gmsh's format 2.2, where each element carries its group."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fe_opt.domain.formats.description import CellBlock
from fe_opt.domain.formats.gmsh_elements import block, node_count
from fe_opt.domain.formats.gmsh_sections import Binary, Section
from fe_opt.domain.formats.runs import leading_run
from fe_opt.domain.formats.text import Lines, integers
from fe_opt.parallel import Array, Indices


def nodes(section: Section, binary: Binary | None) -> tuple[Indices, Array]:
    """Node ids and coordinates."""
    is_parametric = section.name == "ParametricNodes"
    if binary is None:
        lines = _counted_lines(section)
        lines.require(
            1, np.isin(lines.widths[1:], (6, 7, 8) if is_parametric else 4), "a node: id x y z"
        )
        values, offsets = lines.parse(1, len(lines))
        return integers(values[offsets], "a node id"), values[offsets[:, None] + [1, 2, 3]]
    count, words = _counted_records(section, np.dtype(binary.order + "i4"))
    runs = []
    while is_parametric and len(words) >= 9 and len(words) >= (size := 9 + 2 * (int(words[7]) % 3)):
        run = leading_run(words, size, [7])  # an entity's dimension, its tag, and u and v on it
        runs.append(run[:, :7])
        words = words[run.size :]
    record = np.dtype([("id", words.dtype), ("x", binary.order + "f8", 3)])
    data = b"".join(run.tobytes() for run in [*runs, words])
    records = np.frombuffer(data, record, len(data) // record.itemsize)
    if len(data) != count * record.itemsize:
        raise section.miscounted()
    return records["id"].astype(np.int64), records["x"].astype(np.float64)


def elements(section: Section, binary: Binary | None, *, zero_is_named: bool) -> list[CellBlock]:
    """The elements with their physical groups. A fourth tag is the number of a partition."""
    parts: set[int] = set()
    blocks = list(
        _binary_blocks(section, binary, parts) if binary else _text_blocks(section, parts)
    )
    if len(parts) == 1 and 0 not in parts:
        warnings.warn(
            "All elements of this gmsh file lie in one partition: is it one piece of a mesh?",
            stacklevel=1,
        )
    if zero_is_named or any(b.groups is not None and b.groups.any() for b in blocks):
        return blocks
    # When it saves no groups, gmsh gives every element the number 0.
    return [replace(b, groups=None) for b in blocks]


def _text_blocks(section: Section, parts: set[int]) -> Iterator[CellBlock]:
    lines = _counted_lines(section)
    widths = lines.widths[1:]
    lines.require(1, widths > 3, "an element: id type tag-count tags nodes")
    floats, offsets = lines.parse(1, len(lines))
    values = integers(floats, "an element's tag or node")
    types, tag_counts = values[offsets + 1], values[offsets + 2]
    for element_type in np.unique(types).tolist():
        size, chosen = node_count(element_type), types == element_type
        complete = (tag_counts >= 0) & (widths == 3 + tag_counts + size)
        lines.require(1, ~chosen | complete, f"its tags and then {size} nodes")
        parts.update(np.unique(values[offsets[chosen & (tag_counts > 3)] + 6]).tolist())
        for tagged in (True, False):
            rows = chosen & ((tag_counts > 0) == tagged)
            ids = values[(offsets + widths)[rows, None] + np.arange(-size, 0)]
            yield block(element_type, ids, values[offsets[rows] + 3] if tagged else None)


def _binary_blocks(section: Section, binary: Binary, parts: set[int]) -> Iterator[CellBlock]:
    remaining, values = _counted_records(section, np.dtype(binary.order + "i4"))
    while remaining > 0 and len(values) > 3:
        element_type, count, tag_count = values[:3].tolist()
        width = 1 + tag_count + node_count(element_type)
        length = 3 + count * width
        if count < 0 or tag_count < 0 or length > len(values):
            raise section.miscounted()
        runs = leading_run(values, length, [0, 1, 2])  # gmsh writes a header for each element.
        rows = runs[:, 3:].reshape(-1, width).astype(np.int64)
        parts.update(np.unique(rows[:, 4]).tolist() if tag_count > 3 else ())
        yield block(element_type, rows[:, 1 + tag_count :], rows[:, 1] if tag_count else None)
        remaining, values = remaining - len(rows), values[runs.size :]
    if remaining or len(values):
        raise section.miscounted()


def _counted_lines(section: Section) -> Lines:
    lines = Lines(section.body, section.first_line)
    if not len(lines) or lines.parse(0, 1)[0].tolist() != [len(lines) - 1]:
        raise section.miscounted()
    return lines


def _counted_records(section: Section, record: np.dtype) -> tuple[int, np.ndarray]:
    count, _, data = section.body.partition(b"\n")
    whole = len(data) // record.itemsize
    if not count.strip().isdigit() or len(count) > 20 or data[whole * record.itemsize :].strip():
        raise section.miscounted()
    return int(count), np.frombuffer(data, record, whole)
