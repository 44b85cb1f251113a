"""Density fields for topology optimisation."""

import ufl
from ufl.core.expr import Expr

from fe_opt.forms.diffusion import diffusion


def helmholtz_filter(filtered: Expr, test: Expr, design: Expr, radius: Expr | float) -> ufl.Form:
    """The residual of −r²Δρ + ρ = design with ∂ₙρ = 0, for a ρ of degree 1.

    It keeps the volume, and smooths like a cone of the given radius, as r = radius / 2√3.
    The mass is lumped, so that ρ stays within the design's range on
    well-shaped cells, however small the radius.
    """
    lumped = ufl.dx(scheme="vertex", degree=1)
    smoothing = diffusion(filtered, test, radius**2 / 12)
    return smoothing + filtered * test * lumped - design * test * ufl.dx


def smooth_step(density: Expr, sharpness: Expr | float) -> Expr:
    """A map that fixes 0, ½ and 1, and goes from the identity to a step as `sharpness` grows."""
    return (1 + ufl.tanh(sharpness * (density - 0.5)) / ufl.tanh(sharpness / 2)) / 2


def greyness(density: Expr) -> Expr:
    """4ρ(1 − ρ), which is 0 for solid or void and 1 halfway between."""
    return 4 * density * (1 - density)
