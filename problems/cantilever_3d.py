"""The stiffest solid-or-void cantilever in three dimensions (SIMP), with a cone filter.

    minimise ⟨g, u⟩   subject to   −div σ(u) = 0,   ρ = filter(q),   0 ≤ q ≤ 1,   mean ρ ≤ 0.3

The beam (0, 2) × (0, 1)² is clamped at x = 0, with ν = 0.3 and E = 10⁻⁶ + ρ³(1 − 10⁻⁶). A unit
force along −y acts on the strip y < 0.25 of its free end. The beam is `cells` trilinear cubes high,
a multiple of 4: 28 give 1.4·10⁵ unknowns, and 56 give 1.1·10⁶. The `radius` is in cells, so that
the filter stays sparse; a finer mesh then has finer members.
"""

import ufl
from dolfinx import fem
from ufl import dx

import fe_opt as fo
from fe_opt.forms.density import greyness
from fe_opt.forms.elasticity import elasticity
from fe_opt.meshes._bars import cantilever, cells_across

VOLUME, SHARE, POISSON, VOID = 2, 0.3, 0.3, 1e-6
#: By cells across, the first and last compliance, from NumPy and optimality criteria.
COMPLIANCE = {4: (1351.8646, 362.52), 8: (1417.9127, 209.39)}


def build(refine: int = 0, cells: int = 8, radius: float = 1.5, method: str = "auto") -> fo.Problem:
    domain, across = cantilever(cells, refine=refine), cells_across(cells, refine)
    mesh = domain.mesh
    V, Q = fem.functionspace(mesh, ("Lagrange", 1, (3,))), fem.functionspace(mesh, ("DG", 0))
    u, v = fem.Function(V, name="displacement"), ufl.TestFunction(V)
    q, density = fem.Function(Q, name="design"), fem.Function(Q, name="density")
    q.x.array[:] = SHARE

    # Two Gauss points each way are exact on cubes.
    traction, load = ufl.as_vector([0, -4, 0]), domain.ds("load", degree=2)
    young = VOID + density**3 * (1 - VOID)
    F = elasticity(u, v, young, POISSON, dx(degree=2)) - ufl.dot(traction, v) * load
    pde = fo.PDE(F, u, [fo.Dirichlet(V, 0.0, on=domain.boundary("clamp"))])
    stages = [fo.density_filter(q, density, radius / across), pde]
    compliance = ufl.dot(traction, u) * load
    volume_fraction = fo.Functional(density * dx(degree=0)) / VOLUME

    references = {
        "volume_fraction": fo.Reference(SHARE, rtol=1e-4, source="the constraint is active")
    }
    if across in COMPLIANCE and radius == 1.5:
        first, last = COMPLIANCE[across]
        references["initial_objective"] = fo.Reference(first, rtol=1e-6, source="computed")
        # That design is symmetric in z. A run that loses the symmetry can end a little lower.
        references["objective"] = fo.Reference(
            above=0.95 * last, below=1.01 * last, source="computed"
        )
    return fo.Problem(
        fo.ReducedFunctional(compliance, stages, fo.Control(q, lower=0.0, upper=1.0)),
        method=method,
        constraints=[volume_fraction <= SHARE],
        options={"ftol": 1e-4},
        quantities={
            "volume_fraction": volume_fraction,
            "greyness": greyness(density) / VOLUME * dx(degree=0),
        },
        fields={"density": density, "displacement": u},
        references=references,
    )
