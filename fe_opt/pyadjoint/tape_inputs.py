"""Between the objects on a tape and the entries of the flat array of controls."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from pyadjoint import AdjFloat, OverloadedType

from fe_opt.assembly.variables import label
from fe_opt.controls.variable_space import ControlBlock, ControlSpace, has_same_dofs
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, anywhere
from fe_opt.pyadjoint.control_value import ControlValue


@dataclass(frozen=True)
class TapeInput:
    """A taped object that feeds a control, or with an `index` one entry of a Constant."""

    space: ControlSpace
    block: ControlBlock
    taped: Any
    index: int | None = None

    def put(self, value: Any, array: Array) -> None:
        """Write a value or a tangent of the taped object into the array."""
        entries = array[self.block.slice]
        if self.index is not None:
            entries[self.index : self.index + 1] = float(value)  # empty but on rank 0
        elif isinstance(value, ControlValue):
            entries[:] = value._owned
        else:
            entries[:] = value.x.array[: len(entries)]

    def take(self, dual: Array) -> Any:
        """Its part of a derivative, as the tape expects it. Collective."""
        entries = dual[self.block.slice]
        if self.index is not None:
            return AdjFloat(self.space.comm.bcast(entries[self.index : self.index + 1])[0])
        if isinstance(self.taped, ControlValue):
            return self.taped._holding(entries)
        vector = self.taped._ad_copy().x
        vector.array[: len(entries)] = entries
        vector.scatter_forward()
        return vector


def tape_inputs_of(space: ControlSpace, block: ControlBlock, given: Any) -> list[TapeInput]:
    """The inputs through which `given` feeds a control. Collective."""
    name = label(block.variable)
    if isinstance(given, ControlValue):
        other = given._block
        is_alike = other.space.ufl_element() == block.space.ufl_element()
        if not is_alike or anywhere(space.comm, other.shape != block.shape):
            raise ProblemError(f"The ControlValue for {name} is that of another kind of control.")
        return [TapeInput(space, block, given)]
    if isinstance(block.variable, fem.Constant):
        entries = _flattened(given)
        size = math.prod(block.user_shape)
        if len(entries) != size or not all(isinstance(e, numbers.Real) for e in entries):
            raise ProblemError(
                f"The input for {name} is a ControlValue, or AdjFloats and numbers, {size} in all."
            )
        taped = [e if isinstance(e, AdjFloat) else AdjFloat(e) for e in entries]
        return [TapeInput(space, block, entry, index) for index, entry in enumerate(taped)]
    is_taped = isinstance(given, fem.Function) and isinstance(given, OverloadedType)
    if block.per_step or not is_taped or not has_same_dofs(given, block.space):
        more = "" if block.per_step else ", or a taped Function in its space"
        raise ProblemError(f"The input for {name} is a ControlValue{more}.")
    return [TapeInput(space, block, given)]


def _flattened(given: Any) -> list[Any]:
    """NumPy would turn AdjFloats into plain numbers, and so cut them off the tape."""
    if isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim):
        return [entry for part in given for entry in _flattened(part)]
    return [given]
