"""Hencky's perfect plasticity, which has no history."""

import ufl
from ufl.core.expr import Expr


def projected_stress(trial: Expr, limit: Expr | float) -> Expr:
    """The stress whose deviator is that of `trial`, cut down to the Frobenius norm `limit`.

    The deviator is that of the mesh's dimension. The root is never taken at zero.
    """
    deviator = ufl.dev(trial)
    size = ufl.sqrt(ufl.max_value(ufl.inner(deviator, deviator), limit**2))
    return trial + (limit / size - 1) * deviator


def has_yielded(trial: Expr, limit: Expr | float) -> Expr:
    """One where `projected_stress` cuts, and zero elsewhere."""
    return ufl.conditional(ufl.inner(ufl.dev(trial), ufl.dev(trial)) > limit**2, 1.0, 0.0)
