"""The thickness of a cantilever sheet that is stiffest on average under eight load cases.

    minimise mean ⟨gᵢ, uᵢ⟩   subject to   −div(q σ(uᵢ)) = 0,   0.05 ≤ q ≤ 1,   mean q ≤ 0.4

The sheet (0, 2) × (0, 1) is clamped on the left, with E = 1 and ν = 0.3. Load i is a unit force on
the i-th eighth of its top edge, leaning to the left and right in turn. The problem is convex. All
load cases share one factorisation for each design.
"""

import numpy as np
import ufl
from dolfinx import fem
from ufl import ds, dx

import fe_opt as fo
from fe_opt.forms.elasticity import elasticity
from fe_opt.meshes.beam import half_beam

#: The middle of each load, and its force.
CENTRES = np.arange(0.125, 2, 0.25)
FORCES = [(0.6 * (-1) ** i, -0.8) for i in range(8)]
#: The first and least cost at refine = 0, from eight separate solves and optimality criteria.
COMPLIANCE = 18.749620, 12.914442


def build(refine: int = 0, method: str = "auto") -> fo.Problem:
    domain = half_beam(8, refine=refine)
    mesh = domain.mesh
    V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
    u, v = fem.Function(V, name="displacement"), ufl.TestFunction(V)
    q = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="thickness")
    q.x.array[:] = 0.4

    centre, force = fem.Constant(mesh, 0.0), fem.Constant(mesh, (0.0, 0.0))
    x, normal = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    traction = ufl.conditional(ufl.And(abs(x[0] - centre) < 0.125, normal[1] > 0.5), 4, 0) * force
    F = elasticity(u, v, q, 0.3, dx(degree=2)) - ufl.dot(traction, v) * ds
    pde = fo.PDE(F, u, [fo.Dirichlet(V, 0.0, on=domain.boundary("symmetry"))])
    loads = fo.Scenarios({centre: CENTRES, force: FORCES})
    compliance = fo.Functional(ufl.dot(traction, u) * ds)
    mean_thickness = fo.Functional(q * dx) / 2

    references = {"mean_thickness": fo.Reference(0.4, rtol=1e-4, source="the constraint is active")}
    if refine == 0:
        references["initial_objective"] = fo.Reference(COMPLIANCE[0], rtol=1e-6, source="computed")
        references["objective"] = fo.Reference(COMPLIANCE[1], rtol=1e-4, source="computed")
    return fo.Problem(
        fo.ReducedFunctional(loads.mean(compliance), pde, fo.Control(q, lower=0.05, upper=1.0)),
        method=method,
        constraints=[mean_thickness <= 0.4],
        options={"rtol": 1e-4},
        quantities={
            "mean_thickness": mean_thickness,
            "compliance_deviation": loads.variance(compliance) ** 0.5,
        },
        references=references,
    )
