"""Pointwise bounds on the state."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, extract_elements
from ufl.core.expr import Expr

from fe_opt.conditions.interpolant import Bound, as_expression
from fe_opt.domain.entities import mesh_of
from fe_opt.errors import ProblemError
from fe_opt.symbolic.derivatives import expand
from fe_opt.symbolic.structure import arguments, domains, find


@dataclass(frozen=True)
class NodalBounds:
    """sign·(expression − bound) ≤ 0 at the nodes of a space, for each pair in `sides`."""

    space: fem.FunctionSpace
    expression: Expr
    sides: list[tuple[int, Expr]]


class StateBounds:
    """The constraint lower ≤ u ≤ upper everywhere, for the `constraints` of `minimize`.

    It is imposed at the nodes of the Lagrange space that fits `u`; in a transient problem, at
    the end of every time step. Its multiplier is a Function of that space: a density that is
    positive where the upper bound is active, and negative where the lower one is. In a transient
    problem it is an array with one such row for each step. Collective.

    Args:
        u: A scalar state, a component of one, or any scalar expression of states and controls.
        lower: A number, Constant, Function or expression.
        upper: Likewise.
    """

    def __init__(self, u: Expr, *, lower: Bound = None, upper: Bound = None) -> None:
        if not isinstance(u, Expr) or arguments(u) or not find(u, fem.Function):
            raise ProblemError("StateBounds takes a Function, or an expression that holds one.")
        if u.ufl_shape or u.ufl_free_indices:
            raise ProblemError(
                f"StateBounds takes a scalar, not shape {u.ufl_shape}: pick a component, as u[0]."
            )
        if isinstance(lower, int | float) and isinstance(upper, int | float) and lower > upper:
            raise ProblemError(f"The bounds on the state cross: lower {lower} > upper {upper}.")
        space = _nodal_space(u)
        sides = [
            (sign, as_expression(space, bound, "A bound on the state"))
            for sign, bound in ((-1, lower), (1, upper))
            if bound is not None and not (isinstance(bound, float) and bound == sign * np.inf)
        ]
        if not sides:
            raise ProblemError("StateBounds needs a lower or an upper bound.")
        self._nodal = NodalBounds(space, u, sides)


def nodal_bounds(bounds: StateBounds) -> NodalBounds:
    """What is inside bounds on the state."""
    return bounds._nodal  # noqa: SLF001


def _nodal_space(u: Expr) -> fem.FunctionSpace:
    expanded, elements = expand(u), extract_elements(u)
    highest = max(element.embedded_superdegree for element in elements)
    degree = min(int(np.max(estimate_total_polynomial_degree(expanded))), highest)
    is_continuous = not find(expanded, ufl.classes.Grad) and all(e in ufl.H1 for e in elements)
    domain = min(domains(u), key=lambda each: each.topological_dimension)
    return fem.functionspace(
        mesh_of(domain), ("Lagrange" if is_continuous and degree else "DG", degree)
    )
