"""The prices of options."""

import ufl
from ufl.core.expr import Expr

from fe_opt.forms.heat import heat


def black_scholes(
    u: Expr, v: Expr, covariance: Expr, rate: Expr | float, dx: ufl.Measure = ufl.dx
) -> ufl.Form:
    """The residual of ∂ₜu − ½ Σ Cᵢⱼ xᵢxⱼ ∂ᵢ∂ⱼu − r x·∇u + r u = 0, with t the time to maturity.

    The coordinates are the assets' prices, and Cᵢⱼ = σᵢσⱼρᵢⱼ. No condition is needed where xᵢ = 0.
    """
    x = ufl.SpatialCoordinate(ufl.domain.extract_unique_domain(u))
    A = ufl.elem_mult(covariance, ufl.outer(x, x)) / 2
    drift = ufl.div(A) - rate * x  # div A is left over from integrating by parts
    return heat(u, v, -ufl.dot(drift, ufl.grad(u)) - rate * u, A, dx)
