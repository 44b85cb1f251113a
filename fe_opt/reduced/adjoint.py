"""A backward sweep: it takes derivatives with respect to states back to the controls."""

from collections.abc import Iterable, Sequence

import numpy as np

from fe_opt.assembly.differentiable import BlockVector
from fe_opt.assembly.variables import Layout, Variable
from fe_opt.errors import ConvergenceError
from fe_opt.parallel import Array, largest
from fe_opt.pde.stage import LevelwiseSum, Stage
from fe_opt.reduced.solution import Solution
from fe_opt.reduced.workspace import Workspace

NOT_SMOOTH = "Something is not differentiable here, such as a root or a norm at zero."

#: A derivative's step, its parts, and the solutions whose last states are among those.
type Source = tuple[int | None, BlockVector, Sequence[Solution]]


class AdjointSweep:
    """It passes through those of the stages that are `active`. Collective.

    Attributes:
        result: The derivative by the controls so far.
        loads: Minus the same by the level of each solution that is to be solved next.
    """

    def __init__(self, workspace: Workspace, active: Sequence[Stage]) -> None:
        self._workspace, self._active = workspace, active
        self.result = np.zeros(workspace.controls.size)
        self.loads: dict[Solution, Array] = {}
        self._carried: dict[Solution, Array] = {}
        self._sums: dict[Solution, LevelwiseSum | None] = {}

    def load_of(self, solution: Solution) -> Array:
        """A copy of its entry of `loads`."""
        return self._load(solution).copy()

    def take(self, solution: Solution | None, sources: Iterable[Source]) -> None:
        """Take in derivatives at the loaded level of a solution; or, with None, at no time."""
        stage = solution.stage if solution else None
        for step, parts, reads in sources:
            self._workspace.acting[stage].add(self.result, step, parts)
            for each in [solution, *reads] if solution else reads:
                _subtract(self.loads, each, each.stage.layout, parts)
            if solution and stage and stage.previous:
                _subtract(self._carried, solution, stage.previous, parts)

    def step(self, batch: Sequence[Solution], level: int) -> Sequence[Array]:
        """Solve a loaded level, pass its derivatives on, and return z for each of the batch."""
        stage, workspace = batch[0].stage, self._workspace
        loads = [self._load(each) for each in batch]
        if stage not in self._active:
            return [-each for each in loads]
        step = stage.step_of(level)
        inputs = [*workspace.acting[stage].parts(self.result, step)]
        upstream = [each.stage for each in batch[0].upstream if each.stage in self._active]
        inputs += [state for each in upstream for state in each.layout.variables]
        if deferred := self._deferred(batch[0], inputs) if level else None:
            inputs = [each for each in inputs if each not in deferred.variables]
        inputs += stage.previous.variables if stage.previous and level else ()
        try:
            if len(batch) > 1:
                multipliers = list(stage.solve_adjoint(np.array(loads), inputs))
            else:
                multipliers = [stage.solve_adjoint(loads[0], inputs)]
        except ConvergenceError as error:
            raise _explained(error, batch, loads, level) from None
        if deferred:
            deferred.add(multipliers[0])
            if level == 1:
                self.take(batch[0], [(step, deferred.total(), batch[0].upstream)])
                del self._sums[batch[0]]
        for each, z in zip(workspace.each_of(batch), multipliers, strict=True):
            self.take(each, [(step, stage.jacobian_transposed_action(z, inputs), each.upstream)])
            self.loads.pop(each, None)
            if each in self._carried:
                self.loads[each] = self._carried.pop(each)
        return multipliers

    def _load(self, solution: Solution) -> Array:
        size = solution.stage.layout.size
        return self.loads[solution] if solution in self.loads else np.zeros(size)

    def _deferred(self, solution: Solution, inputs: list[Variable]) -> LevelwiseSum | None:
        if solution not in self._sums:
            stepwise = [each.in_forms for each in self._workspace.acting[solution.stage].stepwise]
            constant = [each for each in inputs if each not in stepwise]
            self._sums[solution] = solution.stage.levelwise_sum(constant, stepwise)
        return self._sums[solution]


def _subtract(
    sums: dict[Solution, Array], key: Solution, layout: Layout, parts: BlockVector
) -> None:
    """The arrays of `sums` are ours to change, and a missing one is zero."""
    if not any(variable in parts for variable in layout.variables):
        return
    is_new = key not in sums
    if is_new:
        sums[key] = np.empty(layout.size)
    for variable, view in layout.split(sums[key]).items():
        if is_new:
            np.negative(parts.get(variable, 0.0), out=view)
        elif variable in parts:
            view -= parts[variable]


def _explained(
    error: ConvergenceError, batch: Sequence[Solution], loads: list[Array], level: int
) -> ConvergenceError:
    stage = batch[0].stage
    where, cause = batch[0].where, f"The adjoint cannot be solved. {error}."
    for solution, load in zip(batch, loads, strict=True):
        for state, part in stage.layout.split(load).items():
            if not np.isfinite(largest(stage.layout.comm, part)):
                cause = f"The derivative for {state.label} holds NaN or infinity. {NOT_SMOOTH}"
                where = solution.where
    return type(error)(where + stage.when(level) + cause)
