"""Between the objects on a tape and the entries of the flat array of controls."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from pyadjoint import AdjFloat, OverloadedType

from fe_opt.assembly.dofs import has_same_dofs
from fe_opt.controls.block import ControlBlock
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, anywhere
from fe_opt.pyadjoint.control_value import ControlValue, entries_of, holding


@dataclass(frozen=True)
class TapeInput:
    """A taped object that feeds a control, or with an `index` one entry of a Constant."""

    block: ControlBlock
    taped: Any
    index: int | None = None

    def put(self, value: Any, array: Array) -> None:
        """Write a value or a tangent of the taped object into the array."""
        entries = array[self.block.slice]
        if self.index is not None:
            entries[self.index : self.index + 1] = float(value)  # empty but on rank 0
        elif isinstance(value, ControlValue):
            entries[:] = entries_of(value).owned
        else:
            entries[:] = value.x.array[: len(entries)]

    def take(self, dual: Array) -> Any:
        """Its part of a derivative, as the tape expects it. Collective."""
        entries = dual[self.block.slice]
        if self.index is not None:
            return AdjFloat(self.block.variable.comm.bcast(entries[self.index : self.index + 1])[0])
        if isinstance(self.taped, ControlValue):
            return holding(self.taped, entries)
        vector = self.taped._ad_copy().x
        vector.array[: len(entries)] = entries
        vector.scatter_forward()
        return vector


def tape_inputs_of(block: ControlBlock, given: Any) -> list[TapeInput]:
    """The inputs through which `given` feeds a control. Collective."""
    variable, name = block.variable, block.variable.label
    if isinstance(given, ControlValue):
        other = entries_of(given).block.variable
        is_alike = other.space.ufl_element() == variable.space.ufl_element()
        if not is_alike or anywhere(variable.comm, other.shape != variable.shape):
            raise ProblemError(f"The ControlValue for {name} is that of another kind of control.")
        return [TapeInput(block, given)]
    if not variable.is_distributed:
        entries = _flattened(given)
        size = variable.values.size
        if len(entries) != size or not all(isinstance(e, numbers.Real) for e in entries):
            raise ProblemError(
                f"The input for {name} is a ControlValue, or AdjFloats and numbers, {size} in all."
            )
        taped = [e if isinstance(e, AdjFloat) else AdjFloat(e) for e in entries]
        return [TapeInput(block, entry, index) for index, entry in enumerate(taped)]
    is_taped = isinstance(given, fem.Function) and isinstance(given, OverloadedType)
    if block.per_step or not is_taped or not has_same_dofs(given, variable.space):
        more = "" if block.per_step else ", or a taped Function in its space"
        raise ProblemError(f"The input for {name} is a ControlValue{more}.")
    return [TapeInput(block, given)]


def _flattened(given: Any) -> list[Any]:
    """NumPy would turn AdjFloats into plain numbers, and so cut them off the tape."""
    if isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim):
        return [entry for part in given for entry in _flattened(part)]
    return [given]
