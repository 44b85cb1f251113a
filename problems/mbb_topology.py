"""The stiffest solid-or-void design of a given volume, for half a beam on a point support.

    minimise ⟨g, u⟩   subject to   −div(ρᵖ ε(u)) = 0,   10⁻⁴ ≤ q ≤ 1,   mean ρ ≤ ½

The convex case p = 1 is solved first; then p = 4 makes grey densities poor value (SIMP). Without a
filter ρ = q, and the design depends on the mesh. With a `filter_radius`, the state has a second
equation, −r²Δq̃ + q̃ = q, and ρ is a smooth step of q̃ that is sharpened in stages. After example
6.1.8 of DOpElib's manual.
"""

from collections.abc import Callable

import ufl
from dolfinx import fem
from ufl import dx

import fe_opt as fo
from fe_opt.forms.density import greyness, helmholtz_filter, smooth_step
from fe_opt.forms.elasticity import elasticity
from fe_opt.meshes.beam import half_beam

#: By cells from bottom to top: for p = 1 the first and least compliance; DOpElib's for p = 4.
COMPLIANCE = {8: (6.86825, 3.77724, 6.22), 16: (7.10065, 3.82762, 5.53)}


def build(
    refine: int = 0,
    cells: int = 8,
    length: int = 2,
    degree: int = 2,
    filter_radius: float = 0.0,
    method: str = "mma",
) -> fo.Problem:
    if degree < 1 or not filter_radius >= 0:
        raise fo.ProblemError("degree must be positive, and filter_radius not negative.")
    domain = half_beam(cells, length=length, refine=refine)
    mesh = domain.mesh
    V = fem.functionspace(mesh, ("Lagrange", degree, (2,)))
    u, v = fem.Function(V, name="displacement"), ufl.TestFunction(V)
    q = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="design")
    q.x.array[:] = 0.4
    power, sharpness = fem.Constant(mesh, 1.0), fem.Constant(mesh, 1.0)

    states, filters, density, stiffness = [u], [], q, q**power
    if filter_radius:
        R = fem.functionspace(mesh, ("Lagrange", 1))
        smooth, radius = fem.Function(R, name="filtered"), fem.Constant(mesh, filter_radius)
        smooth.x.array[:] = 0.4
        states, filters = [u, smooth], [helmholtz_filter(smooth, ufl.TestFunction(R), q, radius)]
        density = smooth_step(smooth, sharpness)
        stiffness = 1e-6 + density**power  # the step takes the void far below the bound on q

    F = elasticity(u, v, young=stiffness, dx=dx(degree=2 * degree)) + v[1] * domain.ds("load")
    symmetry = fo.Dirichlet(V.sub(0), 0.0, on=domain.boundary("symmetry"))
    pde = fo.PDE([F, *filters], states, [symmetry, fo.Dirichlet(V.sub(1), 0.0, on=(length, 0))])
    compliance = -u[1] * domain.ds("load")
    volume_fraction = fo.Functional(density * dx(degree=2)) / length

    def continuation(solve: Callable[..., fo.Result]) -> dict[str, float]:
        power.value = sharpness.value = 1.0
        relaxed = solve()
        power.value = 4.0
        solve()
        if filter_radius:  # The last stage is short: a sharp step lets pinholes past the filter.
            for sharpness.value, rtol in ((4.0, 0.02), (16.0, 0.15)):
                solve(rtol=rtol)
        return {"relaxed_objective": relaxed.value}

    slack = 2e-3 if filter_radius else 1e-4  # that short stage may leave some volume unused
    references = {
        "volume_fraction": fo.Reference(0.5, rtol=slack, source="the constraint is active"),
        "greyness": fo.Reference(below=0.25, source="mostly solid or void"),
    }
    if (length, degree, filter_radius) == (2, 2, 0) and cells * 2**refine in COMPLIANCE:
        start, least, stored = COMPLIANCE[cells * 2**refine]
        references |= {
            "initial_objective": fo.Reference(start, rtol=2e-6, source="computed"),
            "relaxed_objective": fo.Reference(least, rtol=1e-4, source="computed"),
            "objective": fo.Reference(above=least, below=1.1 * stored, source="DOpElib + 10 %"),
        }
    return fo.Problem(
        fo.ReducedFunctional(compliance, pde, fo.Control(q, lower=1e-4, upper=1.0)),
        method=method,
        constraints=[volume_fraction <= 0.5],
        options={"rtol": 1e-2 if filter_radius else 1e-4},
        procedure=continuation,
        quantities={
            "volume_fraction": volume_fraction,
            "greyness": greyness(density) / length * dx,
        },
        fields={"density": density, "displacement": u},
        references=references,
    )
