"""The time points of a run, and the levels into which a scheme divides its steps."""

import numpy as np
from numpy.typing import ArrayLike

from fe_opt import shortcuts
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, Indices
from fe_opt.symbolic.plain_numbers import as_floats

_ROUND_OFF = 8 * np.finfo(float).eps


class Timeline:
    """Level 0 is the initial time; every substep ends in one more level.

    Attributes:
        points: The user's times.
        lengths: Those of the steps.
        substeps: How many levels a step has.
        times: The time of each level.
        durations: The length of the substep that each level ends; zero for level 0.
    """

    def __init__(self, times: ArrayLike) -> None:
        self.points = _checked(times)
        self.lengths = np.diff(self.points)
        if shortcuts.allowed():
            self.lengths = _equalised(self.lengths, np.abs(self.points).max())
        self.divide(self.lengths[:, None])

    def divide(self, durations: Array) -> None:
        """Divide the steps into substeps: one row of lengths for each step."""
        ends = self.points[:-1, None] + np.cumsum(durations, axis=1)
        ends[:, -1] = self.points[1:]
        self.substeps, self.times = durations.shape[1], np.append(self.points[0], ends)
        self.durations = np.append(0.0, durations)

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


def _checked(times: ArrayLike) -> Array:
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
