"""The solutions of stages for the present controls, and the sums that costs take of them."""

import contextlib
import functools
import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np
from dolfinx.mesh import EntityMap

from fe_opt.assembly.tracking import TrackedArray, merged, versions
from fe_opt.controls.control import Control
from fe_opt.errors import ConvergenceError
from fe_opt.parallel import Array, fail_together, largest, total
from fe_opt.pde.stage import Stage
from fe_opt.reduced.graph import StageGraph
from fe_opt.reduced.groups import Groups
from fe_opt.reduced.solution import Solution, in_batches
from fe_opt.reduced.solutions import Solutions
from fe_opt.reduced.sums import LevelSum
from fe_opt.reduced.workspace import Workspace
from fe_opt.solvers import accuracy


@dataclass(frozen=True)
class Snapshot:
    """Controls and states to come back to, and what each steady solution knew then."""

    controls: Array
    stages: dict[Stage, Any]
    steady: dict[Solution, tuple[Any, Array | None, Hashable, tuple[Hashable, ...]]]


@dataclass
class SweepPosition:
    """How far a pass has come: its last `level`, and the `totals` of its sums up to there.

    A pass that does not start at the beginning needs the `state` at that level.
    """

    level: int = -1
    state: Array | None = None
    totals: list[float] = field(default_factory=list)


class Simulation:
    """Solves only what a change of its inputs touches. Call `cache.refresh` first. Collective.

    Attributes:
        shown: By stage, the solution that is always solved, and left in its states.
        tolerance: Of iterative solves. Solutions of another one count as out of date.
    """

    tolerance = 0.0

    def __init__(
        self, stages: Sequence[Stage], controls: Sequence[Control], entity_maps: Sequence[EntityMap]
    ) -> None:
        self.graph = StageGraph(stages)
        self.workspace = Workspace(self.graph, controls, entity_maps)
        self.cache, self.controls = self.workspace.cache, self.workspace.controls
        for stage in stages:
            for variable in self.controls.variables:
                stage.check_control(variable)
        self.solutions, self.groups = Solutions(self.graph, self.workspace), Groups(self.controls)
        self.shown = {stage: self.solutions.of(stage) for stage in self.graph.stages}
        self.counts: Counter[str] = self.workspace.main.counts if self.workspace.main else Counter()

    def needed_by(self, sums: Sequence[LevelSum]) -> list[Solution]:
        """In the order of solving."""
        return self.solutions.ordered(solution for each in sums for solution in each.solutions)

    def ours(self, sums: Sequence[LevelSum]) -> list[LevelSum]:
        """Those that this group of ranks takes."""
        return [each for each in sums if self.groups.is_ours(each.scenario)]

    def show_for(self, sums: Sequence[LevelSum], with_scenarios: bool = True) -> None:
        """Where `sums` need a stage only in scenarios, show this group's first of them, or none."""
        needed, ours = self.needed_by(sums), self.ours(sums) if with_scenarios else []
        data = {datum for each in sums if each.scenario for datum in each.scenario.values}
        scenarios = [each.scenario for each in ours if each.scenario]
        for stage in self.graph.stages:
            own = [each for each in needed if each.stage is stage]
            if all(each.scenario for each in own) and (own or self.solutions.feels(stage, data)):
                del self.shown[stage]
                solved = (each for each in self.needed_by(ours) if each.stage is stage)
                felt = (s for s in scenarios if self.solutions.feels(stage, s.values))
                if first := next(chain(solved, (self.solutions.of(stage, s) for s in felt)), None):
                    self.shown[stage] = first

    def update(
        self,
        sums: Sequence[LevelSum],
        at_each_time: Callable[[], None] | None = None,
        position: SweepPosition | None = None,
        others: Sequence[TrackedArray] = (),
    ) -> None:
        """Make the totals of `sums` current, in at most one pass through each solution.

        `at_each_time` is called at each of the user's times of the main stage, and must change
        nothing. The `position` is that stage's too. Groups must agree on `others` as well.
        """
        self.groups.agree(lambda: [*self._data(sums), *others])
        sums, across = list(dict.fromkeys(sums)), self.groups.across
        with fail_together(across), accuracy.relaxed(self.tolerance):
            self._update(self.ours(sums), at_each_time, position)
        if across.size > 1:
            shares = [each.total if self.groups.is_ours(each.scenario) else 0.0 for each in sums]
            for each, value in zip(sums, total(across, np.array(shares)).tolist(), strict=True):
                each.total = value

    def steps(self, stage: Stage, others: Sequence[Stage] = ()) -> Iterator[float]:
        """Yield each of the user's times of a stage, while the variables hold the solution there.

        Those of `others` are in place too.
        """
        self.graph.require_before(list(others), stage)
        solution = self.shown.get(stage) or self.solutions.of(stage)
        plan = self.solutions.ordered([*self.shown.values(), solution])
        inputs = self._expire(plan)
        with self.workspace.sweeping(self.shown.values()) as start:
            for batch in in_batches([s for s in plan if s is solution or s.solved_for is None]):
                if batch[0] is not solution:
                    self._solve(batch, inputs, start)
                    continue
                self.workspace.show(None, map(self.solutions.of, others))
                self.workspace.enter(solution)
                for level in self._visit(solution, inputs[solution]):
                    if (time := _time_of(stage, level)) is not None:
                        yield time

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """On leaving, forget the costs that were set up meanwhile, and their scenarios."""
        known = dict(self.solutions.known)
        try:
            with self.cache.scope():
                yield
        finally:
            self.solutions.known = known

    def snapshot(self) -> Snapshot:
        """The present controls and states."""
        self._notice_states()
        steady = {}
        for each in (s for s in self.solutions.known.values() if not s.stage.timeline):
            inputs = each.solved_for or (None,)
            state = each.trajectory[0] if inputs[0] == versions(each.controls) else None
            steady[each] = (each.final, state, each.identity, inputs[1:])
        stages = {stage: stage.snapshot() for stage in self.graph.stages}
        return Snapshot(self.controls.read(), stages, steady)

    def restore(self, snapshot: Snapshot) -> None:
        """Go back. A steady state that was solved then need not be solved again."""
        self.controls.write(snapshot.controls)
        for stage, states in snapshot.stages.items():
            self.workspace.restore(stage, states)
        self.workspace.note_states(snapshot.stages)
        for each, (final, state, identity, others) in snapshot.steady.items():
            each.final, each.identity, each.solved_for = final, identity, None
            if state is not None:
                each.trajectory[0], each.solved_for = state, (versions(each.controls), *others)

    def _data(self, sums: Sequence[LevelSum]) -> list[TrackedArray]:
        return merged(*(s.dependencies for s in sums), *(s.data for s in self.needed_by(sums)))

    def _notice_states(self) -> None:
        """What a user has written into a steady state is its next first guess."""
        changed = [s for s in self.graph.stages if not s.timeline and self.workspace.was_changed(s)]
        for solution in map(self.solutions.of, changed):
            solution.final, solution.solved_for = solution.stage.snapshot(), None
        self.workspace.note_states(changed)

    def _expire(
        self, plan: Sequence[Solution], sums: Sequence[LevelSum] = ()
    ) -> dict[Solution, tuple[Hashable, ...]]:
        self._notice_states()
        scenarios = [each.scenario for each in plan] + [each.scenario for each in sums]
        for scenario in filter(None, dict.fromkeys(scenarios)):
            scenario.renew()
        return {
            each: each.expire(self.tolerance * (self.tolerance > accuracy.FULL)) for each in plan
        }

    def _update(
        self,
        sums: list[LevelSum],
        at_each_time: Callable[[], None] | None,
        position: SweepPosition | None,
    ) -> None:
        workspace, followed = self.workspace, None
        if workspace.main and workspace.main.timeline and (at_each_time or position):
            followed = self.shown.get(workspace.main)
        plan = [*self.shown.values(), *(solution for each in sums for solution in each.solutions)]
        inputs = self._expire(plan := self.solutions.ordered(plan), sums)
        stale = {each: now for each in sums if (now := each.inputs()) != each.taken_for}
        visited = {each.along for each in stale} | {followed if at_each_time else None}
        plan = [each for each in plan if each.solved_for is None or each in visited]
        if not (plan or stale):
            for each in self.shown.values():
                workspace.restore(each.stage, each.final)
            workspace.note_states(self.shown)
            return
        with workspace.sweeping(self.shown.values()) as start:
            for batch in in_batches(plan):
                if not (solution := batch[0]).stage.timeline:
                    self._solve(batch, inputs, start)
                    continue
                own = {
                    i: each
                    for i, each in enumerate(sums)
                    if each.along is solution and each in stale
                }
                place = position if position and solution is followed else SweepPosition()
                place.totals = place.totals or [0.0] * len(sums)
                workspace.enter(solution, own.values())
                self._sum_up(
                    solution,
                    inputs[solution],
                    own,
                    place,
                    at_each_time if solution is followed else None,
                )
            for term in (each for each in stale if not each.along):
                workspace.show(term.scenario, term.reads)
                term.taken_for, term.total = None, term.summand.value()
        for term, now in stale.items():
            term.taken_for = now

    def _sum_up(
        self,
        solution: Solution,
        inputs: tuple[Hashable, ...],
        sums: dict[int, LevelSum],
        position: SweepPosition,
        at_each_time: Callable[[], None] | None,
    ) -> None:
        """One pass through the entered solution. The keys of `sums` are places in the totals."""
        totals = position.totals
        for each in sums.values():
            each.summand.compile(0)
            each.taken_for = each.first_nonfinite_level = None
        for position.level in self._visit(solution, inputs):
            for index, each in sums.items():
                for sample in self.workspace.samples(each, position.level):
                    totals[index] += sample.weight * each.summand.value()
                if not math.isfinite(totals[index]) and each.first_nonfinite_level is None:
                    each.first_nonfinite_level = position.level
            if at_each_time and _time_of(solution.stage, position.level) is not None:
                at_each_time()
        for index, each in sums.items():
            each.total = totals[index]

    def _visit(self, solution: Solution, inputs: tuple[Hashable, ...]) -> Iterator[int]:
        """Load the levels of the entered solution, solving them unless they are at hand."""
        stage, trajectory = solution.stage, solution.trajectory
        is_solved = solution.solved_for is not None
        if stage.timeline and not is_solved:
            stage.compile()
        advance = functools.partial(self.workspace.advance, solution)
        visits = trajectory.forward(advance) if is_solved else trajectory.compute(advance)
        with solution.naming():
            for level, before, after in stage.with_progress(visits, "state"):
                if is_solved and trajectory.keeps_all:
                    self.workspace.load(stage, level, before, after)
                yield level
        solution.final, solution.solved_for = stage.snapshot(), inputs

    def _solve(
        self,
        batch: list[Solution],
        inputs: dict[Solution, tuple[Hashable, ...]],
        start: Mapping[Stage, Any],
    ) -> None:
        workspace, stage = self.workspace, batch[0].stage
        if len(batch) > 1 and (states := self._as_block(batch)) is not None:
            for each, state in zip(batch, states, strict=True):
                workspace.load(stage, 0, None, state)
                each.trajectory[0], each.final = state, stage.snapshot()
                each.solved_for = inputs[each]
            return
        for each in batch:
            if not stage.timeline:
                workspace.restore(stage, start[stage] if each.final is None else each.final)
            workspace.enter(each)
            for _ in self._visit(each, inputs[each]):
                pass

    def _as_block(self, batch: list[Solution]) -> Array | None:
        """The states, from one solve. After a failure, solving them singly will name its cause."""
        stage, loads = batch[0].stage, []
        assert stage.load_vector is not None
        for each in batch:
            self.workspace.enter(each)
            self.workspace.prepare(stage, 0)
            loads.append(stage.load_vector())
        with contextlib.suppress(ConvergenceError):
            states = stage.solve_tangent(np.array(loads))
            if np.isfinite(largest(stage.layout.comm, states)):
                return states
        return None


def _time_of(stage: Stage, level: int) -> float | None:
    """The time of a level, if it is one of the user's."""
    timeline = stage.timeline
    return None if not timeline or level % timeline.substeps else float(timeline.times[level])
