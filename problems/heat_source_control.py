"""A heat source that is constant in time steers the final temperature, with a known optimum.

    minimise ½‖u(1) − c s‖² + ½‖q‖²   subject to   ∂ₜu − Δu = 2q in (0,π)²,   u(0) = s

Here u = 0 on the boundary, s = sin x sin y and c = (2e² − 1)/(e² − 1). The optimum is q = u = s.
After example 6.2.2 of DOpElib's manual.
"""

from math import e, pi

import ufl
from dolfinx import fem

import fe_opt as fo
from fe_opt.forms.heat import CENTRE, heat, sine_mode
from fe_opt.forms.norms import l2_norm, squared_l2_norm
from fe_opt.forms.stepping import Scheme, Store, coarseness, even_times
from fe_opt.meshes.box import unit_box


def build(
    refine: int = 0,
    steps: int = 40,
    scheme: Scheme = "backward-euler",
    store: Store = "memory",
    method: str = "auto",
) -> fo.Problem:
    V = fem.functionspace(unit_box(2, 16, refine=refine, length=pi).mesh, ("Lagrange", 1))
    u, q, v = fem.Function(V, name="state"), fem.Function(V, name="control"), ufl.TestFunction(V)
    s, c = sine_mode(V.mesh), (2 * e**2 - 1) / (e**2 - 1)

    F, bcs = heat(u, v, 2 * q), [fo.Dirichlet(V, 0.0)]
    pde = fo.TransientPDE(F, u, bcs, times=even_times(steps), initial=s, scheme=scheme, store=store)
    J = 0.5 * fo.at_time(squared_l2_norm(u - c * s), 1) + 0.5 * squared_l2_norm(q)
    centre = fo.point_value(u, CENTRE)

    rtol = 1e-2 * coarseness(refine, steps, 40)
    optimum, start = pi**2 / 8 * (1 + e**4 / (e**2 - 1) ** 2), pi**2 / 8 * (c - e**-2) ** 2
    return fo.Problem(
        fo.ReducedFunctional(J, pde, q),
        method=method,
        series={"centre_value": centre},
        quantities={"end_value": centre, "control_l2_error": l2_norm(q - s)},
        references={
            "objective": fo.Reference(optimum, rtol=rtol, source="exact"),
            "initial_objective": fo.Reference(start, rtol=rtol, source="exact"),
            "end_value": fo.Reference(1.0, rtol=rtol, source="exact"),
            "control_l2_error": fo.Reference(0.0, atol=2 * rtol * pi / 2, source="exact"),
        },
    )
