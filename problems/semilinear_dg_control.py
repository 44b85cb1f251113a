"""Bounded distributed and boundary control of a semilinear equation, with fixed-point adjoints.

    minimise ½‖y − y_d‖² + (α/2)‖v‖² + (α/2)‖u‖²_∂Ω   with   −1 ≤ v ≤ 1, 0 ≤ u ≤ 1 at the nodes,
    subject to   −Δy + y + eʸ = v in Ω = (0,1)²,   ∂ₙy + |y|y³ = u⁴ on ∂Ω

y_d = (2x₁ − 1)²(2x₂ − 1)² on [0,½]², and 0 elsewhere. The problem is not convex: u = 0, v = 1 is a
local minimum, with the cost 0.0055. `tolerance` stops the iterations for state and adjoint, and
does not apply to the direct adjoint.
"""

from typing import Literal

import ufl
from dolfinx import fem
from ufl import dx, exp, min_value

import fe_opt as fo
from fe_opt.forms.interior_penalty import sipg
from fe_opt.forms.norms import squared_l2_norm
from fe_opt.meshes.box import unit_box

ALPHA, DEGREE = 1e-3, 2

type Adjoint = Literal["direct", "reverse-accumulation", "piggy-back", "two-phase", "exact-dual"]


def build(
    refine: int = 0,
    adjoint: Adjoint = "reverse-accumulation",
    tolerance: float = 1e-12,
    method: str = "projected-gradient",
    rtol: float = 3e-2,
) -> fo.Problem:
    domain = unit_box(2, 16, refine=refine)
    V = fem.functionspace(domain.mesh, ("DG", DEGREE))
    U = fem.functionspace(domain.submesh(dim=1), ("DG", DEGREE))
    y, phi, ds = fem.Function(V, name="state"), ufl.TestFunction(V), domain.ds()
    v, u = fem.Function(V, name="distributed_control"), fem.Function(U, name="boundary_control")
    for each in (y, v, u):
        each.x.array[:] = 0.5

    x = ufl.SpatialCoordinate(domain.mesh)
    y_d = (min_value(2 * x[0] - 1, 0) * min_value(2 * x[1] - 1, 0)) ** 2
    F = sipg(y, phi, DEGREE) + (y + exp(y) - v) * phi * dx + (abs(y) * y**3 - u**4) * phi * ds
    J = 0.5 * squared_l2_norm(y - y_d) + ALPHA / 2 * (squared_l2_norm(v) + squared_l2_norm(u, ds))

    pde = fo.PDE(F, y)
    # These scales have equal L² norms, so that the method follows the plain gradient.
    controls = [
        fo.Control(v, lower=-1, upper=1, scale=1),
        fo.Control(u, lower=0, upper=1, scale=0.5),
    ]
    if adjoint == "direct":
        reduced = fo.ReducedFunctional(J, pde, controls)
    else:
        reduced = fo.ReducedFunctional(J, pde, controls, adjoint=adjoint, tolerance=tolerance)

    # A coarser mesh, and a state that is solved less exactly, move the starting cost.
    room = 1e-7 * max(1, 16.0**-refine) + 10 * tolerance
    return fo.Problem(
        reduced,
        method=method,
        options={"rtol": rtol},
        quantities={"state_integral": y * dx},
        references={
            "initial_objective": fo.Reference(0.01725983, atol=room, source="computed"),
            "objective": fo.Reference(below=0.0055, source="the local minimum at u = 0"),
        },
    )
