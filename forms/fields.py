"""Time-harmonic waves and electrostatics, with what is observed of them far away."""

import cmath

import ufl
from ufl import dot, grad, inner
from ufl.core.expr import Expr

import fe_opt as fo


def helmholtz(u: Expr, v: Expr, wavenumber: Expr | float, dx: ufl.Measure = ufl.dx) -> ufl.Form:
    """(∇u, ∇v) − (k²u, v), the weak form of −Δu − k²u."""
    return (inner(grad(u), grad(v)) - inner(wavenumber**2 * u, v)) * dx


def far_field(
    u: Expr, wavenumber: float, direction: Expr, cut_off: Expr, dx: ufl.Measure
) -> tuple[fo.Functional, fo.Functional]:
    """Both parts of C∮(u∂ₙw − w∂ₙu) round a plane scatterer, as a volume integral.

    Here w = exp(−ik·direction·x) and C = exp(iπ/4)/√(8πk). The measure covers a ring of the
    uniform medium, across which `cut_off` rises outwards from 0 to 1.
    """
    w = ufl.exp(-1j * wavenumber * dot(direction, ufl.SpatialCoordinate(dx.ufl_domain())))
    factor = cmath.exp(1j * cmath.pi / 4) / cmath.sqrt(8 * cmath.pi * wavenumber)
    form = factor * dot(grad(cut_off), u * grad(w) - w * grad(u)) * dx
    return fo.Functional(fo.real_part(form)), fo.Functional(fo.imag_part(form))


def maxwell_stress(potential: Expr) -> Expr:
    """T = ∇u⊗∇u − ½|∇u|² I, for unit permittivity."""
    field = grad(potential)
    return ufl.outer(field, field) - dot(field, field) / 2 * ufl.Identity(len(field))


def cut_off_force(stress: Expr, cut_off: Expr, dx: ufl.Measure = ufl.dx) -> list[ufl.Form]:
    """The components of ∫T∇Ψ. If div T = 0, that is ∫Tn over the boundary where Ψ is 1, not 0."""
    return [component * dx for component in stress * grad(cut_off)]
