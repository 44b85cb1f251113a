"""All controls of a problem as one flat, distributed array."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx import fem, la

from fe_opt.assembly.dependency_cache import DependencyCache, TrackedArray, same_bits
from fe_opt.assembly.differentiable import BlockVector
from fe_opt.assembly.scales import FieldPartition, ratio
from fe_opt.assembly.variables import label, local_array, owned_size, storage
from fe_opt.controls.control import Control, fitted
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, anywhere
from fe_opt.pde.base import PDEStage
from fe_opt.symbolic.derivatives import space_of

# Finding the scale of an entry of a Constant takes one Hessian action.
_MOST_SEPARATE_ENTRIES = 24


class ControlBlock:
    """One control's part of the array: a row of owned entries for each step, or a single row."""

    def __init__(self, control: Control, steps: int | None, start: int) -> None:
        self.control, self.variable = control, control.variable
        self.per_step = control._per_step
        if self.per_step and steps is None:
            raise ProblemError(f"{label(self.variable)} has per_step=True, but the PDE is steady.")
        self.space = space_of(self.variable)
        self.shape = (steps if steps and self.per_step else 1, owned_size(self.space))
        self.slice = slice(start, start + self.shape[0] * self.shape[1])
        is_constant = isinstance(self.variable, fem.Constant)
        own = self.variable.value if is_constant else self.variable.x.array
        self.user_shape = (steps, *own.shape) if self.per_step else own.shape
        if self.per_step and control._values is None:
            control._values = np.broadcast_to(own, self.user_shape).copy()
        if self.per_step and len(control.values) != steps:
            raise ProblemError(f"{label(self.variable)} already serves another number of steps.")

    @functools.cached_property
    def fields(self) -> FieldPartition:
        """Its components, each with its values in all steps."""
        once = FieldPartition.of_space(self.space)
        return FieldPartition(once.comm, np.tile(once.numbers, self.shape[0]), once.count)

    def rows(self, array: Array) -> Array:
        """A view of this block."""
        return array[self.slice].reshape(self.shape)

    def owned(self, values: Array) -> Array:
        """The owned entries of an array of the user's shape, as rows."""
        return values.reshape(self.shape[0], values.size // self.shape[0])[:, : self.shape[1]]

    def completed(self, rows: Array) -> Array:
        """The opposite of `owned`, with copies of other ranks' entries. Collective."""
        comm = self.space.ufl_domain().ufl_cargo().comm
        if isinstance(self.variable, fem.Constant):
            return np.array(comm.bcast(rows)).reshape(self.user_shape)
        dofmap, steps = self.space.dofmap, len(rows)
        vector = la.vector(dofmap.index_map, dofmap.index_map_bs * steps)
        by_dof = vector.array.reshape(-1, steps)
        by_dof[: rows.shape[1]] = rows.T
        vector.scatter_forward()
        return by_dof.T.reshape(self.user_shape).copy()


class ControlSpace:
    """Moves between the flat array, the variables, and users' dictionaries. Collective."""

    def __init__(self, cache: DependencyCache, controls: Any, stage: PDEStage) -> None:
        self.stage, step_lengths = stage, stage.timeline.lengths if stage.timeline else None
        listed = controls if isinstance(controls, list | tuple) else [controls]
        self.controls = tuple(c if isinstance(c, Control) else Control(c) for c in listed)
        self.variables = [control.variable for control in self.controls]
        if len({id(storage(variable)) for variable in self.variables}) < len(self.variables):
            raise ProblemError("The same Function or Constant is listed twice as a control.")
        self.cache, self.comm, self.step_lengths = cache, cache.comm, step_lengths
        steps = None if step_lengths is None else len(step_lengths)
        self.blocks: list[ControlBlock] = []
        self.size = 0
        for control in self.controls:
            self.blocks.append(ControlBlock(control, steps, self.size))
            self.size = self.blocks[-1].slice.stop
        self._stepped = [block for block in self.blocks if block.per_step]
        self.overwritten: list[TrackedArray] = [
            cache.track(block.variable) for block in self._stepped
        ]
        self.dependencies = [cache.track_array(block.control.values) for block in self._stepped]

    @functools.cached_property
    def fields(self) -> FieldPartition:
        """The components of all controls."""
        return FieldPartition.joined([block.fields for block in self.blocks])

    def scales(self) -> Array:
        """The user's typical size of each field, or zero."""
        given = [(block.control._scale, block.fields.count) for block in self.blocks]
        return np.concatenate([np.zeros(n) if scale is None else scale for scale, n in given])

    def groups(self, *sizes: Array) -> FieldPartition:
        """The fields that need a scale each.

        Those are all, except that components of a vector field or of a long Constant share one as
        long as each of `sizes`, which has a number for each field, is of like magnitude in them.
        """
        keys: list[tuple[float, ...]] = []
        for block in self.blocks:
            own = slice(len(keys), len(keys) + block.fields.count)
            marks: list[Any] = [range(block.fields.count)]
            if isinstance(block.variable, fem.Constant):
                may_share = block.fields.count > _MOST_SEPARATE_ENTRIES
            else:
                may_share = not block.space.ufl_element().is_mixed
            if may_share and block.control._scale is not None:
                marks = [block.control._scale]
            elif may_share:
                marks = [_magnitude(each[own]) for each in sizes]
            keys += [(own.start, *key) for key in zip(*marks, strict=True)]
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        merged = np.array([numbers[key] for key in keys])
        return FieldPartition(self.comm, merged[self.fields.numbers], len(numbers))

    def read(self) -> Array:
        """The present values."""
        array = np.zeros(self.size)
        for block in self.blocks:
            values = block.control.values if block.per_step else local_array(block.variable)
            block.rows(array)[:] = block.owned(values)
        return array

    def write(self, array: Array) -> None:
        """Give the controls new values."""
        for block in self.blocks:
            rows = block.rows(array)
            if not block.per_step:
                self.cache.assign({block.variable: rows[0]})
            elif anywhere(self.comm, not same_bits(block.owned(block.control.values), rows)):
                block.control.values[...] = block.completed(rows)
                self.cache.track_array(block.control.values).accept()

    def enter(self, step: int | None) -> None:
        """Put a step's values into the per-step controls' variables; with None, the first's."""
        for block in self._stepped:
            row = block.control.values[step or 0].reshape(-1)
            self.cache.assign({block.variable: row[: block.shape[1]]})

    def parts(self, array: Array, step: int | None) -> BlockVector:
        """Views of the entries that act in a step; with None, of those that act in all."""
        return {
            block.variable: block.rows(array)[step if block.per_step else 0]
            for block in self.blocks
            if step is not None or not block.per_step
        }

    def add(self, array: Array, step: int | None, parts: BlockVector) -> None:
        """Add the controls among `parts` to the entries that act in a step."""
        for variable, view in self.parts(array, step).items():
            if variable in parts:
                view += parts[variable]

    def block_of(self, key: Any) -> ControlBlock:
        """The block of a user's `q`, or of its `Control`."""
        for block in self.blocks:
            if key is block.variable or key is block.control:
                return block
        raise ProblemError(f"Here is a key that is no control: {key!s}.")

    def from_user(self, direction: Any) -> Array:
        """A dictionary keyed by the user's variables, as an array."""
        if not isinstance(direction, Mapping):
            raise ProblemError("A direction is a dictionary such as {q: dq}, keyed by control.")
        array = np.zeros(self.size)
        for key, value in direction.items():
            block = self.block_of(key)
            block.rows(array)[:] = block.owned(_as_array(block, value))
        return array

    def to_user(self, array: Array) -> dict[Any, Any]:
        """An array as a dictionary of new Functions and arrays."""
        result: dict[Any, Any] = {}
        for block in self.blocks:
            result[block.variable] = values = block.completed(block.rows(array))
            if isinstance(block.variable, fem.Function) and not block.per_step:
                result[block.variable] = fem.Function(block.space, name=block.variable.name)
                result[block.variable].x.array[:] = values
        return result


def _magnitude(sizes: Array) -> Array:
    """How many factors of 100 each size lies below the largest; −1 for zero."""
    return np.where(sizes > 0, np.log10(ratio(sizes.max(), sizes).clip(1, 1e300)) // 2, -1)


def _as_array(block: ControlBlock, value: Any) -> Array:
    if isinstance(value, fem.Function):
        if not has_same_dofs(value, block.space):
            raise ProblemError(f"The direction for {label(block.variable)} is in another space.")
        value = value.x.array
    elif isinstance(value, fem.Constant):
        value = value.value
    return fitted(block.control, value, block.user_shape, "direction")


def has_same_dofs(function: fem.Function, space: Any) -> bool:
    """Whether a function's array can be read as one of `space`. Collective."""
    own = function.function_space
    if not isinstance(space, fem.FunctionSpace) or own.ufl_domain() != space.ufl_domain():
        return False
    is_alike = own.ufl_element() == space.ufl_element() and not len(own.component())
    return is_alike and not anywhere(
        own.mesh.comm, not np.array_equal(own.dofmap.list, space.dofmap.list)
    )
