"""One control's part of the flat array of all controls."""

import numpy as np
from dolfinx import fem

from fe_opt.assembly.variables import StepwiseVariable, Variable, as_variable
from fe_opt.controls.control import Control, fitted, options_of
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, anywhere


class ControlBlock:
    """A control as a variable, whose owned entries take a `slice` of the array from `start` on."""

    def __init__(self, control: Control, steps: int | None, start: int) -> None:
        options, variable = options_of(control), as_variable(control.variable)
        self.control, self.per_step = control, options.per_step
        self.inner, self.scale = options.inner, options.scale
        if self.per_step:
            if steps is None:
                raise ProblemError(f"{variable.label} has per_step=True, but the PDE is steady.")
            if options.values is None:
                options.values = np.repeat(variable.values[None], steps, axis=0)
            if len(options.values) != steps:
                raise ProblemError(f"{variable.label} already serves another number of steps.")
            variable = StepwiseVariable(variable, options.values)
        self.variable, self.slice = variable, slice(start, start + variable.size)

    def rows(self, array: Array) -> Array:
        """A view of this block, with a row for each step or a single row."""
        return array[self.slice].reshape(self.variable.shape)

    def from_user(self, value: object, role: str) -> Array:
        """The owned entries of a user's Function, Constant or array. Collective."""
        variable = self.variable
        if isinstance(value, fem.Function) and not has_same_dofs(value, variable):
            raise ProblemError(f"The {role} for {variable.label} is in another space.")
        if isinstance(value, fem.Function | fem.Constant):
            value = as_variable(value).values
        return variable.owned(fitted(variable, value, variable.values.shape, role))


def has_same_dofs(function: fem.Function, variable: Variable) -> bool:
    """Whether a function's array can be read as a variable's. Collective."""
    own, space = function.function_space, variable.space
    if not variable.is_distributed or own.ufl_domain() != space.ufl_domain():
        return False
    is_alike = own.ufl_element() == space.ufl_element() and not len(own.component())
    return is_alike and not anywhere(
        own.mesh.comm, not np.array_equal(own.dofmap.list, space.dofmap.list)
    )
