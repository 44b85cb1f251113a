"""Users' bounds as one number for each dof."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.dofs import has_same_dofs
from fe_opt.assembly.series import require_clock
from fe_opt.assembly.variables import Variable
from fe_opt.conditions.interpolant import Interpolant, as_expression
from fe_opt.controls.block import ControlBlock
from fe_opt.controls.control import fitted
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, anywhere
from fe_opt.symbolic.derivatives import expand
from fe_opt.symbolic.numeric import Program, constant_entry
from fe_opt.symbolic.structure import domains, inputs


def bounds_of(block: ControlBlock, cache: DependencyCache, changing: Sequence[Variable]) -> Array:
    """Two rows: the present lower and upper bounds, infinite where there are none. Collective."""
    variable, name = block.variable, block.variable.label
    found = np.multiply.outer([-np.inf, np.inf], np.ones(variable.shape))
    for rows, bound in zip(found, (block.control.lower, block.control.upper), strict=True):
        for other in changing if isinstance(bound, Expr) else ():
            if other is not variable.in_forms and other.occurs_in(bound):
                raise ProblemError(
                    f"A bound of {name} holds {other.label}, which changes as the optimiser runs. "
                    "Use a copy of it; or, for a bound that follows it, a constraint or "
                    "StateBounds."
                )
        if bound is not None:
            rows[:] = _rows(block, cache, bound)
    if anywhere(cache.comm, np.isnan(found).any()):
        raise ProblemError(f"The bounds of {name} hold NaN.")
    low, high = found
    if crossed := cache.comm.allreduce(
        int(((low > high) | (low == np.inf) | (high == -np.inf)).sum())
    ):
        raise ProblemError(
            f"The bounds of {name} cross: the lower is above the upper in {crossed} entries."
        )
    return found.reshape(2, variable.size)


def _rows(block: ControlBlock, cache: DependencyCache, bound: Any) -> Array:
    """One row or all; or, if the bound holds the time, one for the end of each step."""
    variable, time = block.variable, block.stage.time if block.stage else None
    if time and isinstance(bound, Expr):
        require_clock(inputs(bound), [time.terminal])
    if not (block.timeline and time and isinstance(bound, Expr) and time.occurs_in(bound)):
        return _owned_values(cache, block, bound)
    if not block.per_step:
        raise ProblemError(
            f"A bound of {variable.label} holds the time, so it needs per_step=True."
        )
    read, rows, now = _reader(cache, variable, bound), [], float(time)
    try:
        for end in block.timeline.points[1:]:
            cache.set_constant(time, end)
            rows.append(read())
    finally:
        cache.set_constant(time, now)
    return np.array(rows)


def _owned_values(cache: DependencyCache, block: ControlBlock, bound: Any) -> Array:
    variable = block.variable
    if isinstance(bound, fem.Function):
        is_array = has_same_dofs(bound, variable.space)
    elif variable.is_distributed:
        is_array = not (isinstance(bound, Expr) or callable(bound))
    else:
        is_array = isinstance(bound, fem.Constant) or not isinstance(bound, Expr)
    if not is_array:
        return _reader(cache, variable, bound)()
    if variable.is_distributed and _is_by_component(variable, bound):
        values = fitted(variable, bound, variable.space.value_shape, "bounds")
        # UFL has no infinity, so interpolate the numbers of the components instead.
        numbers = np.arange(values.size).reshape(values.shape)
        return values.ravel()[np.rint(_reader(cache, variable, numbers)()).astype(int)]
    return block.from_user(bound, "bounds").reshape(variable.shape)


def _is_by_component(variable: Variable, bound: Any) -> bool:
    shape = variable.space.value_shape
    differs = not isinstance(bound, list | tuple | np.ndarray) or np.shape(bound) != shape
    return math.prod(shape) > 1 and not anywhere(variable.comm, differs)


def _reader(cache: DependencyCache, variable: Variable, bound: Any) -> Callable[[], Array]:
    """Gives one row of a bound that is an expression, for the present values of all in it."""
    space, shape, role = variable.space, variable.terminal.ufl_shape, f"A bound of {variable.label}"
    if not variable.is_distributed:
        if domains(bound) or bound.ufl_shape not in ((), shape):
            raise ProblemError(f"{role} must be numbers or Constants of its shape.")
        entries = [
            Program(expand(bound[i] if bound.ufl_shape else bound)) for i in np.ndindex(shape)
        ]
        return lambda: np.ravel([each(constant_entry) for each in entries])[: variable.shape[1]]
    if not space.element.interpolation_ident and not space.ufl_element().is_mixed:
        raise ProblemError(
            f"The dofs of {variable.label} are no point values. Give its bounds as "
            "numbers, arrays or Functions of its own space."
        )
    return Interpolant(cache.fork(), space, as_expression(space, bound, role)).array
