"""Sums of a functional over the levels of a stage."""

from collections.abc import Sequence
from dataclasses import dataclass

from fe_opt.assembly.tracking import TrackedArray, Versions, versions
from fe_opt.assembly.variables import StepwiseVariable
from fe_opt.errors import ProblemError
from fe_opt.functionals.instantaneous import InstantaneousFunctional
from fe_opt.parallel import Array
from fe_opt.pde.stage import Stage
from fe_opt.pde.timeline import Timeline


class TimeQuadrature:
    """When a functional is taken, and with what weight. This one is once, at level 0."""

    def weights(self, level: int) -> list[tuple[int | None, float]]:
        """Pairs of a step, whose controls to use, and a weight."""
        return [] if level else [(None, 1.0)]

    def row(self, level: int) -> int:
        """The row of a time series that belongs to a level."""
        return 0


class AtTimes(TimeQuadrature):
    """With weight one at some of the time points."""

    def __init__(self, timeline: Timeline, times: Array) -> None:
        self._timeline = timeline
        self._rows = {level: row for row, level in enumerate(timeline.levels_at(times).tolist())}
        if len(self._rows) < len(times):
            raise ProblemError("A time series lists the same time twice.")

    def weights(self, level: int) -> list[tuple[int | None, float]]:
        return [(self._timeline.step_of(level) or 0, 1.0)] if level in self._rows else []

    def row(self, level: int) -> int:
        return self._rows[level]


class OverTime(TimeQuadrature):
    """With the stage's own weights. Only per-step controls need those of each step apart."""

    def __init__(self, stage: Stage, tells_steps_apart: bool) -> None:
        self._stage, self._tells_steps_apart = stage, tells_steps_apart

    def weights(self, level: int) -> list[tuple[int | None, float]]:
        pairs = self._stage.time_weights(level)
        if self._tells_steps_apart:
            return pairs
        return [(None, total)] if (total := sum(weight for _, weight in pairs)) else []


class OverSteps(TimeQuadrature):
    """With the length of the substep that a level ends: exact for a mean over that substep."""

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline

    def weights(self, level: int) -> list[tuple[int | None, float]]:
        return [(self._timeline.step_of(level), self._timeline.durations[level])] if level else []


@dataclass(eq=False)
class LevelSum:
    """Σ w·g(uₙ, q) over levels, with the `total` as it was for `versions` of `dependencies`.

    If that is not finite, it became so at the level `first_nonfinite_level`.
    """

    summand: InstantaneousFunctional
    quadrature: TimeQuadrature
    series: Sequence[StepwiseVariable]
    dependencies: list[TrackedArray]
    total: float = 0.0
    versions: Versions | None = None
    first_nonfinite_level: int | None = None

    @property
    def is_current(self) -> bool:
        """Whether nothing has changed since the total was taken."""
        return versions(self.dependencies) == self.versions
