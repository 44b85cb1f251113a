"""The strength of a heat source as a function of time, with a known optimum.

    minimise ½∫‖u − u_d‖² dt + ½∫q² dt   subject to   ∂ₜu − Δu = q(t) s in (0,π)² × (0,1]

Here u = 0 at first and on the boundary, and s = sin x sin y. The optimum is q = 1 − t and
u = ¼(3 − 2t − 3 exp(−2t)) s. After example 6.2.3 of DOpElib's manual.
"""

from math import e, pi

import ufl
from dolfinx import fem

import fe_opt as fo
from fe_opt.forms.heat import CENTRE, heat, sine_mode
from fe_opt.forms.norms import squared_l2_norm
from fe_opt.forms.stepping import Scheme, Store, coarseness, even_times
from fe_opt.meshes.box import unit_box


def build(
    refine: int = 0,
    steps: int = 40,
    scheme: Scheme = "backward-euler",
    store: Store = "memory",
    method: str = "auto",
) -> fo.Problem:
    mesh = unit_box(2, 16, refine=refine, length=pi).mesh
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, v, s = fem.Function(V, name="state"), ufl.TestFunction(V), sine_mode(mesh)
    q, t = fem.Constant(mesh, 0.0), fem.Constant(mesh, 0.0)

    u_exact = (3 - 2 * t - 3 * ufl.exp(-2 * t)) / 4 * s
    u_d = u_exact + (4 + 8 * (1 - t)) / pi**2 * s
    F, bcs, times = heat(u, v, q * s), [fo.Dirichlet(V, 0.0)], even_times(steps)
    pde = fo.TransientPDE(F, u, bcs, times=times, initial=0.0, time=t, scheme=scheme, store=store)
    J = 0.5 * fo.time_integral(squared_l2_norm(u - u_d)) + 0.5 * fo.time_integral(q**2)
    centre = fo.point_value(u, CENTRE)

    rtol = 0.03 * coarseness(refine, steps, 40)
    return fo.Problem(
        fo.ReducedFunctional(J, pde, fo.Control(q, per_step=True)),
        method=method,
        series={"control": q, "centre_value": centre},
        quantities={
            "end_value": centre,
            "state_l2_error": fo.time_integral(squared_l2_norm(u - u_exact)).apply(ufl.sqrt),
            "control_l2_error": fo.time_integral((q - (1 - t)) ** 2).apply(ufl.sqrt),
        },
        references={
            "objective": fo.Reference(1 / 6 + 26 / (3 * pi**2), rtol=rtol, source="exact"),
            "end_value": fo.Reference((1 - 3 / e**2) / 4, rtol=rtol, source="exact"),
            # The same share of the norms of the exact state and control.
            "state_l2_error": fo.Reference(0.0, atol=rtol * 0.289, source="exact"),
            "control_l2_error": fo.Reference(0.0, atol=rtol / 3**0.5, source="exact"),
        },
    )
