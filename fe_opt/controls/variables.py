"""The control space of a user's Functions and Constants."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.scales import FieldPartition, ratio
from fe_opt.assembly.variables import StepwiseVariable
from fe_opt.controls.block import ControlBlock
from fe_opt.controls.bounds import bounds_of
from fe_opt.controls.control import Control
from fe_opt.controls.metric import BlockMetric
from fe_opt.controls.space import ControlSpace
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array
from fe_opt.pde.stage import Stage

type Controllable = Control | fem.Function | fem.Constant
type Direction = Mapping[Controllable, fem.Function | fem.Constant | ArrayLike]
type Gradient = dict[fem.Function | fem.Constant, fem.Function | Array]

# Finding the scale of an entry of a Constant takes one Hessian action.
_MOST_SEPARATE_ENTRIES = 24


class ControlVariables(ControlSpace):
    """Moves between the flat array, the variables, and users' dictionaries. Collective.

    Attributes:
        variables: One for each control; `in_forms`, those that forms read of them.
        stepwise: The variables that have values for each time step.
    """

    metric: BlockMetric

    def __init__(
        self,
        cache: DependencyCache,
        controls: Sequence[Control],
        stages: Sequence[Stage],
    ) -> None:
        self.controls, self._cache = tuple(controls), cache
        self._states = [state for stage in stages for state in stage.layout.variables]
        self.blocks: list[ControlBlock] = []
        for control in self.controls:
            start = self.blocks[-1].slice.stop if self.blocks else 0
            self.blocks.append(ControlBlock(control, stages, start))
        self.variables = [block.variable for block in self.blocks]
        self.in_forms = [variable.in_forms for variable in self.variables]
        self.stepwise = [each for each in self.variables if isinstance(each, StepwiseVariable)]
        if len({id(variable.storage) for variable in self.in_forms}) < len(self.variables):
            raise ProblemError("The same Function or Constant is listed twice as a control.")
        fields = [variable.fields for variable in self.variables]
        super().__init__(FieldPartition.joined(fields or [FieldPartition.single(cache.comm, 0)]))
        self.metric = BlockMetric(self.fields, cache, self.blocks)
        named = [block.inner for block in self.blocks if isinstance(block.inner, str)]
        self.has_given_metric = len(named) < len(self.blocks)
        self.has_mass_metric = named.count("L2") == len(self.blocks)

    def read(self) -> Array:
        return np.concatenate([np.zeros(0), *(variable.read() for variable in self.variables)])

    def write(self, array: Array) -> None:
        self._cache.assign({block.variable: array[block.slice] for block in self.blocks})

    def bounds(self) -> tuple[Array, Array]:
        lower, upper = super().bounds()
        for block in self.blocks:
            found = bounds_of(block, self._cache, [*self._states, *self.in_forms])
            lower[block.slice], upper[block.slice] = found
        return lower, upper

    def scales(self) -> Array:
        given = [(block.scale, block.variable.fields.count) for block in self.blocks]
        return np.concatenate([np.zeros(n) if scale is None else scale for scale, n in given])

    def groups(self, *sizes: Array) -> FieldPartition:
        """The fields that need a scale each.

        Those are all, except that components of a vector field or of a long Constant share one as
        long as each of `sizes`, which has a number for each field, is of like magnitude in them.
        """
        keys: list[tuple[float, ...]] = []
        for block in self.blocks:
            count = block.variable.fields.count
            own = slice(len(keys), len(keys) + count)
            marks: list[Any] = [range(count)]
            if not block.variable.is_distributed:
                may_share = count > _MOST_SEPARATE_ENTRIES
            else:
                may_share = not block.variable.space.ufl_element().is_mixed
            if may_share and block.scale is not None:
                marks = [block.scale]
            elif may_share:
                marks = [_magnitude(each[own]) for each in sizes]
            keys += [(own.start, *key) for key in zip(*marks, strict=True)]
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        merged = np.array([numbers[key] for key in keys])
        return FieldPartition(self.comm, merged[self.fields.numbers], len(numbers))

    def block_of(self, key: Controllable) -> ControlBlock:
        """The block of a user's `q`, or of its `Control`."""
        for block in self.blocks:
            if key is block.variable.terminal or key is block.control:
                return block
        raise ProblemError(f"Here is a key that is no control: {key!s}.")

    def from_user(self, direction: Direction) -> Array:
        """A dictionary keyed by the user's variables, as an array."""
        if not isinstance(direction, Mapping):
            raise ProblemError("A direction is a dictionary such as {q: dq}, keyed by control.")
        array = np.zeros(self.size)
        for key, value in direction.items():
            block = self.block_of(key)
            array[block.slice] = block.from_user(value, "direction")
        return array

    def to_user(self, array: Array) -> Gradient:
        """An array as a dictionary of new Functions and arrays."""
        return {b.variable.terminal: b.variable.to_user(array[b.slice]) for b in self.blocks}


def as_controls(controls: Controllable | Sequence[Controllable]) -> list[Control]:
    """What a user may give, as a list."""
    listed = controls if isinstance(controls, list | tuple) else [controls]
    return [each if isinstance(each, Control) else Control(each) for each in listed]


def _magnitude(sizes: Array) -> Array:
    """How many factors of 100 each size lies below the largest; −1 for zero."""
    return np.where(sizes > 0, np.log10(ratio(sizes.max(), sizes).clip(1, 1e300)) // 2, -1)
