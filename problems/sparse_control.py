"""Control of the Poisson equation with an L¹ cost, which makes the control vanish in most places.

    minimise ½‖u − u_d‖² + (α/2)‖q‖² + β‖q‖₁   subject to   −Δu = q in (0,1)², u = 0 on the
                                                             boundary, −b ≤ q ≤ b

The target u_d = sin 2πx sin 2πy e²ˣ/6 is interpolated at the nodes. With q = q⁺ − q⁻ and both parts
between 0 and b, the cost is quadratic. After Stadler (2009).
"""

import numpy as np
import ufl
from dolfinx import fem
from ufl import dx

import fe_opt as fo
from fe_opt.forms.diffusion import diffusion
from fe_opt.forms.norms import squared_l2_norm
from fe_opt.meshes.box import unit_box

SOURCE = "a separate proximal gradient method on the same mesh"
#: By `refine`, the least cost, the area where q = 0, and ‖q‖₁.
OPTIMA = {
    -2: (0.01693004347, 0.6484375, 8.558703),
    -1: (0.01686216175, 0.6289063, 9.257886),
    0: (0.01688779927, 0.6196289, 9.442254),
    1: (0.01688723846, 0.6127930, 9.468170),
    2: (0.01688709850, 0.6132813, 9.479493),
}


def build(
    refine: int = 0,
    alpha: float = 1e-5,
    beta: float = 1e-3,
    bound: float = 30.0,
    method: str = "auto",
) -> fo.Problem:
    if alpha <= 0 or beta <= 0 or bound <= 0:
        raise fo.ProblemError("alpha, beta and bound must be positive.")
    mesh = unit_box(2, 32, refine=refine, cell="simplex").mesh
    V, Q = fem.functionspace(mesh, ("Lagrange", 1)), fem.functionspace(mesh, ("DG", 0))
    u, u_d, v = fem.Function(V, name="state"), fem.Function(V, name="target"), ufl.TestFunction(V)
    plus, minus = fem.Function(Q, name="positive_part"), fem.Function(Q, name="negative_part")
    u_d.interpolate(lambda x: np.sin(2 * np.pi * x[:2]).prod(axis=0) * np.exp(2 * x[0]) / 6)

    q = plus - minus
    pde = fo.PDE(diffusion(u, v) - q * v * dx, u, bcs=[fo.Dirichlet(V, 0.0)])
    # At the optimum one part is zero in each cell, so these are ‖q‖² and ‖q‖₁.
    squares, l1_norm = (plus**2 + minus**2) * dx, (plus + minus) * dx
    J = 0.5 * squared_l2_norm(u - u_d) + 0.5 * fem.Constant(mesh, alpha) * squares
    J += fem.Constant(mesh, beta) * l1_norm

    references = {}
    if (alpha, beta, bound) == (1e-5, 1e-3, 30) and refine in OPTIMA:
        cost, zeros, norm = OPTIMA[refine]
        references = {
            "objective": fo.Reference(cost, rtol=1e-7, source=SOURCE),
            "zero_fraction": fo.Reference(zeros, atol=2e-3, source=SOURCE),
            "control_l1_norm": fo.Reference(norm, rtol=1e-4, source=SOURCE),
        }
    controls = [fo.Control(part, lower=0, upper=bound) for part in (plus, minus)]
    # Ipopt only approaches its bounds.
    is_zero = abs(q) < fem.Constant(mesh, 1e-5 * min(bound, beta / alpha))
    return fo.Problem(
        fo.ReducedFunctional(J, pde, controls),
        method=method,
        quantities={
            "zero_fraction": ufl.conditional(is_zero, 1.0, 0.0) * dx,
            "control_l1_norm": abs(q) * dx,
        },
        references=references,
    )
