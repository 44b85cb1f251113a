"""The time points of a run, and the levels into which a scheme divides its steps."""

import numpy as np
from numpy.typing import ArrayLike

from fe_opt import shortcuts
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, Indices
from fe_opt.symbolic.plain_numbers import as_floats

_ROUND_OFF = 8 * np.finfo(float).eps
# Times that are closer than this share of a step are the same.
_NEAR = 1e-6


class Timeline:
    """Level 0 is the initial time; every substep ends in one more level.

    Attributes:
        points: The user's times.
        lengths: Those of the steps.
        gaps: The distances between the middles of neighbouring steps.
        substeps: How many levels a step has.
        times: The time of each level.
        durations: The length of the substep that each level ends; zero for level 0.
    """

    def __init__(self, times: ArrayLike) -> None:
        self.points = _checked(times)
        self.lengths = np.diff(self.points)
        if shortcuts.allowed():
            self.lengths = _equalised(self.lengths, np.abs(self.points).max())
        self.gaps = (self.lengths[:-1] + self.lengths[1:]) / 2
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

    def locate(self, times: Array) -> tuple[Indices, Array]:
        """The first level at or after each time, and how much of its substep has passed by then.

        A time that is all but one of the `points` is taken for it.
        """
        after = np.clip(np.searchsorted(self.points, times), 1, len(self.points) - 1)
        nearest = after - (times - self.points[after - 1] < self.points[after] - times)
        beside = np.minimum(np.append(self.lengths, np.inf), np.append(np.inf, self.lengths))
        slack = _ROUND_OFF * np.abs(times) + _NEAR * beside[nearest]
        is_off = np.abs(self.points[nearest] - times) > slack
        start, end = self.points[[0, -1]]
        for time in times[is_off & ((times < start) | (times > end))]:
            raise ProblemError(
                f"The time {time:.12g} lies outside the run, which is from {start:.12g} to "
                f"{end:.12g}."
            )
        levels, shares = nearest * self.substeps, np.ones(len(times))
        levels[is_off] = later = np.searchsorted(self.times, times[is_off])
        earlier = self.times[later - 1]
        shares[is_off] = (times[is_off] - earlier) / (self.times[later] - earlier)
        return levels, shares

    def nearest_points(self, times: Array) -> Indices:
        """The number of the point nearest to each time; amid a step, that of its start."""
        slack = _ROUND_OFF * np.abs(self.points[:-1]) + _NEAR * self.lengths
        return np.searchsorted(self.points[:-1] + self.lengths / 2 + slack, times)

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
