"""Users' bounds as one number for each dof."""

import math
from typing import Any

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from fe_opt.algebra.variables import label
from fe_opt.algebra.workspace import Workspace
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, anywhere
from fe_opt.pde.interpolant import as_expression
from fe_opt.pde.prescription import Prescription
from fe_opt.pde.residual import Residual
from fe_opt.pde.support import whole_space
from fe_opt.reduced.control import fitted
from fe_opt.reduced.control_space import Block, ControlSpace, has_same_dofs


def read_bounds(space: ControlSpace) -> tuple[Array, Array]:
    """The present lower and upper bounds, infinite where there are none. Collective."""
    lower, upper = np.full(space.size, -np.inf), np.full(space.size, np.inf)
    for block in space.blocks:
        low, high = block.rows(lower), block.rows(upper)
        for rows, bound in ((low, block.control.lower), (high, block.control.upper)):
            if bound is not None:
                rows[:] = _owned_values(space.workspace, block, bound)
        if anywhere(space.comm, np.isnan(low).any() or np.isnan(high).any()):
            raise ProblemError(f"The bounds of {label(block.variable)} hold NaN.")
        is_empty = (low > high) | (low == np.inf) | (high == -np.inf)
        if crossed := space.comm.allreduce(int(is_empty.sum())):
            raise ProblemError(
                f"The bounds of {label(block.variable)} cross: the lower is above the upper in "
                f"{crossed} entries."
            )
    return lower, upper


def _owned_values(workspace: Workspace, block: Block, bound: Any) -> Array:
    if isinstance(block.variable, fem.Constant):
        bound = bound.value if isinstance(bound, fem.Constant) else bound
    elif isinstance(bound, fem.Function) and has_same_dofs(bound, block.space):
        bound = bound.x.array
    elif isinstance(bound, Expr) or callable(bound):
        return _interpolated(workspace, block, bound)
    elif _is_by_component(block, bound):
        values = fitted(block.control, bound, block.space.value_shape, "bounds")
        # UFL has no infinity, so interpolate the numbers of the components instead.
        numbers = np.arange(values.size).reshape(values.shape)
        return values.ravel()[np.rint(_interpolated(workspace, block, numbers)).astype(int)]
    return block.owned(fitted(block.control, bound, block.user_shape, "bounds"))


def _is_by_component(block: Block, bound: Any) -> bool:
    shape = block.space.value_shape
    differs = not isinstance(bound, list | tuple | np.ndarray) or np.shape(bound) != shape
    return math.prod(shape) > 1 and not anywhere(block.space.mesh.comm, differs)


def _interpolated(workspace: Workspace, block: Block, bound: Any) -> Array:
    space = block.space
    if not space.element.interpolation_ident and not space.ufl_element().is_mixed:
        raise ProblemError(
            f"The dofs of {label(block.variable)} are no point values. Give its bounds as "
            "numbers, arrays or Functions of its own space."
        )
    value = as_expression(space, bound, f"A bound of {label(block.variable)}")
    prescription = Prescription(0, space, value, whole_space(space))
    return Residual(workspace.fork(), [fem.Function(space)], (), [prescription]).prescribed()
