"""When a functional is taken along a stage, with what weights, and what it reads then.

Between two levels, a state is linear in time. A per-step control is constant in its step, but its
rate is that of the line through its values at the middles of the steps: constant from one middle
to the next, and zero before the first and after the last.
"""

from collections.abc import Sequence

import numpy as np

from fe_opt.assembly.variables import Variable
from fe_opt.errors import ProblemError
from fe_opt.functionals.instantaneous import InstantaneousFunctional
from fe_opt.parallel import Array
from fe_opt.pde.stage import Stage
from fe_opt.reduced.samples import Combination, Sample


class TimeQuadrature:
    """This one is once, at level 0."""

    def samples(self, level: int) -> list[Sample]:
        """Those that are taken while a level is loaded."""
        return [] if level else [Sample(None, 1.0)]


class _AlongStage(TimeQuadrature):
    """For a summand whose rates are all of the stage's states and per-step controls."""

    def __init__(self, stage: Stage, summand: InstantaneousFunctional) -> None:
        assert stage.timeline is not None
        self._stage, self._timeline = stage, stage.timeline
        earlier = stage.previous.variables if stage.previous else ()
        self._previous = dict(zip(stage.layout.variables, earlier, strict=False))
        self._states = [u for u in self._previous if u.is_among(summand.dependencies)]
        self._state_rates = {u: r for u, r in summand.rates.items() if u in self._previous}
        self._control_rates = {q: r for q, r in summand.rates.items() if q not in self._previous}

    def _sample(
        self,
        level: int,
        step: int | None,
        weight: float,
        point: int,
        within: tuple[float, float] | None = None,
        row: int = 0,
    ) -> Sample:
        """Controls have the rate that they have at the time point numbered `point`.

        `within` is a time before the level's, and the share of the substep that has passed by then.
        """
        combined: dict[Variable, Combination] = {}
        for u, rate in self._state_rates.items():
            factor = 1 / self._timeline.durations[level]
            combined[rate] = [(factor, u, step), (-factor, self._previous[u], step)]
        for q, rate in self._control_rates.items():
            combined[rate] = []
            if 0 < point < len(self._timeline.lengths):
                factor = 1 / self._timeline.gaps[point - 1]
                combined[rate] = [(factor, q, point), (-factor, q, point - 1)]
        time, share = within or (None, 1.0)
        for u in self._states if within else ():
            combined[u] = [(share, u, step), (1 - share, self._previous[u], step)]
        return Sample(step, weight, row, time, combined)

    def _in_step(
        self, level: int, step: int | None, weight: float, within: tuple[float, float] | None = None
    ) -> list[Sample]:
        """In each half of a step, the controls have another rate."""
        points: Sequence[int] = (
            (step, step + 1) if self._control_rates and step is not None else [0]
        )
        return [self._sample(level, step, weight / len(points), each, within) for each in points]


class AtTimes(_AlongStage):
    """With weight one at some times. Unless it `interpolates`, it reads the next level as it is.

    Attributes:
        is_between: Whether any is taken before the level that is loaded for it.
    """

    def __init__(
        self,
        stage: Stage,
        summand: InstantaneousFunctional,
        times: Array,
        interpolates: bool = True,
    ) -> None:
        super().__init__(stage, summand)
        timeline = self._timeline
        levels, shares = timeline.locate(times)
        if len(set(zip(levels, shares, strict=True))) < len(times):
            raise ProblemError("A time series lists the same time twice.")
        if self._state_rates:  # At the initial time they are those of the first substep.
            is_initial = levels == 0
            times = np.where(is_initial, timeline.points[0], times)
            levels[is_initial], shares[is_initial] = 1, 0.0
        self.is_between = bool((shares < 1).any())
        self._samples: dict[int, list[Sample]] = {}
        places = zip(levels.tolist(), timeline.nearest_points(times).tolist(), strict=True)
        for row, (level, point) in enumerate(places):
            within = (times[row], shares[row]) if interpolates and shares[row] < 1 else None
            sample = self._sample(level, timeline.step_of(level) or 0, 1.0, point, within, row)
            self._samples.setdefault(level, []).append(sample)

    def samples(self, level: int) -> list[Sample]:
        return self._samples.get(level, [])


class OverTime(_AlongStage):
    """With the stage's own weights. Only per-step controls need those of each step apart."""

    def __init__(
        self, stage: Stage, summand: InstantaneousFunctional, tells_steps_apart: bool
    ) -> None:
        super().__init__(stage, summand)
        self._tells_steps_apart = tells_steps_apart

    def samples(self, level: int) -> list[Sample]:
        pairs = self._stage.time_weights(level)
        if not self._tells_steps_apart:
            pairs = [(None, total)] if (total := sum(weight for _, weight in pairs)) else []
        return [each for step, weight in pairs for each in self._in_step(level, step, weight)]


class OverSteps(_AlongStage):
    """With the length of the substep that a level ends: exact for a mean over that substep."""

    def samples(self, level: int) -> list[Sample]:
        step, length = self._timeline.step_of(level), self._timeline.durations[level]
        return self._in_step(level, step, length) if level else []


class OverBothEnds(_AlongStage):
    """The rule of `OverTime`, substep by substep: only at its end is a state's rate known."""

    def __init__(self, stage: Stage, summand: InstantaneousFunctional) -> None:
        super().__init__(stage, summand)
        # What the substep before a level leaves of its weight goes to the one after it.
        self._ends = [(0.0, 0.0)]
        for level, length in enumerate(self._timeline.durations[1:]):
            old = sum(weight for _, weight in stage.time_weights(level)) - self._ends[-1][0]
            self._ends.append((length - old, old))

    def samples(self, level: int) -> list[Sample]:
        step, start = self._timeline.step_of(level), (self._timeline.times[level - 1], 0.0)
        ends = zip(self._ends[level], (None, start), strict=True)
        return [s for weight, at in ends if weight for s in self._in_step(level, step, weight, at)]
