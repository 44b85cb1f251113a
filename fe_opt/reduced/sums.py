"""Sums of a functional over the levels of a stage."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from fe_opt.assembly.tracking import TrackedArray, versions
from fe_opt.assembly.variables import StepwiseVariable
from fe_opt.errors import ProblemError
from fe_opt.functionals.instantaneous import InstantaneousFunctional
from fe_opt.functionals.scenarios import Scenario
from fe_opt.parallel import Array
from fe_opt.pde.stage import Stage
from fe_opt.pde.timeline import Timeline
from fe_opt.reduced.solution import Solution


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
    """Σ w·g(uₙ, q) in a `scenario`: over the levels of the solution `along`, or else a single term.

    Attributes:
        dependencies: What users may change in g.
        reads: The other solutions whose last states g holds.
        total: As it was when the `inputs` were `taken_for`.
        first_nonfinite_level: Where that ceased to be finite, if it did.
    """

    summand: InstantaneousFunctional
    quadrature: TimeQuadrature
    series: Sequence[StepwiseVariable]
    dependencies: list[TrackedArray]
    scenario: Scenario | None
    along: Solution | None
    reads: list[Solution]
    total: float = 0.0
    taken_for: Hashable = None
    first_nonfinite_level: int | None = None

    @property
    def solutions(self) -> list[Solution]:
        """All that it holds."""
        return [*self.reads, self.along] if self.along else self.reads

    def inputs(self) -> Hashable:
        """Changes whenever the total may. No scenario may be entered."""
        return versions(self.dependencies), tuple([each.identity for each in self.solutions])

    def where(self) -> str:
        """The start of a message about a total that is not finite."""
        when = self.along.stage.when(self.first_nonfinite_level) if self.along else ""
        return f"In {self.scenario.name}: {when}" if self.scenario else when
