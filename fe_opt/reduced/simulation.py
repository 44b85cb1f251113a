"""The solution of a chain for the present controls, and the sums that costs take along it."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from dolfinx.mesh import EntityMap

from fe_opt.assembly.dependency_cache import Stamp, Watch, stamp
from fe_opt.assembly.variables import Layout, Variable
from fe_opt.controls.variable_space import ControlSpace
from fe_opt.parallel import Array
from fe_opt.pde.base import Chain
from fe_opt.pde.equation_solver import Equation
from fe_opt.pde.trajectory import Advance, Trajectory
from fe_opt.reduced.sums import Sum


@dataclass(frozen=True)
class Memento:
    """Controls and states to come back to."""

    controls: Array
    start: Any
    solved_for: Stamp | None


@dataclass
class Progress:
    """How far a pass has come: its last `level`, and the `totals` of its sums up to there.

    A pass that does not start at the beginning needs the `state` at that level.
    """

    level: int = -1
    state: Array | None = None
    totals: list[float] = field(default_factory=list)


class Simulation:
    """Solves only when an input has changed. Call `workspace.refresh` first. Collective."""

    def __init__(self, chain: Chain, controls: Any, entity_maps: Sequence[EntityMap]) -> None:
        self.chain = chain
        chain.workspace.refresh()
        self.workspace = chain.workspace.fork(entity_maps)
        self.controls = ControlSpace(self.workspace, controls, chain)
        self.previous = chain.previous.variables if chain.previous else ()
        self.variables: list[Variable] = [*chain.layout.variables, *self.controls.variables]
        self.variables += self.previous
        for block in self.controls.blocks:
            chain.check_control(block.variable, block.per_step)
        self.workspace.expect_changes(self.variables)
        self.driven = chain.driven + self.controls.driven
        self._watches: list[Watch] = self.controls.watches
        self._watches = self.inputs([w for each in chain.equations for w in each.watches])
        stepped = [block.variable for block in self.controls.blocks if block.per_step]
        self._stepped = Layout(stepped) if stepped else None
        self._solved_for: Stamp | None = None
        self.trajectory: Trajectory = chain.trajectory()
        self._final: Any = None
        self.solve_level: Advance = chain.solve

    def inputs(self, watches: Sequence[Watch]) -> list[Watch]:
        """What the solution depends on, and those of `watches` that sweeps do not overwrite."""
        return list(dict.fromkeys(self._watches + [w for w in watches if w not in self.driven]))

    def update(
        self,
        sums: Sequence[Sum],
        at_each_time: Callable[[], None] | None = None,
        progress: Progress | None = None,
    ) -> None:
        """Make the trajectory and the totals of `sums` current, in at most one pass.

        `at_each_time` is called at each of the user's times, and must change nothing.
        """
        is_solved = stamp(self._watches) == self._solved_for
        stale = [s for s in dict.fromkeys(sums) if not is_solved or stamp(s.watches) != s.stamp]
        if is_solved and not (stale or at_each_time):
            self.chain.recall(self._final)
            return
        for each in stale if self.chain.timeline else ():
            each.instant.compile(0)
        progress = progress or Progress()
        totals = progress.totals = progress.totals or [0.0] * len(stale)
        spoilt: dict[Sum, int] = {}
        for progress.level in self.visit():
            for index, each in enumerate(stale):
                for _, weight in self.weights(each, progress.level):
                    totals[index] += weight * each.instant.value()
                if not math.isfinite(totals[index]):
                    spoilt.setdefault(each, progress.level)
            if at_each_time and self.time_of(progress.level) is not None:
                at_each_time()
        for each, total in zip(stale, totals, strict=True):
            each.total, each.stamp, each.spoilt_at = total, stamp(each.watches), spoilt.get(each)

    def visit(self) -> Iterator[int]:
        """Load the levels in turn, solving them unless they are current and at hand."""
        inputs = stamp(self._watches)
        visits = self.trajectory.forward
        if inputs != self._solved_for:
            self._solved_for, visits = None, self.trajectory.compute
            if self.chain.timeline:
                self.chain.compile()
        is_replayed = self._solved_for is not None and self.trajectory.keeps_all
        with self.sweeping():
            for level, before, after in self.chain.shown(visits(self.advance), "state"):
                if is_replayed:
                    self.load(level, before, after)
                yield level
            self._final = self.chain.remember()
        # Solving changes a steady state, which is among its own inputs.
        self._solved_for = inputs if self.chain.timeline else stamp(self._watches)

    def time_of(self, level: int) -> float | None:
        """The time of a level, if it is one of the user's."""
        timeline = self.chain.timeline
        return None if not timeline or level % timeline.substeps else float(timeline.times[level])

    def advance(self, level: int, before: Array | None) -> Array:
        """Solve one level."""
        self.controls.enter(self.chain.step_of(level))
        return self.solve_level(level, before)

    def load(self, level: int, before: Array | None, after: Array) -> Equation:
        """Give all variables their values at a solved level."""
        self.controls.enter(self.chain.step_of(level))
        equation = self.chain.enter(level, before)
        equation.assign(after)
        return equation

    def weights(self, of: Sum, level: int) -> Iterator[tuple[int | None, float]]:
        """The steps and weights of a sum at a loaded level, with each step's controls in place."""
        for step, weight in of.schedule.weights(level):
            for series in of.series:
                self.workspace.assign({series.field: series.rows[of.schedule.row(level)]})
            self.controls.enter(step)
            yield step, weight
            self.controls.enter(self.chain.step_of(level))

    @contextmanager
    def sweeping(self) -> Iterator[None]:
        """Leave the last level behind, or after a failure the states as they were."""
        users = self._stepped.split(self._stepped.read()) if self._stepped else {}
        start = self.chain.remember()
        try:
            yield
        except BaseException:
            self.chain.recall(start)
            raise
        else:
            self.chain.recall(self._final)
        finally:
            self.workspace.assign(users)

    def remember(self) -> Memento:
        """The present controls and states."""
        is_solved = stamp(self._watches) == self._solved_for
        return Memento(
            self.controls.read(), self.chain.remember(), self._others() if is_solved else None
        )

    def recall(self, memento: Memento) -> None:
        """Go back. A steady state that was solved then need not be solved again."""
        self.controls.write(memento.controls)
        self.chain.recall(memento.start)
        if self.chain.levels == 1 and memento.solved_for == self._others():
            self.trajectory[0], self._final = self.chain.layout.read(), memento.start
            self._solved_for = stamp(self._watches)

    def forget(self) -> None:
        """Have the next update solve again."""
        self._solved_for = None

    def mark_solved(self, sums: Sequence[Sum]) -> None:
        """Declare that the variables are as the last update of `sums` left them."""
        self._solved_for = stamp(self._watches)
        for each in sums:
            each.stamp = stamp(each.watches)

    def _others(self) -> Stamp:
        own = [self.workspace.watch(variable) for variable in self.variables]
        return stamp(watch for watch in self._watches if watch not in own)
