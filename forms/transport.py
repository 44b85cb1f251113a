"""Advection and conservation laws."""

from collections.abc import Callable, Sequence

import ufl
from ufl import dot, grad, inner, jump
from ufl.core.expr import Expr

import fe_opt as fo


def upwind_advection(u: Expr, v: Expr, wind: Expr, inflow: Expr | float, degree: int) -> ufl.Form:
    """The residual of div(βu) = 0 in a discontinuous space, with u = `inflow` where β·n < 0."""
    speed = dot(wind, ufl.FacetNormal(ufl.domain.extract_unique_domain(v)))
    inside = speed("+") * ufl.conditional(speed("+") > 0, u("+"), u("-"))
    outside = speed * ufl.conditional(speed > 0, u, inflow)
    dx, dS, ds = (measure(degree=degree) for measure in (ufl.dx, ufl.dS, ufl.ds))
    return -u * dot(wind, grad(v)) * dx + inside * jump(v) * dS + outside * v * ds


def least_squares_advection(u: Expr, v: Expr, wind: Expr, source: Expr | float) -> ufl.Form:
    """The derivative of ½‖β·∇u − f‖². Prescribe u on the inflow boundary, and nowhere else."""
    return (dot(wind, grad(u)) - source) * dot(wind, grad(v)) * ufl.dx


def lax_friedrichs(
    u: Expr,
    v: Expr,
    flux: Callable[[Expr], Expr],
    speed: Callable[[Expr], Expr | float],
    exterior: Sequence[tuple[Expr, ufl.Measure]],
) -> ufl.Form:
    """The residual of ∂ₜu + div F(u) = 0 for a vector u in a discontinuous space.

    Args:
        flux: F, with a row for each component of u.
        speed: A bound on the speed of waves in a state. The larger of two sides' is used.
        exterior: Pairs of the state outside and the part of the boundary where it holds.
    """
    n = ufl.FacetNormal(ufl.domain.extract_unique_domain(v))

    def across(inside: Expr, outside: Expr, normal: Expr) -> Expr:
        fastest = ufl.max_value(speed(inside), speed(outside))
        return (dot(flux(inside) + flux(outside), normal) + fastest * (inside - outside)) / 2

    F = (dot(fo.Dt(u), v) - inner(flux(u), grad(v))) * ufl.dx
    F += dot(across(u("+"), u("-"), n("+")), jump(v)) * ufl.dS
    return sum((dot(across(u, outside, n), v) * ds for outside, ds in exterior), F)
