"""Darcy flow with Raviart–Thomas elements, solved through the pressure's Schur complement.

    u + ∇p = 0,   div u = 0   in (−1,1)²,   p = −(0.15xy² + x − 0.05x³) on the boundary

That p is the solution. After example 5.1.12 of DOpElib's manual, and step 20 of deal.II's tutorial.
"""

from typing import Literal

import ufl
from dolfinx import fem

import fe_opt as fo
from fe_opt.forms.darcy import SCHUR_COMPLEMENT, mixed_darcy
from fe_opt.forms.norms import l2_norm
from fe_opt.meshes.box import unit_box

DOPELIB = {-1: 0.022395, 0: 0.00559527}


def build(refine: int = 0, solver: Literal["schur", "direct"] = "schur") -> fo.Problem:
    mesh = unit_box(2, 16, refine=refine, start=-1, length=2).mesh
    V, P = fem.functionspace(mesh, ("RT", 1)), fem.functionspace(mesh, ("DG", 0))
    u, p = fem.Function(V, name="velocity"), fem.Function(P, name="pressure")
    phi, psi = ufl.TestFunctions(ufl.MixedFunctionSpace(V, P))

    x, y = ufl.SpatialCoordinate(mesh)
    exact = -(0.15 * x * y**2 + x - 0.05 * x**3)
    F = mixed_darcy(u, p, phi, psi) + exact * ufl.dot(phi, ufl.FacetNormal(mesh)) * ufl.ds
    pde = fo.PDE(F, [u, p], petsc_options=SCHUR_COMPLEMENT if solver == "schur" else None)

    errors = {
        "velocity_l2_error": l2_norm(u + ufl.grad(exact)),
        "pressure_l2_error": l2_norm(p - exact),
    }
    references = {"divergence": fo.Reference(below=1e-8, source="the solver's tolerance")}
    if refine in DOPELIB:
        rtol = 1e-3 * 4.0**-refine
        references["squared_l2_error"] = fo.Reference(DOPELIB[refine], rtol=rtol, source="DOpElib")
    return fo.Problem(
        pde,
        quantities={
            **errors,
            "squared_l2_error": sum(error**2 for error in errors.values()),
            "divergence": l2_norm(ufl.div(u)),
        },
        references=references,
        orders=dict.fromkeys(errors, fo.Reference(1, atol=0.1, source="theory")),
    )
