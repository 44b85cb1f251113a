"""The stiffest sheet of a given volume, for half a beam that is loaded at its middle.

    minimise ⟨g, u⟩   subject to   −div(q ε(u)) = 0 in (0,2)×(0,1),   10⁻⁴ ≤ q ≤ 1,   mean q ≤ ½

The traction is g = (0, −1), and the thickness q is constant on each cell. The problem is convex.
After example 6.1.7 of DOpElib's manual.
"""

import ufl
from dolfinx import fem
from ufl import dx

import fe_opt as fo
from fe_opt.forms.elasticity import elasticity
from fe_opt.meshes.beam import half_beam

#: By `refine`: the compliance at the start, and at the optimum of an optimality-criteria method.
COMPLIANCE = {0: (4.245650, 2.304100), 1: (4.284602, 2.310406), 2: (4.303791, 2.31550)}


def build(refine: int = 0, method: str = "mma") -> fo.Problem:
    domain = half_beam(refine=refine)
    V = fem.functionspace(domain.mesh, ("Lagrange", 2, (2,)))
    u, v = fem.Function(V, name="displacement"), ufl.TestFunction(V)
    q = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)), name="thickness")
    q.x.array[:] = 0.4

    bcs = [
        fo.Dirichlet(V.sub(0), 0.0, on=domain.boundary("symmetry")),
        fo.Dirichlet(V.sub(1), 0.0, on=domain.boundary("support")),
    ]
    pde = fo.PDE(elasticity(u, v, young=q) + v[1] * domain.ds("load"), u, bcs)
    compliance = -u[1] * domain.ds("load")
    volume_fraction = fo.Functional(q * dx) / 2

    start, optimum = COMPLIANCE[min(max(refine, 0), 2)]
    of_start, rtol = (2e-6, 1e-4) if refine in COMPLIANCE else (1e-2, 1e-2)
    return fo.Problem(
        fo.ReducedFunctional(compliance, pde, fo.Control(q, lower=1e-4, upper=1.0)),
        method=method,
        constraints=[volume_fraction <= 0.5],
        options={"rtol": 1e-4},
        quantities={"volume_fraction": volume_fraction},
        references={
            "initial_objective": fo.Reference(start, rtol=of_start, source="computed"),
            "objective": fo.Reference(optimum, rtol=rtol, source="optimality criteria"),
            "volume_fraction": fo.Reference(0.5, rtol=1e-4, source="the constraint is active"),
        },
    )
