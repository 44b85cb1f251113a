"""Three source amplitudes, recovered from the state at three points.

    minimise ½ Σᵢ |u(xᵢ) − ū(xᵢ)|²   subject to   −Δu₁ = π² sin πx (2q₀ sin πy + 5q₁ sin 2πy),
                                                  −Δu₂ = 8π² q₂ sin 2πx sin 2πy

in (0,1)², with u = 0 on the boundary. ū is the state of q = (1, ½, 1). After example 6.1.2 of
DOpElib's manual.
"""

import numpy as np
import ufl
from dolfinx import fem
from ufl import dx, pi, sin

import fe_opt as fo
from fe_opt.forms.diffusion import diffusion
from fe_opt.meshes.box import unit_box

POINTS = np.array([(0.5, 0.5), (0.5, 0.25), (0.25, 0.25)])
TARGETS = np.array([(1, 0), (0.5**0.5 + 0.5, 0), (0.5 + 0.5**1.5, 1)])  # ū at the points


def build(refine: int = 0, method: str = "auto") -> fo.Problem:
    mesh = unit_box(2, 32, refine=refine).mesh
    V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
    u, v = fem.Function(V, name="state"), ufl.TestFunction(V)
    q = fem.Constant(mesh, [2.0, 2.0, 2.0])

    x, y = ufl.SpatialCoordinate(mesh)
    f1 = pi**2 * sin(pi * x) * (2 * q[0] * sin(pi * y) + 5 * q[1] * sin(2 * pi * y))
    f2 = 8 * pi**2 * q[2] * sin(2 * pi * x) * sin(2 * pi * y)

    pde = fo.PDE(diffusion(u, v) - (f1 * v[0] + f2 * v[1]) * dx, u, bcs=[fo.Dirichlet(V, 0.0)])
    J = fo.point_misfit(u, POINTS, TARGETS)

    room = 4.0**-refine  # the errors are O(h²)
    references = {
        "initial_objective": fo.Reference(4.65349, rtol=1e-2 * room, source="exact"),
        "control": fo.Reference([1, 0.5, 1], rtol=1e-2 * room, source="exact"),
        "objective": fo.Reference(0.0, atol=1e-10, source="exact"),
    }
    return fo.Problem(
        fo.ReducedFunctional(J, pde, q),
        method=method,
        quantities={"control": q},
        references=references,
    )
