"""Choose an initial temperature that keeps the total heat small: a square of an integral in time.

    minimise ½∫m(t)² dt + ½‖q − s‖²,  m = ∫u dx,   subject to   ∂ₜu − Δu + u² = f,   u(0) = q

The equation is that of `heat_nonlinear`, and s = sin x sin y. No closed form is known; the
references come from a sine series of 12×12 odd modes. After example 6.2.4 of DOpElib's manual.

A scheme with an explicit part reads q on the boundary, which leaves a ripple of O(k/h) there.
Backward Euler leaves none, but needs 300 steps for the same accuracy.
"""

from dolfinx import fem
from ufl import dx, pi

import fe_opt as fo
from fe_opt.forms.heat import CENTRE, semilinear_heat, sine_mode
from fe_opt.forms.norms import squared_l2_norm
from fe_opt.forms.stepping import Scheme, Store, coarseness, even_times
from fe_opt.meshes.box import unit_box


def build(
    refine: int = 0,
    steps: int = 20,
    scheme: Scheme = "fractional-step-theta",
    store: Store = "memory",
    method: str = "auto",
) -> fo.Problem:
    V = fem.functionspace(unit_box(2, 16, refine=refine, length=pi).mesh, ("Lagrange", 1))
    u, q, s = fem.Function(V, name="state"), fem.Function(V, name="control"), sine_mode(V.mesh)

    pde, _ = semilinear_heat(u, times=even_times(steps), initial=q, scheme=scheme, store=store)
    m = fo.Functional(u * dx)
    J = 0.5 * fo.time_integral(m**2) + 0.5 * squared_l2_norm(q - s)

    room = coarseness(refine, steps, 300 if scheme.endswith("euler") else 20)
    source = "sine series"
    return fo.Problem(
        fo.ReducedFunctional(J, pde, q),
        method=method,
        series={"total_heat": m},
        quantities={
            "start_value": fo.point_value(q, CENTRE),
            "control_integral": q * dx,
            "reduction": lambda result: result.history[0]["objective"] - result.value,
        },
        references={
            "objective": fo.Reference(8.15590, rtol=5e-3 * room, source=source),
            "initial_objective": fo.Reference(8.25236, rtol=5e-3 * room, source=source),
            "reduction": fo.Reference(0.0965, rtol=0.05 * room, source=source),
            "start_value": fo.Reference(-0.112, rtol=0.05 * room, source=source),
            "control_integral": fo.Reference(-0.860, rtol=0.05 * room, source=source),
        },
    )
