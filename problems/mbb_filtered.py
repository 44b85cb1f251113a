"""The half MBB beam of the 88-line topology code, with its cone filter as a stage.

    minimise −u_y(load)   subject to   −div σ(u) = 0,   ρ = filter(q),   0 ≤ q ≤ 1,   mean ρ ≤ ½

It is in plane stress, with ν = 0.3 and E = 10⁻⁹ + ρ³(1 − 10⁻⁹), on 60 × 20 bilinear cells. A unit
force pushes down on the top left corner. The `radius` is in cells of that mesh. After Andreassen,
Clausen, Schevenels, Lazarov and Sigmund, Struct. Multidisc. Optim. 43 (2011).
"""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshing
from ufl import dx

import fe_opt as fo
from fe_opt.forms.elasticity import elasticity
from fe_opt.meshes.beam import half_beam

ROWS, LENGTH, POISSON, VOID = 20, 3, 0.3, 1e-9


def build(refine: int = 0, radius: float = 2.4, method: str = "auto") -> fo.Problem:
    domain = half_beam(ROWS, length=LENGTH, refine=refine)
    mesh = domain.mesh
    V, Q = fem.functionspace(mesh, ("Lagrange", 1, (2,))), fem.functionspace(mesh, ("DG", 0))
    u, v = fem.Function(V, name="displacement"), ufl.TestFunction(V)
    q, density = fem.Function(Q, name="design"), fem.Function(Q, name="density")
    q.x.array[:] = 0.5

    corner = meshing.locate_entities(mesh, 0, lambda x: np.isclose(x[0], 0) & np.isclose(x[1], 1))
    load = ufl.dP(1, domain=mesh, subdomain_data=meshing.meshtags(mesh, 0, corner, 1))
    # Plane stress is plane strain with these moduli.
    young = (VOID + density**3 * (1 - VOID)) * (1 + 2 * POISSON) / (1 + POISSON) ** 2
    F = elasticity(u, v, young, POISSON / (1 + POISSON), dx(degree=2)) + v[1] * load
    symmetry = fo.Dirichlet(V.sub(0), 0.0, on=domain.boundary("symmetry"))
    pde = fo.PDE(F, u, [symmetry, fo.Dirichlet(V.sub(1), 0.0, on=(LENGTH, 0))])
    stages = [fo.density_filter(q, density, radius / ROWS), pde]
    volume_fraction = fo.Functional(density * dx) / LENGTH

    references = {
        "volume_fraction": fo.Reference(0.5, rtol=1e-4, source="the constraint is active")
    }
    if (refine, radius) == (0, 2.4):  # Under a point force, the compliance grows with refinement.
        references["objective"] = fo.Reference(233.71, rtol=1e-2, source="Andreassen et al.")
    return fo.Problem(
        fo.ReducedFunctional(-u[1] * load, stages, fo.Control(q, lower=0.0, upper=1.0)),
        method=method,
        constraints=[volume_fraction <= 0.5],
        options={"ftol": 1e-4},
        quantities={"volume_fraction": volume_fraction},
        fields={"density": density, "displacement": u},
        references=references,
    )
