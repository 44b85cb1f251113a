"""A forward sweep: the change δu of the states along a direction δq."""

import functools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from fe_opt.assembly.differentiable import BlockVector
from fe_opt.parallel import Array
from fe_opt.pde.trajectory import Trajectory
from fe_opt.reduced.samples import Sample
from fe_opt.reduced.solution import Solution
from fe_opt.reduced.sums import LevelSum
from fe_opt.reduced.workspace import Workspace


class TangentSweep:
    """Where states are recomputed rather than kept, each level holds the pair (u, δu). Collective.

    Attributes:
        finals: δu at the last level of each solution so far that depends on the controls.
    """

    def __init__(self, workspace: Workspace, sums: Sequence[LevelSum], direction: Array) -> None:
        self._workspace, self._sums, self._direction = workspace, sums, direction
        self.finals: dict[Solution, Array] = {}
        self._trajectories: dict[Solution, Trajectory] = {}
        self._changes: dict[Solution, BlockVector] = {}

    def at(
        self, solution: Solution | None, step: int | None, reads: Iterable[Solution]
    ) -> BlockVector:
        """δu at the level being visited and the one before, δq in a step, and δu of those read."""
        own = self._changes.get(solution, {}) if solution else {}
        return own | self._given(solution, step, reads)

    def seen_by(self, term: LevelSum, sample: Sample) -> BlockVector:
        """The change of all that a sample of a sum reads, at the level being visited."""
        return sample.direction(lambda step: self.at(term.along, step, term.reads))

    def forward(self, batch: Sequence[Solution], is_active: bool = True) -> Iterator[int]:
        """Compute δu, and visit the levels while they are loaded. Otherwise δu is zero."""
        last, workspace = batch[-1], self._workspace
        workspace.enter(last, self._sums)
        if len(batch) > 1:
            loads = [self._load(each, 0, None) for each in workspace.each_of(batch)]
            for each, change in zip(batch, last.stage.solve_tangent(-np.array(loads)), strict=True):
                self.finals[each], self._changes[each] = change, each.stage.layout.split(change)
            return
        if is_active:
            self._trajectories[last] = last.stage.trajectory()
        yield from self._visit(last, "tangent")

    def backward(self, batch: Sequence[Solution]) -> Iterator[int]:
        """Load and visit the levels, last to first."""
        last = batch[-1]
        self._workspace.enter(last, self._sums)
        yield from self._visit(last, "second adjoint", is_backward=True)

    def _visit(self, solution: Solution, name: str, is_backward: bool = False) -> Iterator[int]:
        stage, workspace = solution.stage, self._workspace
        is_paired = solution in self._trajectories
        if is_paired:
            trajectory, advance = self._trajectories[solution], self._advance
            visits = trajectory.backward if is_backward else trajectory.compute
        else:
            trajectory, advance = solution.trajectory, workspace.advance
            visits = trajectory.backward if is_backward else trajectory.forward
        with solution.naming():
            for level, before, after in stage.with_progress(
                visits(functools.partial(advance, solution)), name
            ):
                if is_paired:
                    self._changes[solution] = stage.layout.split(after[0]) | _as_previous(
                        solution, before
                    )
                    if level == stage.levels - 1:
                        self.finals[solution] = after[0]
                    if is_backward:
                        earlier = _state(solution, level - 1, before) if level else None
                        workspace.load(stage, level, earlier, _state(solution, level, after))
                else:
                    workspace.load(stage, level, before, after)
                yield level

    def _advance(self, solution: Solution, level: int, before: Array | None) -> Array:
        workspace, is_kept = self._workspace, solution.trajectory.keeps_all
        earlier = _state(solution, level - 1, before) if level else None
        state = (
            solution.trajectory[level] if is_kept else workspace.advance(solution, level, earlier)
        )
        workspace.load(solution.stage, level, earlier, state)
        change = solution.stage.solve_tangent(-self._load(solution, level, before))
        return change[None] if is_kept else np.stack([change, state])

    def _load(self, solution: Solution, level: int, before: Array | None) -> Array:
        inputs = self._given(solution, solution.stage.step_of(level), solution.upstream)
        return solution.stage.jacobian_action(inputs | _as_previous(solution, before))

    def _given(
        self, solution: Solution | None, step: int | None, reads: Iterable[Solution]
    ) -> BlockVector:
        acting = self._workspace.acting[solution.stage if solution else None]
        changes: BlockVector = {}
        for each in (each for each in reads if each in self.finals):
            changes |= each.stage.layout.split(self.finals[each])
        return changes | acting.parts(self._direction, step)


def _as_previous(solution: Solution, before: Array | None) -> BlockVector:
    previous = solution.stage.previous
    return previous.split(before[0]) if previous and before is not None else {}


def _state(solution: Solution, level: int, pair: Array | None) -> Array:
    states = solution.trajectory
    return states[level] if states.keeps_all or pair is None else pair[1]
