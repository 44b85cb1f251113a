"""The time points of a run, and the levels into which a scheme divides its steps."""

import warnings
from typing import Any

import numpy as np

from fe_opt import shortcuts
from fe_opt.errors import ProblemError, unknown
from fe_opt.parallel import Array, Indices
from fe_opt.symbolic.plain_numbers import as_floats
from fe_opt.symbolic.schemes import SCHEMES

_ROUND_OFF = 8 * np.finfo(float).eps


class Timeline:
    """Level 0 is the initial time; every substep ends in one more level.

    Attributes:
        points: The user's times.
        lengths: Those of the steps.
        substeps: How many levels a step has.
        times: The time of each level.
        new: The weight of a level in the substep that it ends; zero for level 0.
        old: The weight of the level before it, in that same substep.
    """

    def __init__(self, times: Any, scheme: Any) -> None:
        if not isinstance(scheme, str) or scheme not in SCHEMES:
            raise ProblemError(unknown("scheme", scheme, SCHEMES))
        self.points = _checked(times)
        self.lengths = np.diff(self.points)
        if shortcuts.allowed():
            self.lengths = _equalised(self.lengths, np.abs(self.points).max())
        distinct, index = np.unique(self.lengths, return_inverse=True)
        weights = np.array([SCHEMES[scheme](length) for length in distinct])[index]
        _check_weights(scheme, weights, self.lengths)
        self.substeps = weights.shape[1]
        ends = self.points[:-1, None] + np.cumsum(weights.sum(axis=2), axis=1)
        ends[:, -1] = self.points[1:]
        self.times = np.append(self.points[0], ends)
        self.new, self.old = (np.append(0.0, weights[:, :, side]) for side in (0, 1))

    def step_of(self, level: int) -> int | None:
        """The step, counted from 0, in which a level lies or which it ends."""
        return (level - 1) // self.substeps if level else None

    def levels_at(self, times: Array) -> Indices:
        """The levels at some of the user's time points."""
        after = np.clip(np.searchsorted(self.points, times), 1, len(self.points) - 1)
        nearest = after - (times - self.points[after - 1] < self.points[after] - times)
        beside = np.minimum(np.append(self.lengths, np.inf), np.append(np.inf, self.lengths))
        slack = _ROUND_OFF * np.abs(times) + 1e-6 * beside[nearest]
        is_off = np.abs(self.points[nearest] - times) > slack
        if is_off.any():
            first = np.argmax(is_off)
            raise ProblemError(
                f"The time {times[first]:.12g} is not among the PDE's times; the nearest is "
                f"{self.points[nearest[first]]:.12g}. Add it to them."
            )
        return nearest * self.substeps

    def describe(self, level: int) -> str:
        """Where a level is, for a message."""
        if (step := self.step_of(level)) is None:
            return f"At the initial time, t = {self.points[0]:g}"
        start, end = self.points[step : step + 2]
        return f"In step {step + 1} of {len(self.lengths)}, from t = {start:g} to {end:g}"


def _checked(times: Any) -> Array:
    try:
        points = as_floats(times)
    except (TypeError, ValueError):
        points = np.zeros(0)
    if points.ndim != 1 or len(points) < 2 or not np.isfinite(points).all():
        raise ProblemError(
            "`times` lists at least two finite time points, the initial one first; for example "
            "numpy.linspace(0, T, steps + 1)."
        )
    if (np.diff(points) <= 0).any():
        first = int(np.argmax(np.diff(points) <= 0))
        raise ProblemError(
            f"`times` must increase, but {points[first + 1]:g} follows {points[first]:g}."
        )
    return points


def _check_weights(scheme: str, weights: Array, lengths: Array) -> None:
    """Only θ = ½ + k can leave [0, 1], as it adds a time to a number."""
    if (weights.min(axis=(1, 2)) < -1e-9 * lengths).any():
        message = (
            f"The scheme {scheme!r} has θ = ½ + k, which depends on the unit of time, and "
            f"exceeds 1 for a step of k = {lengths.max():g}. It then damps more than backward "
            "Euler. Use a larger unit of time, or 'fractional-step-theta'."
        )
        if not np.allclose(weights.sum(axis=(1, 2)), lengths, rtol=1e-6, atol=0):
            raise ProblemError(message)
        warnings.warn(message, stacklevel=2)


def _equalised(lengths: Array, latest: float) -> Array:
    """Lengths that differ by round-off become equal, so that they share a factorisation.

    That of the latest time is no round-off to a step that is many decades shorter.
    """
    round_off = np.minimum(_ROUND_OFF * latest, 1e-9 * lengths)
    order = np.argsort(lengths)
    groups = np.cumsum(np.append(0, np.diff(lengths[order]) > round_off[order][1:]))
    equal = np.empty_like(lengths)
    equal[order] = (np.bincount(groups, lengths[order]) / np.bincount(groups))[groups]
    return np.where(np.abs(equal - lengths) <= 2 * round_off, equal, lengths)
