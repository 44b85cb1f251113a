"""The solution of a stage for the present controls, and the sums that costs take along it."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from dolfinx.mesh import EntityMap

from fe_opt.assembly.tracking import TrackedArray, Versions, merged, versions
from fe_opt.assembly.variables import Layout, Variable
from fe_opt.controls.variables import Controllable, ControlVariables
from fe_opt.parallel import Array
from fe_opt.pde.stage import Stage
from fe_opt.pde.trajectory import Advance, Trajectory
from fe_opt.reduced.sums import LevelSum


@dataclass(frozen=True)
class Snapshot:
    """Controls and states to come back to."""

    controls: Array
    stage: object
    solved_for: Versions | None


@dataclass
class SweepPosition:
    """How far a pass has come: its last `level`, and the `totals` of its sums up to there.

    A pass that does not start at the beginning needs the `state` at that level.
    """

    level: int = -1
    state: Array | None = None
    totals: list[float] = field(default_factory=list)


class Simulation:
    """Solves only when an input has changed. Call `cache.refresh` first. Collective."""

    def __init__(
        self,
        stage: Stage,
        controls: Controllable | Sequence[Controllable],
        entity_maps: Sequence[EntityMap],
    ) -> None:
        self.stage, dependencies = stage, stage.dependencies  # before the fork, to share them
        stage.cache.refresh()
        self.cache = stage.cache.fork(entity_maps)
        self.controls = ControlVariables(self.cache, controls, stage)
        self.previous = stage.previous.variables if stage.previous else ()
        self.variables: list[Variable] = [*stage.layout.variables, *self.controls.in_forms]
        self.variables += self.previous
        for variable in self.controls.variables:
            stage.check_control(variable)
        self.cache.expect_changes(self.variables)
        stepped = [variable.in_forms for variable in self.controls.stepwise]
        self.overwritten = [*map(self.cache.track, [*stage.overwritten, *stepped])]
        self._dependencies: list[TrackedArray] = [*map(self.cache.track, self.controls.stepwise)]
        self._dependencies = self.inputs(dependencies)
        self._stepped = Layout(stepped) if stepped else None
        self._solved_for: Versions | None = None
        self.trajectory: Trajectory = stage.trajectory()
        self._final: Any = None
        self.solve_level: Advance = stage.solve

    def inputs(self, dependencies: Sequence[TrackedArray]) -> list[TrackedArray]:
        """What the solution depends on, and those `dependencies` that sweeps do not overwrite."""
        return merged(self._dependencies, (w for w in dependencies if w not in self.overwritten))

    def update(
        self,
        sums: Sequence[LevelSum],
        at_each_time: Callable[[], None] | None = None,
        position: SweepPosition | None = None,
    ) -> None:
        """Make the trajectory and the totals of `sums` current, in at most one pass.

        `at_each_time` is called at each of the user's times, and must change nothing.
        """
        is_solved = versions(self._dependencies) == self._solved_for
        stale = [each for each in dict.fromkeys(sums) if not (is_solved and each.is_current)]
        if is_solved and not (stale or at_each_time):
            self.stage.restore(self._final)
            return
        for each in stale if self.stage.timeline else ():
            each.summand.compile(0)
        position = position or SweepPosition()
        totals = position.totals = position.totals or [0.0] * len(stale)
        nonfinite: dict[LevelSum, int] = {}
        for position.level in self.visit():
            for index, each in enumerate(stale):
                for _, weight in self.weights(each, position.level):
                    totals[index] += weight * each.summand.value()
                if not math.isfinite(totals[index]):
                    nonfinite.setdefault(each, position.level)
            if at_each_time and self.time_of(position.level) is not None:
                at_each_time()
        for each, total in zip(stale, totals, strict=True):
            each.total, each.first_nonfinite_level = total, nonfinite.get(each)
            each.versions = versions(each.dependencies)

    def visit(self) -> Iterator[int]:
        """Load the levels in turn, solving them unless they are current and at hand."""
        inputs = versions(self._dependencies)
        visits = self.trajectory.forward
        if inputs != self._solved_for:
            self._solved_for, visits = None, self.trajectory.compute
            if self.stage.timeline:
                self.stage.compile()
        is_replayed = self._solved_for is not None and self.trajectory.keeps_all
        with self.sweeping():
            for level, before, after in self.stage.with_progress(visits(self.advance), "state"):
                if is_replayed:
                    self.load(level, before, after)
                yield level
            self._final = self.stage.snapshot()
        # Solving changes a steady state, which is among its own inputs.
        self._solved_for = inputs if self.stage.timeline else versions(self._dependencies)

    def time_of(self, level: int) -> float | None:
        """The time of a level, if it is one of the user's."""
        timeline = self.stage.timeline
        return None if not timeline or level % timeline.substeps else float(timeline.times[level])

    def advance(self, level: int, before: Array | None) -> Array:
        """Solve one level."""
        self.controls.enter(self.stage.step_of(level))
        return self.solve_level(level, before)

    def load(self, level: int, before: Array | None, after: Array) -> None:
        """Give all variables their values at a solved level."""
        self.controls.enter(self.stage.step_of(level))
        self.stage.load(level, before, after)

    def weights(self, of: LevelSum, level: int) -> Iterator[tuple[int | None, float]]:
        """The steps and weights of a sum at a loaded level, with each step's controls in place."""
        for step, weight in of.quadrature.weights(level):
            for series in of.series:
                self.cache.assign(series.row(of.quadrature.row(level)))
            self.controls.enter(step)
            yield step, weight
            self.controls.enter(self.stage.step_of(level))

    @contextmanager
    def sweeping(self) -> Iterator[None]:
        """Leave the last level behind, or after a failure the states as they were."""
        users = self._stepped.split(self._stepped.read()) if self._stepped else {}
        start = self.stage.snapshot()
        try:
            yield
        except BaseException:
            self.stage.restore(start)
            raise
        else:
            self.stage.restore(self._final)
        finally:
            self.cache.assign(users)

    def snapshot(self) -> Snapshot:
        """The present controls and states."""
        is_solved = versions(self._dependencies) == self._solved_for
        solved_for = self._others() if is_solved else None
        return Snapshot(self.controls.read(), self.stage.snapshot(), solved_for)

    def restore(self, snapshot: Snapshot) -> None:
        """Go back. A steady state that was solved then need not be solved again."""
        self.controls.write(snapshot.controls)
        self.stage.restore(snapshot.stage)
        if self.stage.levels == 1 and snapshot.solved_for == self._others():
            self.trajectory[0], self._final = self.stage.layout.read(), snapshot.stage
            self._solved_for = versions(self._dependencies)

    def forget(self) -> None:
        """Have the next update solve again."""
        self._solved_for = None

    def mark_solved(self, sums: Sequence[LevelSum]) -> None:
        """Declare that the variables are as the last update of `sums` left them."""
        self._solved_for = versions(self._dependencies)
        for each in sums:
            each.versions = versions(each.dependencies)

    def _others(self) -> Versions:
        own = [self.cache.track(variable) for variable in self.variables]
        return versions(tracked for tracked in self._dependencies if tracked not in own)
