"""A poroelastic reservoir under an elastic cap, loaded from above and drained at one side.

    ∂ₜ(cp + div u) − div(κ∇p) = 0 in the reservoir,   −div(σ(u) − pI) = 0,   with no p in the cap

The pressure at the centre rises by 1 % before it decays, which is the Mandel–Cryer effect. After
example 5.2.6 of DOpElib's manual, whose stored run has a further term on the interface.
"""

import ufl
from dolfinx import fem

import fe_opt as fo
from fe_opt.forms.darcy import pore_pressure
from fe_opt.forms.elasticity import elasticity
from fe_opt.forms.stepping import Scheme, even_times
from fe_opt.meshes.rectangles import capped_reservoir

YOUNG, POISSON, LOAD, STORAGE, MOBILITY = 2.4e8, 0.2, 1e7, 1 / 2.5e12, 1e-10
COMPUTED = {"pressure_origin": 4.7376e6, "pressure_middle": 3.3909e6, "pressure_peak": 6.234e6}


def build(refine: int = 0, steps: int = 100, scheme: Scheme = "backward-euler") -> fo.Problem:
    domain = capped_reservoir(refine=refine)
    V = fem.functionspace(domain.mesh, ("Lagrange", 2, (2,)))
    P = fem.functionspace(domain.submesh("reservoir"), ("Lagrange", 1))
    u, p = fem.Function(V, name="displacement"), fem.Function(P, name="pressure")
    phi, chi = ufl.TestFunctions(ufl.MixedFunctionSpace(V, P))

    F = elasticity(u, phi, YOUNG, POISSON, domain.dx()) + LOAD * phi[1] * domain.ds("top")
    F += pore_pressure(
        u, p, phi, chi, storage=STORAGE, mobility=MOBILITY, dx=domain.dx("reservoir")
    )
    bcs = [
        fo.Dirichlet(V.sub(0), 0.0, on=domain.boundary("left")),
        fo.Dirichlet(V.sub(1), 0.0, on=domain.boundary("bottom")),
        fo.Dirichlet(P, 0.0, on=domain.boundary("right")),
    ]
    pde = fo.TransientPDE(F, [u, p], bcs, times=even_times(steps, 1e5), initial=0, scheme=scheme)

    series = {
        "pressure_origin": fo.point_value(p, (0, 0)),
        "pressure_middle": fo.point_value(p, (50, 0)),
    }
    has_same_steps = (steps, scheme) == (100, "backward-euler")
    tolerance = (1.5e-3 if has_same_steps else 5e-3) * max(1, 4.0**-refine)
    return fo.Problem(
        pde,
        series=series,
        quantities={**series, "pressure_peak": lambda _, found: found["pressure_origin"].max()},
        references={
            name: fo.Reference(value, rtol=tolerance, source="computed, 32×32 cells, 100 steps")
            for name, value in COMPUTED.items()
        },
    )
