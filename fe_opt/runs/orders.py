"""Errors and observed orders of convergence, from solves at sizes that halve."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np

from fe_opt.runs.entries import Value
from fe_opt.runs.reference import Reference

# Relative to its scale, an error below the first is round-off. Round-off grows with the condition
# number, so an error below the second is taken for it too, if it has stopped falling.
_ROUND_OFF, _NOISE = 1e-12, 1e-8
_SLOWEST_FALL = 2**0.5


@dataclass(frozen=True)
class StudyLevel:
    """What one solve found. `magnitude` is the largest value of its states."""

    quantities: Mapping[str, Value]
    references: Mapping[str, Reference]
    magnitude: float


@dataclass(frozen=True)
class Convergence:
    """One quantity, with an entry for each level, or None where there is none.

    Attributes:
        measure: What `errors` are: the quantity "itself", its "distance" from the exact value,
            its "difference" from the level before, or for a count "none".
    """

    measure: Literal["itself", "distance", "difference", "none"]
    values: list[Value]
    errors: list[float | None]
    orders: list[float | None]
    round_off: list[bool]


def observe_orders(levels: Sequence[StudyLevel]) -> dict[str, Convergence]:
    """The convergence of each quantity that every level has."""
    names = levels[0].quantities if levels else ()
    shared = [name for name in names if all(name in level.quantities for level in levels)]
    return {name: _observe(name, levels) for name in shared}


def _observe(name: str, levels: Sequence[StudyLevel]) -> Convergence:
    values = [level.quantities[name] for level in levels]
    references = [level.references.get(name) for level in levels]
    exact = [each.value for each in references if each and each.is_exact]
    measure: Literal["itself", "distance", "difference", "none"]
    if name.endswith("_error"):
        measure, errors, size = "itself", [_distance(v, np.zeros_like(v)) for v in values], 0.0
    elif len(exact) == len(levels):
        measure, errors, size = "distance", [*map(_distance, values, exact)], _size(exact[-1])
    elif all(isinstance(value, int) for value in values):
        measure, errors, size = "none", [None] * len(values), 0.0
    else:
        measure, size = "difference", _size(values[-1])
        errors = [None, *map(_distance, values[1:], values)]

    # What tends to zero has no size of its own, and inherits the round-off of the states.
    magnitude = levels[-1].magnitude
    scale = size if size > _ROUND_OFF * magnitude else magnitude
    round_off = _round_off(errors, scale)
    usable = [None if flag else error for error, flag in zip(errors, round_off, strict=True)]
    orders = [math.log2(a / b) if a and b else None for a, b in pairwise([None, *usable])]
    return Convergence(measure, values, errors, orders, round_off)


def _round_off(errors: Sequence[float | None], scale: float) -> list[bool]:
    return [
        error is not None
        and (
            error <= _ROUND_OFF * scale
            or (before is not None and before / _SLOWEST_FALL < error <= _NOISE * scale)
        )
        for before, error in pairwise([None, *errors])
    ]


def _distance(value: object, target: object) -> float | None:
    """The Euclidean distance, unless the shapes differ or a number is not finite."""
    left, right = np.asarray(value, dtype=float), np.asarray(target, dtype=float)
    if left.shape != right.shape or not np.isfinite([left, right]).all():
        return None
    return _size(left - right)


def _size(value: object) -> float:
    return math.hypot(*np.asarray(value, dtype=float).ravel())
