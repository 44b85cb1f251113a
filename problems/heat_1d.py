"""A rod that cools from a kinked profile, which tells the five time schemes apart.

    ∂ₜu − ∂ₓ²u = 0 in (0,1) × (0,1],   u = 0 at both ends,   u(0) = min(x, 1 − x)

With the default sizes forward Euler is unstable, as it needs k ≲ h²/6, and Crank–Nicolson rings.
After example 5.2.4 of DOpElib's manual.
"""

import ufl
from dolfinx import fem
from ufl import pi

import fe_opt as fo
from fe_opt.forms.heat import heat
from fe_opt.forms.stepping import Scheme, even_times
from fe_opt.meshes.box import unit_box

#: u(t = ½, x = ½) by Fourier series, and as DOpElib has it for 16 cells and 50 steps.
EXACT = 0.0029147605
STORED = {
    "forward-euler": -6.52128e41,
    "backward-euler": 0.0044411,
    "crank-nicolson": 0.00126746,
    "shifted-crank-nicolson": 0.00267814,
    "fractional-step-theta": 0.00287191,
}


def build(refine: int = 0, steps: int = 50, scheme: Scheme = "fractional-step-theta") -> fo.Problem:
    if steps % 2:
        raise fo.ProblemError(f"steps must be even, so that one ends at t = 0.5; not {steps}.")
    mesh = unit_box(1, 16, refine=refine).mesh
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, v = fem.Function(V, name="temperature"), ufl.TestFunction(V)

    (x,) = ufl.SpatialCoordinate(mesh)
    tent, ends = ufl.min_value(x, 1 - x), [fo.Dirichlet(V, 0.0)]
    pde = fo.TransientPDE(heat(u, v), u, ends, times=even_times(steps), initial=tent, scheme=scheme)
    midpoint = fo.point_value(u, (0.5,))

    if (refine, steps) == (0, 50):
        reference = fo.Reference(STORED[scheme], rtol=1e-5, source="DOpElib")
    else:
        # Twice the leading error of the slowest mode.
        h, k = 2.0**-refine / 16, 1 / steps
        error = h**2 / 12 + (k / 2 if scheme.endswith("euler") else 2 * k**2)
        reference = fo.Reference(EXACT, rtol=pi**4 * error, source="exact")
    return fo.Problem(
        pde,
        series={"midpoint_value": midpoint},
        quantities={"midpoint_value": fo.at_time(midpoint, 0.5)},
        references={"midpoint_value": reference},
    )
