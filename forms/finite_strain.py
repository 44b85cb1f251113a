"""Solids and fluids on a domain that a displacement u deforms, written on the reference domain.

With F = I + ∇u and J = det F, stresses are first Piola stresses: test them with ∇φ.
"""

import ufl
from ufl import det, grad, inv
from ufl.core.expr import Expr


def deformation(u: Expr) -> Expr:
    """F = I + ∇u."""
    return ufl.Identity(len(u)) + grad(u)


def saint_venant_kirchhoff(u: Expr, shear: Expr | float, poisson: Expr | float) -> Expr:
    """F(λ tr(E) I + 2μE), with Green's strain E = ½(FᵀF − I)."""
    # Forming FᵀF − I would lose the digits of a small strain.
    E = ufl.sym(grad(u)) + grad(u).T * grad(u) / 2
    dilation = poisson / (1 - 2 * poisson) * ufl.tr(E) * ufl.Identity(len(u))
    return 2 * shear * deformation(u) * (E + dilation)


def incompressible_neo_hooke(u: Expr, p: Expr, shear: Expr | float) -> Expr:
    """JσF⁻ᵀ with σ = −pI + μ(FFᵀ − I)."""
    F, identity = deformation(u), ufl.Identity(len(u))
    return (shear * (F * F.T - identity) - p * identity) * ufl.cofac(F)


def moving_gradient(v: Expr, u: Expr) -> Expr:
    """∇vF⁻¹, the gradient on the deformed domain."""
    return grad(v) * inv(deformation(u))


def moving_divergence(v: Expr, u: Expr) -> Expr:
    """J tr(∇vF⁻¹)."""
    return ufl.inner(grad(v), ufl.cofac(deformation(u)))


def moving_fluid_stress(v: Expr, p: Expr, u: Expr, viscosity: Expr | float) -> Expr:
    """JσF⁻ᵀ with σ = −pI + μ(∇vF⁻¹ + F⁻ᵀ∇vᵀ), for the dynamic viscosity μ."""
    stress = 2 * viscosity * ufl.sym(moving_gradient(v, u)) - p * ufl.Identity(len(v))
    return stress * ufl.cofac(deformation(u))


def moving_convection(v: Expr, u: Expr, carrier: Expr) -> Expr:
    """J∇vF⁻¹·carrier, where the carrier is the velocity relative to the mesh."""
    return grad(v) * (ufl.cofac(deformation(u)).T * carrier)


def moving_do_nothing(
    v: Expr, u: Expr, phi: Expr, viscosity: Expr | float, ds: ufl.Measure
) -> ufl.Form:
    """`flow.do_nothing` on a deformed outlet."""
    area = ufl.cofac(deformation(u)) * ufl.FacetNormal(ds.ufl_domain())
    return -viscosity * ufl.dot(moving_gradient(v, u).T * area, phi) * ds


def volume_ratio(u: Expr) -> Expr:
    """J."""
    return det(deformation(u))
