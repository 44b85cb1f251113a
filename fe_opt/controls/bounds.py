"""Users' bounds as one number for each dof."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.variables import label, storage
from fe_opt.conditions.dof_constraint import DofConstraint
from fe_opt.conditions.dof_selection import whole_space
from fe_opt.conditions.interpolant import as_expression
from fe_opt.controls.control import fitted
from fe_opt.controls.variable_space import ControlBlock, ControlSpace, has_same_dofs
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, anywhere
from fe_opt.pde.residual import Residual
from fe_opt.symbolic.derivatives import expand
from fe_opt.symbolic.numeric import Program, constant_entry
from fe_opt.symbolic.structure import domains, inputs


def read_bounds(space: ControlSpace) -> tuple[Array, Array]:
    """The present lower and upper bounds, infinite where there are none. Collective."""
    lower, upper = np.full(space.size, -np.inf), np.full(space.size, np.inf)
    for block in space.blocks:
        low, high = block.rows(lower), block.rows(upper)
        for rows, bound in ((low, block.control.lower), (high, block.control.upper)):
            if bound is not None:
                rows[:] = _rows(space, block, bound)
        if anywhere(space.comm, np.isnan(low).any() or np.isnan(high).any()):
            raise ProblemError(f"The bounds of {label(block.variable)} hold NaN.")
        is_empty = (low > high) | (low == np.inf) | (high == -np.inf)
        if crossed := space.comm.allreduce(int(is_empty.sum())):
            raise ProblemError(
                f"The bounds of {label(block.variable)} cross: the lower is above the upper in "
                f"{crossed} entries."
            )
    return lower, upper


def _rows(space: ControlSpace, block: ControlBlock, bound: Any) -> Array:
    """One row; or, if the bound holds the time, one for the end of each step."""
    cache, stage, name = space.cache, space.stage, label(block.variable)
    held = [storage(each) for each in inputs(bound)] if isinstance(bound, Expr) else []
    for variable in (*stage.layout.variables, *space.variables):
        if variable is not block.variable and any(storage(variable) is each for each in held):
            raise ProblemError(
                f"A bound of {name} holds {label(variable)}, which changes as the optimiser runs. "
                "Use a copy of it; or, for a bound that follows it, a constraint or StateBounds."
            )
    if (
        stage.timeline is None
        or stage.time is None
        or not (any(storage(stage.time) is each for each in held))
    ):
        return _owned_values(cache, block, bound)
    if not block.per_step:
        raise ProblemError(f"A bound of {name} holds the time, so it needs per_step=True.")
    is_constant = isinstance(block.variable, fem.Constant)
    read = _numbers(block, bound) if is_constant else _interpolant(cache, block, bound)
    rows, now = [], float(stage.time)
    try:
        for time in stage.timeline.points[1:]:
            cache.set_constant(stage.time, time)
            rows.append(read().ravel()[: block.shape[1]])
    finally:
        cache.set_constant(stage.time, now)
    return np.array(rows)


def _numbers(block: ControlBlock, bound: Expr) -> Callable[[], Array]:
    """Reads a Constant's bound, which is an expression of other Constants."""
    shape = block.variable.ufl_shape
    if domains(bound) or bound.ufl_shape not in ((), shape):
        raise ProblemError(
            f"A bound of {label(block.variable)} must be numbers or Constants of its shape."
        )
    programs = [Program(expand(bound[i] if bound.ufl_shape else bound)) for i in np.ndindex(shape)]
    return lambda: np.reshape([p(constant_entry) for p in programs], shape)


def _owned_values(cache: DependencyCache, block: ControlBlock, bound: Any) -> Array:
    if isinstance(block.variable, fem.Constant):
        if isinstance(bound, Expr):
            bound = bound.value if isinstance(bound, fem.Constant) else _numbers(block, bound)()
    elif isinstance(bound, fem.Function) and has_same_dofs(bound, block.space):
        bound = bound.x.array
    elif isinstance(bound, Expr) or callable(bound):
        return _interpolant(cache, block, bound)()
    elif _is_by_component(block, bound):
        values = fitted(block.control, bound, block.space.value_shape, "bounds")
        # UFL has no infinity, so interpolate the numbers of the components instead.
        numbers = np.arange(values.size).reshape(values.shape)
        return values.ravel()[np.rint(_interpolant(cache, block, numbers)()).astype(int)]
    return block.owned(fitted(block.control, bound, block.user_shape, "bounds"))


def _is_by_component(block: ControlBlock, bound: Any) -> bool:
    shape = block.space.value_shape
    differs = not isinstance(bound, list | tuple | np.ndarray) or np.shape(bound) != shape
    return math.prod(shape) > 1 and not anywhere(block.space.mesh.comm, differs)


def _interpolant(cache: DependencyCache, block: ControlBlock, bound: Any) -> Callable[[], Array]:
    space = block.space
    if not space.element.interpolation_ident and not space.ufl_element().is_mixed:
        raise ProblemError(
            f"The dofs of {label(block.variable)} are no point values. Give its bounds as "
            "numbers, arrays or Functions of its own space."
        )
    value = as_expression(space, bound, f"A bound of {label(block.variable)}")
    constraint = DofConstraint(0, space, value, whole_space(space))
    return Residual(cache.fork(), [fem.Function(space)], (), [constraint]).prescribed
