"""Stokes flow over an incompressible rubber block, as one system in the reference domain.

Velocity, displacement and one continuous pressure live on both materials. The displacement of the
block's corner converges at an order below one, as that pressure cannot jump. After example 5.1.9 of
DOpElib's manual.
"""

import ufl
from dolfinx import fem
from ufl import dot, grad, inner

import fe_opt as fo
from fe_opt.forms import finite_strain as moving
from fe_opt.forms.diffusion import diffusion
from fe_opt.forms.flow import parabolic_inflow, taylor_hood
from fe_opt.meshes.rectangles import channel

VISCOSITY, SHEAR, ALPHA = 1.0, 1000.0, 1e-10


def build(refine: int = 0) -> fo.Problem:
    domain = channel(4, refine=refine)
    V, P = taylor_hood(domain.mesh)
    U = V.clone()
    v, u = fem.Function(V, name="velocity"), fem.Function(U, name="displacement")
    p = fem.Function(P, name="pressure")
    phi, psi, chi = map(ufl.TestFunction, (V, U, P))
    fluid, solid = domain.dx("fluid", degree=5), domain.dx("solid", degree=5)
    outlet = domain.ds("outlet", degree=5)

    momentum = inner(moving.moving_fluid_stress(v, p, u, VISCOSITY), grad(phi)) * fluid
    momentum += inner(moving.incompressible_neo_hooke(u, p, SHEAR), grad(phi)) * solid
    momentum += moving.moving_do_nothing(v, u, phi, VISCOSITY, outlet)
    motion = dot(v, psi) * solid + diffusion(u, psi, ALPHA, fluid)
    volume = moving.moving_divergence(v, u) * chi * fluid
    volume += (moving.volume_ratio(u) - 1) * chi * solid + diffusion(p, chi, ALPHA, solid)
    bcs = [
        fo.Dirichlet(V, parabolic_inflow(domain.mesh, 2, 1), on=domain.boundary("inlet")),
        fo.Dirichlet(V, 0.0, on=domain.boundary("walls")),
        fo.Dirichlet(U, 0.0, on=domain.boundary("inlet", "walls")),
    ]

    stored = fo.Reference(0.0449791, rtol=1e-4, source="DOpElib, the same mesh")
    likely = fo.Reference(above=0.038, below=0.046, source="computed, extrapolated")
    return fo.Problem(
        fo.PDE([momentum, motion, volume], [v, u, p], bcs),
        quantities={"displacement_x": fo.point_value(u[0], (2, 1)), "outflow_flux": v[0] * outlet},
        references={
            "displacement_x": likely if refine else stored,
            "outflow_flux": fo.Reference(4 / 3, atol=1e-3, source="the inflow"),
        },
    )
