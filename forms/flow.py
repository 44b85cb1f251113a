"""Incompressible flow of a Newtonian fluid with density 1."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

import fe_opt as fo
from fe_opt.conditions.dof_selection import Where


def taylor_hood(mesh: Mesh, degree: int = 2) -> tuple[fem.FunctionSpace, fem.FunctionSpace]:
    """The spaces of a velocity of this degree, and of a pressure of one less."""
    velocity = basix.ufl.element("Lagrange", mesh.basix_cell(), degree, shape=(mesh.geometry.dim,))
    return fem.functionspace(mesh, velocity), fem.functionspace(mesh, ("Lagrange", degree - 1))


def fluid_stress(v: Expr, p: Expr, viscosity: Expr | float) -> Expr:
    """σ = −pI + ν(∇v + ∇vᵀ)."""
    return -p * ufl.Identity(len(v)) + 2 * viscosity * ufl.sym(ufl.grad(v))


def stokes(
    v: Expr, p: Expr, phi: Expr, psi: Expr, viscosity: Expr | float, dx: ufl.Measure = ufl.dx
) -> ufl.Form:
    """(σ, ∇φ) + (div v, ψ), whose natural boundary condition is σn = 0."""
    return (ufl.inner(fluid_stress(v, p, viscosity), ufl.grad(phi)) + ufl.div(v) * psi) * dx


def navier_stokes(
    v: Expr, p: Expr, phi: Expr, psi: Expr, viscosity: Expr | float, dx: ufl.Measure = ufl.dx
) -> ufl.Form:
    """`stokes` with the convection ((∇v)v, φ)."""
    return ufl.dot(ufl.grad(v) * v, phi) * dx + stokes(v, p, phi, psi, viscosity, dx)


def do_nothing(v: Expr, phi: Expr, viscosity: Expr | float, ds: ufl.Measure) -> ufl.Form:
    """−ν⟨∇vᵀn, φ⟩, which makes that condition ν∂ₙv − pn = 0, so Poiseuille flow can leave."""
    n = ufl.FacetNormal(ds.ufl_domain())
    return -viscosity * ufl.dot(ufl.grad(v).T * n, phi) * ds


def surface_force(stress: Expr, ds: ufl.Measure) -> list[ufl.Form]:
    """The components of −∫σn, the force of the fluid on a wall."""
    traction = stress * ufl.FacetNormal(ds.ufl_domain())
    return [-component * ds for component in traction]


def volume_force(
    pde: fo.PDE | fo.TransientPDE, V: fem.FunctionSpace, on: Where, terms: ufl.Form | None = None
) -> list[fo.Functional]:
    """The same force from the tested residual, which is far more accurate. See `fo.reaction`."""
    directions = np.eye(V.mesh.geometry.dim)
    return [-fo.reaction(pde, V, direction, on=on, terms=terms) for direction in directions]


def parabolic_inflow(mesh: Mesh, height: float, peak: Expr | float) -> Expr:
    """Plane Poiseuille flow along x, between walls at y = 0 and y = `height`."""
    y = ufl.SpatialCoordinate(mesh)[1]
    return ufl.as_vector([4 * peak * y * (height - y) / height**2, 0])
