"""The solution of a stage for the present controls, and the sums that costs take along it."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from dolfinx.mesh import EntityMap

from fe_opt.assembly.dependency_cache import TrackedArray, Versions, versions
from fe_opt.assembly.variables import Layout, Variable
from fe_opt.controls.variable_space import ControlSpace
from fe_opt.parallel import Array
from fe_opt.pde.base import PDEStage
from fe_opt.pde.equation_solver import EquationSolver
from fe_opt.pde.trajectory import Advance, Trajectory
from fe_opt.reduced.sums import LevelSum


@dataclass(frozen=True)
class Snapshot:
    """Controls and states to come back to."""

    controls: Array
    start: Any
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

    def __init__(self, stage: PDEStage, controls: Any, entity_maps: Sequence[EntityMap]) -> None:
        self.stage = stage
        stage.cache.refresh()
        self.cache = stage.cache.fork(entity_maps)
        self.controls = ControlSpace(self.cache, controls, stage)
        self.previous = stage.previous.variables if stage.previous else ()
        self.variables: list[Variable] = [*stage.layout.variables, *self.controls.variables]
        self.variables += self.previous
        for block in self.controls.blocks:
            stage.check_control(block.variable, block.per_step)
        self.cache.expect_changes(self.variables)
        self.overwritten = stage.overwritten + self.controls.overwritten
        self._dependencies: list[TrackedArray] = self.controls.dependencies
        self._dependencies = self.inputs([w for each in stage.equations for w in each.dependencies])
        stepped = [block.variable for block in self.controls.blocks if block.per_step]
        self._stepped = Layout(stepped) if stepped else None
        self._solved_for: Versions | None = None
        self.trajectory: Trajectory = stage.trajectory()
        self._final: Any = None
        self.solve_level: Advance = stage.solve

    def inputs(self, dependencies: Sequence[TrackedArray]) -> list[TrackedArray]:
        """What the solution depends on, and those `dependencies` that sweeps do not overwrite."""
        return list(
            dict.fromkeys(
                self._dependencies + [w for w in dependencies if w not in self.overwritten]
            )
        )

    def update(
        self,
        sums: Sequence[LevelSum],
        at_each_time: Callable[[], None] | None = None,
        progress: SweepPosition | None = None,
    ) -> None:
        """Make the trajectory and the totals of `sums` current, in at most one pass.

        `at_each_time` is called at each of the user's times, and must change nothing.
        """
        is_solved = versions(self._dependencies) == self._solved_for
        stale = [
            s
            for s in dict.fromkeys(sums)
            if not is_solved or versions(s.dependencies) != s.versions
        ]
        if is_solved and not (stale or at_each_time):
            self.stage.restore(self._final)
            return
        for each in stale if self.stage.timeline else ():
            each.summand.compile(0)
        progress = progress or SweepPosition()
        totals = progress.totals = progress.totals or [0.0] * len(stale)
        nonfinite: dict[LevelSum, int] = {}
        for progress.level in self.visit():
            for index, each in enumerate(stale):
                for _, weight in self.weights(each, progress.level):
                    totals[index] += weight * each.summand.value()
                if not math.isfinite(totals[index]):
                    nonfinite.setdefault(each, progress.level)
            if at_each_time and self.time_of(progress.level) is not None:
                at_each_time()
        for each, total in zip(stale, totals, strict=True):
            each.total, each.versions, each.first_nonfinite_level = (
                total,
                versions(each.dependencies),
                nonfinite.get(each),
            )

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

    def load(self, level: int, before: Array | None, after: Array) -> EquationSolver:
        """Give all variables their values at a solved level."""
        self.controls.enter(self.stage.step_of(level))
        equation = self.stage.enter(level, before)
        equation.assign(after)
        return equation

    def weights(self, of: LevelSum, level: int) -> Iterator[tuple[int | None, float]]:
        """The steps and weights of a sum at a loaded level, with each step's controls in place."""
        for step, weight in of.quadrature.weights(level):
            for series in of.series:
                self.cache.assign({series.field: series.rows[of.quadrature.row(level)]})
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
        return Snapshot(
            self.controls.read(), self.stage.snapshot(), self._others() if is_solved else None
        )

    def restore(self, snapshot: Snapshot) -> None:
        """Go back. A steady state that was solved then need not be solved again."""
        self.controls.write(snapshot.controls)
        self.stage.restore(snapshot.start)
        if self.stage.levels == 1 and snapshot.solved_for == self._others():
            self.trajectory[0], self._final = self.stage.layout.read(), snapshot.start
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
