"""Recover the initial temperature of a semilinear heat equation, with a known optimum.

    minimise ½‖u(1) − s‖² + ½‖q − s‖²   subject to   ∂ₜu − Δu + u² = f in (0,π)²,   u(0) = q

The equation is that of `heat_nonlinear`, and s = sin x sin y. The optimum is q = s at no cost, so
the objective is discretisation error alone. After example 6.2.1 of DOpElib's manual.
"""

from dolfinx import fem
from ufl import pi

import fe_opt as fo
from fe_opt.forms.heat import CENTRE, semilinear_heat, sine_mode
from fe_opt.forms.norms import l2_norm, squared_l2_norm
from fe_opt.forms.stepping import Scheme, Store, coarseness, even_times
from fe_opt.meshes.box import unit_box


def build(
    refine: int = 0,
    steps: int = 50,
    scheme: Scheme = "backward-euler",
    store: Store = "memory",
    method: str = "auto",
) -> fo.Problem:
    V = fem.functionspace(unit_box(2, 16, refine=refine, length=pi).mesh, ("Lagrange", 1))
    u, q, s = fem.Function(V, name="state"), fem.Function(V, name="control"), sine_mode(V.mesh)

    pde, _ = semilinear_heat(u, times=even_times(steps), initial=q, scheme=scheme, store=store)
    J = 0.5 * fo.at_time(squared_l2_norm(u - s), 1) + 0.5 * squared_l2_norm(q - s)
    centre = fo.point_value(u, CENTRE)

    room = coarseness(refine, steps, 50)
    one = fo.Reference(1.0, rtol=1e-2 * room, source="exact")
    return fo.Problem(
        fo.ReducedFunctional(J, pde, q),
        method=method,
        series={"centre_value": centre},
        quantities={
            "start_value": fo.at_time(centre, 0),
            "end_value": centre,
            "control_l2_error": l2_norm(q - s),
        },
        references={
            "objective": fo.Reference(0.0, atol=2e-4 * room**2, source="exact"),
            "initial_objective": fo.Reference(1.2, atol=0.05 * room, source="DOpElib, 2 digits"),
            "start_value": one,
            "end_value": one,
            "control_l2_error": fo.Reference(0.0, atol=1e-2 * room * pi / 2, source="exact"),
        },
    )
