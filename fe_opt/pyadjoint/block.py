"""A reduced functional as one block on a tape."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyadjoint
from pyadjoint import AdjFloat, OverloadedType

from fe_opt.assembly.dependency_cache import TrackedArray
from fe_opt.assembly.variables import label
from fe_opt.errors import ProblemError
from fe_opt.interrupts import interruptible
from fe_opt.parallel import Array, dot
from fe_opt.pyadjoint.control_value import require_reduced
from fe_opt.pyadjoint.tape_inputs import TapeInput, tape_inputs_of
from fe_opt.reduced.reduced_functional import ReducedFunctional


def record(reduced: ReducedFunctional, inputs: Mapping[Any, Any] | None = None) -> AdjFloat:
    """Ĵ for taped values of the controls, as one block on the working tape. Collective.

    The block has first and second derivatives. When it is replayed, everything but its inputs has
    the value that it has now.

    Args:
        reduced: The functional.
        inputs: By control, what it is set to: a `ControlValue`; for a Function, a taped Function of
            dolfinx-adjoint; for a Constant, an `AdjFloat` or a list of them. A control that is
            itself a taped Function is its own input, unless it is listed.
    """
    require_reduced(reduced)
    if not isinstance(inputs, Mapping | None):
        raise ProblemError("The inputs are a dictionary such as {q: value}, keyed by control.")
    space = reduced._space
    for state in reduced._simulation.stage.layout.variables:
        if isinstance(state, OverloadedType):
            raise ProblemError(
                f"The state, {label(state)}, is a taped Function, but only the cost is recorded. "
                "Use a plain dolfinx.fem.Function for it."
            )
    given = {b: b.variable for b in space.blocks if isinstance(b.variable, OverloadedType)}
    given |= {space.block_of(q): value for q, value in (inputs or {}).items()}
    tape_inputs = [
        tape_input
        for block, value in given.items()
        for tape_input in tape_inputs_of(space, block, value)
    ]
    if not tape_inputs:
        raise ProblemError("Nothing on the tape feeds the functional: give `inputs`, {q: value}.")
    return CostBlock(reduced, tape_inputs, _data_of(reduced)).evaluate()


def _data_of(reduced: ReducedFunctional) -> list[TrackedArray]:
    """All that the cost depends on, but for states and controls."""
    simulation = reduced._simulation
    own = [*map(simulation.cache.track, simulation.variables), *simulation.controls.dependencies]
    return [tracked for tracked in reduced._sweeps.cost.dependencies if tracked not in own]


class CostBlock(pyadjoint.Block):
    """From the `tape_inputs` to the cost, with the present values of `data` kept for replays."""

    def __init__(
        self,
        reduced: ReducedFunctional,
        tape_inputs: Sequence[TapeInput],
        data: Sequence[TrackedArray] = (),
    ) -> None:
        super().__init__()
        self._reduced, self._tape_inputs = reduced, tape_inputs
        self._controls = reduced._space.read()
        self._data = {tracked: tracked.array.copy() for tracked in data}
        # They are dependencies too, so that a derivative that needs them fails aloud.
        self._taped_data = [
            tracked for tracked in data if isinstance(tracked.owner, OverloadedType)
        ]

    def __str__(self) -> str:
        return "fe_opt.ReducedFunctional"

    def evaluate(self) -> AdjFloat:
        """The cost. If the tape is recording, the block is added to it."""
        inputs = [tape_input.taped for tape_input in self._tape_inputs] + [
            w.owner for w in self._taped_data
        ]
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
            return AdjFloat(self._reduced._sweeps.value())

    @interruptible
    def prepare_evaluate_adj(self, inputs: Sequence[Any], weights: Sequence[Any], _: Any) -> Array:
        with self._at(inputs):
            return float(weights[0]) * self._reduced._sweeps.derivative()

    def evaluate_adj_component(self, *arguments: Any) -> Any:
        *_, index, dual = arguments
        return self._tape_input(index).take(dual)

    @interruptible
    def evaluate_tlm_component(self, inputs: Sequence[Any], *_: Any) -> AdjFloat:
        with self._at(inputs):
            derivative = self._reduced._sweeps.derivative()
        return AdjFloat(dot(self._reduced.comm, self._tangent(), derivative))

    @interruptible
    def prepare_evaluate_hessian(
        self, inputs: Sequence[Any], hessian_inputs: Sequence[Any], weights: Sequence[Any], _: Any
    ) -> Array:
        if weights[0] is None:
            raise ProblemError("pyadjoint needs the derivative to be taken before the Hessian.")
        sweeps = self._reduced._sweeps
        with self._at(inputs):
            dual = float(weights[0]) * sweeps.hessian_action(self._tangent())
            return (
                dual + float(hessian_inputs[0]) * sweeps.derivative() if hessian_inputs[0] else dual
            )

    def evaluate_hessian_component(self, *arguments: Any) -> Any:
        *_, index, _, dual = arguments
        return self._tape_input(index).take(dual)

    def _tape_input(self, index: int) -> TapeInput:
        if index >= len(self._tape_inputs):
            taped: Any = self._taped_data[index - len(self._tape_inputs)].owner
            raise ProblemError(
                f"The derivative needs that with respect to {label(taped)}, which is not among "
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
        for tape_input, value in zip(self._tape_inputs, inputs, strict=False):
            tape_input.put(value, controls)
        for tracked, value in zip(self._taped_data, inputs[len(self._tape_inputs) :], strict=True):
            data[tracked] = value.x.array.copy()
        present = {tracked: tracked.array.copy() for tracked in data}
        try:
            _fill(data)
            self._reduced._simulation.cache.refresh()
            self._reduced._space.write(controls)
            yield
        finally:
            _fill(present)


def _fill(arrays: Mapping[TrackedArray, Array]) -> None:
    for tracked, values in arrays.items():
        tracked.array[...] = values
