"""One control's part of the flat array of all controls."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.differentiable import BlockVector
from fe_opt.assembly.dofs import has_same_dofs
from fe_opt.assembly.variables import StepwiseVariable, as_variable
from fe_opt.controls.control import Control, fitted, options_of
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array
from fe_opt.pde.stage import Stage


class ControlBlock:
    """A control as a variable, whose owned entries take a `slice` of the array from `start` on.

    Attributes:
        stage: The transient stage whose times it follows, if there is any.
    """

    def __init__(self, control: Control, stages: Sequence[Stage], start: int) -> None:
        options, variable = options_of(control), as_variable(control.variable)
        self.control, self.per_step = control, options.per_step
        self.inner, self.scale = options.inner, options.scale
        holding = [stage for stage in stages if variable.is_among(stage.dependencies)]
        self.stage = next((stage for stage in [*holding, *stages[::-1]] if stage.timeline), None)
        self.timeline = self.stage.timeline if self.stage else None
        if self.per_step:
            if self.timeline is None:
                raise ProblemError(f"{variable.label} has per_step=True, but the PDE is steady.")
            if not all(map(self.acts_in, holding)):
                raise ProblemError(
                    f"{variable.label} has per_step=True, so all stages that hold it must be "
                    "transient, with the same times. Give each stage a control of its own."
                )
            steps = len(self.timeline.lengths)
            if options.values is None:
                options.values = np.repeat(variable.values[None], steps, axis=0)
            if len(options.values) != steps:
                raise ProblemError(f"{variable.label} already serves another number of steps.")
            variable = StepwiseVariable(variable, options.values)
        self.variable, self.slice = variable, slice(start, start + variable.size)

    def acts_in(self, stage: Stage | None) -> bool:
        """Whether it has a value throughout a stage; or, with None, at no time."""
        if not (self.per_step and self.timeline):
            return True
        return bool(
            stage and stage.timeline and np.array_equal(stage.timeline.points, self.timeline.points)
        )

    def rows(self, array: Array) -> Array:
        """A view of this block, with a row for each step or a single row."""
        return array[self.slice].reshape(self.variable.shape)

    def from_user(self, value: object, role: str) -> Array:
        """The owned entries of a user's Function, Constant or array. Collective."""
        variable = self.variable
        if isinstance(value, fem.Function) and not has_same_dofs(value, variable.space):
            raise ProblemError(f"The {role} for {variable.label} is in another space.")
        if isinstance(value, fem.Function | fem.Constant):
            value = as_variable(value).values
        return variable.owned(fitted(variable, value, variable.values.shape, role))


class ActingControls:
    """The controls as one stage sees them, step by step."""

    def __init__(
        self, blocks: Sequence[ControlBlock], stage: Stage | None, cache: DependencyCache
    ) -> None:
        self._blocks, self._cache = [block for block in blocks if block.acts_in(stage)], cache
        self.stepwise = [
            b.variable for b in self._blocks if isinstance(b.variable, StepwiseVariable)
        ]

    def enter(self, step: int | None) -> None:
        """Have forms read a step's values of the per-step controls; with None, the first's."""
        for variable in self.stepwise:
            self._cache.assign(variable.row(step or 0))

    def parts(self, array: Array, step: int | None) -> BlockVector:
        """Views of the entries that act in a step; with None, of those that act in all."""
        return {
            block.variable.in_forms: block.rows(array)[step if block.per_step else 0]
            for block in self._blocks
            if step is not None or not block.per_step
        }

    def add(self, array: Array, step: int | None, parts: BlockVector) -> None:
        """Add the controls among `parts` to the entries that act in a step."""
        for variable, view in self.parts(array, step).items():
            if variable in parts:
                view += parts[variable]
