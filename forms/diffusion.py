"""Diffusion."""

import ufl
from ufl.core.expr import Expr


def diffusion(
    u: Expr, v: Expr, conductivity: Expr | float = 1, dx: ufl.Measure = ufl.dx
) -> ufl.Form:
    """(κ∇u, ∇v), the weak form of −∇·(κ∇u), for a scalar or a matrix κ."""
    flux = ufl.grad(u)
    is_matrix = ufl.as_ufl(conductivity).ufl_shape != ()
    flux = ufl.dot(flux, ufl.transpose(conductivity)) if is_matrix else conductivity * flux
    return ufl.inner(flux, ufl.grad(v)) * dx
