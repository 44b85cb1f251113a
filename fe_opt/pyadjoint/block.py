"""A reduced functional as one block on a tape."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyadjoint
from pyadjoint import AdjFloat, OverloadedType

from fe_opt.assembly.dependency_cache import Watch
from fe_opt.assembly.variables import label
from fe_opt.errors import ProblemError
from fe_opt.interrupts import interruptible
from fe_opt.parallel import Array, dot
from fe_opt.pyadjoint.control_value import require_reduced
from fe_opt.pyadjoint.tape_inputs import Port, ports_of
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
    for state in reduced._simulation.chain.layout.variables:
        if isinstance(state, OverloadedType):
            raise ProblemError(
                f"The state, {label(state)}, is a taped Function, but only the cost is recorded. "
                "Use a plain dolfinx.fem.Function for it."
            )
    given = {b: b.variable for b in space.blocks if isinstance(b.variable, OverloadedType)}
    given |= {space.block_of(q): value for q, value in (inputs or {}).items()}
    ports = [port for block, value in given.items() for port in ports_of(space, block, value)]
    if not ports:
        raise ProblemError("Nothing on the tape feeds the functional: give `inputs`, {q: value}.")
    return CostBlock(reduced, ports, _data_of(reduced)).evaluate()


def _data_of(reduced: ReducedFunctional) -> list[Watch]:
    """All that the cost depends on, but for states and controls."""
    simulation = reduced._simulation
    own = [*map(simulation.workspace.watch, simulation.variables), *simulation.controls.watches]
    return [watch for watch in reduced._sweeps.cost.watches if watch not in own]


class CostBlock(pyadjoint.Block):
    """From the `ports` to the cost, with the present values of `data` kept for replays."""

    def __init__(
        self, reduced: ReducedFunctional, ports: Sequence[Port], data: Sequence[Watch] = ()
    ) -> None:
        super().__init__()
        self._reduced, self._ports = reduced, ports
        self._controls = reduced._space.read()
        self._data = {watch: watch.array.copy() for watch in data}
        # They are dependencies too, so that a derivative that needs them fails aloud.
        self._taped_data = [watch for watch in data if isinstance(watch.owner, OverloadedType)]

    def __str__(self) -> str:
        return "fe_opt.ReducedFunctional"

    def evaluate(self) -> AdjFloat:
        """The cost. If the tape is recording, the block is added to it."""
        inputs = [port.taped for port in self._ports] + [w.owner for w in self._taped_data]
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
        return self._port(index).take(dual)

    @interruptible
    def evaluate_tlm_component(self, inputs: Sequence[Any], *_: Any) -> AdjFloat:
        with self._at(inputs):
            derivative = self._reduced._sweeps.derivative()
        return AdjFloat(dot(self._reduced.comm, self._tangent(), derivative))

    @interruptible
    def prepare_evaluate_hessian(
        self, inputs: Sequence[Any], bends: Sequence[Any], weights: Sequence[Any], _: Any
    ) -> Array:
        if weights[0] is None:
            raise ProblemError("pyadjoint needs the derivative to be taken before the Hessian.")
        sweeps = self._reduced._sweeps
        with self._at(inputs):
            dual = float(weights[0]) * sweeps.hessian_action(self._tangent())
            return dual + float(bends[0]) * sweeps.derivative() if bends[0] else dual

    def evaluate_hessian_component(self, *arguments: Any) -> Any:
        *_, index, _, dual = arguments
        return self._port(index).take(dual)

    def _port(self, index: int) -> Port:
        if index >= len(self._ports):
            taped: Any = self._taped_data[index - len(self._ports)].owner
            raise ProblemError(
                f"The derivative needs that with respect to {label(taped)}, which is not among "
                "the controls of the fe_opt.ReducedFunctional. Add it to them."
            )
        return self._ports[index]

    def _tangent(self) -> Array:
        direction = np.zeros_like(self._controls)
        for index, dependency in enumerate(self.get_dependencies()):
            if dependency.tlm_value is not None:
                self._port(index).put(dependency.tlm_value, direction)
        return direction

    @contextmanager
    def _at(self, inputs: Sequence[Any]) -> Iterator[None]:
        """With the controls set to the inputs, and the data as recorded."""
        controls, data = self._controls.copy(), dict(self._data)
        for port, value in zip(self._ports, inputs, strict=False):
            port.put(value, controls)
        for watch, value in zip(self._taped_data, inputs[len(self._ports) :], strict=True):
            data[watch] = value.x.array.copy()
        present = {watch: watch.array.copy() for watch in data}
        try:
            _fill(data)
            self._reduced._simulation.workspace.refresh()
            self._reduced._space.write(controls)
            yield
        finally:
            _fill(present)


def _fill(arrays: Mapping[Watch, Array]) -> None:
    for watch, values in arrays.items():
        watch.array[...] = values
