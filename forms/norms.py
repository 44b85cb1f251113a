"""Norms, for costs and for errors against exact solutions."""

import ufl
from ufl.core.expr import Expr

import fe_opt as fo


def squared_l2_norm(f: Expr, dx: ufl.Measure = ufl.dx) -> ufl.Form:
    """∫|f|²."""
    return ufl.inner(f, f) * dx


def l2_norm(f: Expr, dx: ufl.Measure = ufl.dx) -> fo.Functional:
    """(∫|f|²)^½."""
    return fo.Functional(squared_l2_norm(f, dx)).apply(ufl.sqrt)


def h1_seminorm(f: Expr, dx: ufl.Measure = ufl.dx) -> fo.Functional:
    """(∫|∇f|²)^½."""
    return l2_norm(ufl.grad(f), dx)
