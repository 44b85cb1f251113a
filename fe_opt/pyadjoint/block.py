"""A reduced functional as one block on a tape."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyadjoint
from pyadjoint import AdjFloat, OverloadedType

from fe_opt.assembly.tracking import TrackedArray
from fe_opt.assembly.variables import as_variable
from fe_opt.controls.variables import Controllable
from fe_opt.errors import ProblemError
from fe_opt.interrupts import interruptible
from fe_opt.parallel import Array, dot
from fe_opt.pyadjoint.control_value import require_reduced
from fe_opt.pyadjoint.tape_inputs import TapeInput, tape_inputs_of
from fe_opt.reduced.interface import SymbolicProblem
from fe_opt.reduced.reduced_functional import ReducedFunctional

type Taped = OverloadedType | Sequence[AdjFloat | float]


def record(
    reduced: ReducedFunctional, inputs: Mapping[Controllable, Taped] | None = None
) -> AdjFloat:
    """Ĵ for taped values of the controls, as one block on the working tape. Collective.

    The block has first and second derivatives. When it is replayed, everything but its inputs has
    the value that it has now.

    Args:
        reduced: The functional.
        inputs: By control, what it is set to: a `ControlValue`; for a Function, a taped Function of
            dolfinx-adjoint; for a Constant, an `AdjFloat` or a list of them. A control that is
            itself a taped Function is its own input, unless it is listed.
    """
    problem = require_reduced(reduced)
    if not isinstance(inputs, Mapping | None):
        raise ProblemError("The inputs are a dictionary such as {q: value}, keyed by control.")
    space = problem.controls
    for state in problem.states.variables:
        if isinstance(state.terminal, OverloadedType):
            raise ProblemError(
                f"The state, {state.label}, is a taped Function, but only the cost is recorded. "
                "Use a plain dolfinx.fem.Function for it."
            )
    terminals = {block: block.variable.terminal for block in space.blocks}
    given = {block: q for block, q in terminals.items() if isinstance(q, OverloadedType)}
    given |= {space.block_of(q): value for q, value in (inputs or {}).items()}
    tape_inputs = [each for block, value in given.items() for each in tape_inputs_of(block, value)]
    if not tape_inputs:
        raise ProblemError("Nothing on the tape feeds the functional: give `inputs`, {q: value}.")
    return CostBlock(problem, tape_inputs, problem.data()).evaluate()


class CostBlock(pyadjoint.Block):
    """From the `tape_inputs` to the cost, with the present values of `data` kept for replays."""

    def __init__(
        self,
        problem: SymbolicProblem,
        tape_inputs: Sequence[TapeInput],
        data: Sequence[TrackedArray] = (),
    ) -> None:
        super().__init__()
        self._problem, self._tape_inputs = problem, tape_inputs
        self._controls = problem.controls.read()
        self._data = {tracked: tracked.array.copy() for tracked in data}
        # They are dependencies too, so that a derivative that needs them fails aloud.
        self._taped_data = [each for each in data if isinstance(each.owner, OverloadedType)]

    def __str__(self) -> str:
        return "fe_opt.ReducedFunctional"

    def evaluate(self) -> AdjFloat:
        """The cost. If the tape is recording, the block is added to it."""
        inputs = [each.taped for each in self._tape_inputs] + [w.owner for w in self._taped_data]
        cost = self.recompute_component(inputs)
        if pyadjoint.annotate_tape():
            for taped in inputs:
                self.add_dependency(taped)
            pyadjoint.get_working_tape().add_block(self)
            self.add_output(cost.create_block_variable())
        return cost

    @interruptible
    def recompute_component(self, inputs: Sequence[Any], *_: Any) -> AdjFloat:
        with self._at(inputs):
            return AdjFloat(self._problem.value())

    @interruptible
    def prepare_evaluate_adj(self, inputs: Sequence[Any], weights: Sequence[Any], _: Any) -> Array:
        with self._at(inputs):
            return float(weights[0]) * self._problem.derivative()

    def evaluate_adj_component(self, *arguments: Any) -> Any:
        *_, index, dual = arguments
        return self._tape_input(index).take(dual)

    @interruptible
    def evaluate_tlm_component(self, inputs: Sequence[Any], *_: Any) -> AdjFloat:
        with self._at(inputs):
            derivative = self._problem.derivative()
        return AdjFloat(dot(self._problem.comm, self._tangent(), derivative))

    @interruptible
    def prepare_evaluate_hessian(
        self, inputs: Sequence[Any], hessian_inputs: Sequence[Any], weights: Sequence[Any], _: Any
    ) -> Array:
        if weights[0] is None:
            raise ProblemError("pyadjoint needs the derivative to be taken before the Hessian.")
        problem, outer = self._problem, hessian_inputs[0]
        with self._at(inputs):
            dual = float(weights[0]) * problem.hessian_action(self._tangent())
            return dual + float(outer) * problem.derivative() if outer else dual

    def evaluate_hessian_component(self, *arguments: Any) -> Any:
        *_, index, _, dual = arguments
        return self._tape_input(index).take(dual)

    def _tape_input(self, index: int) -> TapeInput:
        if index >= len(self._tape_inputs):
            taped = as_variable(self._taped_data[index - len(self._tape_inputs)].owner)
            raise ProblemError(
                f"The derivative needs that with respect to {taped.label}, which is not among "
                "the controls of the fe_opt.ReducedFunctional. Add it to them."
            )
        return self._tape_inputs[index]

    def _tangent(self) -> Array:
        direction = np.zeros_like(self._controls)
        for index, dependency in enumerate(self.get_dependencies()):
            if dependency.tlm_value is not None:
                self._tape_input(index).put(dependency.tlm_value, direction)
        return direction

    @contextmanager
    def _at(self, inputs: Sequence[Any]) -> Iterator[None]:
        """With the controls set to the inputs, and the data as recorded."""
        controls, data = self._controls.copy(), dict(self._data)
        for each, value in zip(self._tape_inputs, inputs, strict=False):
            each.put(value, controls)
        for tracked, value in zip(self._taped_data, inputs[len(self._tape_inputs) :], strict=True):
            data[tracked] = value.x.array.copy()
        present = {tracked: tracked.array.copy() for tracked in data}
        try:
            _fill(data)
            self._problem.refresh()
            self._problem.controls.write(controls)
            yield
        finally:
            _fill(present)


def _fill(arrays: Mapping[TrackedArray, Array]) -> None:
    for tracked, values in arrays.items():
        tracked.array[...] = values
