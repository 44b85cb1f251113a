"""Linear elasticity."""

import ufl
from ufl.core.expr import Expr


def strain(u: Expr) -> Expr:
    """ε(u) = ½(∇u + ∇uᵀ)."""
    return ufl.sym(ufl.grad(u))


def elastic_stress(u: Expr, young: Expr | float = 1, poisson: Expr | float = 0) -> Expr:
    """Hooke's law σ = 2με + λ tr(ε) I, from Young's modulus and Poisson's ratio.

    In 2D this is plane strain.
    """
    epsilon = strain(u)
    dilation = ufl.tr(epsilon) * ufl.Identity(len(u))
    return young / (1 + poisson) * (epsilon + poisson / (1 - 2 * poisson) * dilation)


def elasticity(
    u: Expr, v: Expr, young: Expr | float = 1, poisson: Expr | float = 0, dx: ufl.Measure = ufl.dx
) -> ufl.Form:
    """(σ(u), ε(v)), the weak form of −div σ(u)."""
    return ufl.inner(elastic_stress(u, young, poisson), strain(v)) * dx
