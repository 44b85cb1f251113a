"""Distributed control of the Poisson equation, with a known optimum.

    minimise ½‖u − u_d‖² + (α/2)‖q‖²   subject to   −Δu = q + f in (0,1)², u = 0 on the boundary

The optimum is q = sin πx sin 2πy / α, u = sin 4πx sin 2πy. After example 6.1.1 of DOpElib's manual.
"""

import dataclasses
import functools
from typing import Literal

import ufl
from dolfinx import fem
from ufl import dx, pi, sin

import fe_opt as fo
from fe_opt.forms.diffusion import diffusion
from fe_opt.forms.norms import l2_norm, squared_l2_norm
from fe_opt.meshes.box import unit_box

CASES = [{"adaptive": True}]


def build(
    refine: int = 0,
    alpha: float = 1e-3,
    degree: int = 2,
    control_degree: int = 1,
    cell: Literal["cube", "simplex"] = "cube",
    method: str = "auto",
    adaptive: bool = False,
    tolerance: float = 1e-3,
) -> fo.Problem | fo.AdaptiveProblem:
    if alpha <= 0 or degree < 1 or control_degree < 1:
        raise fo.ProblemError("alpha, degree and control_degree must be positive.")
    optimum, start = (25 * pi**4 + 1 / alpha) / 8, (5 * pi**2 + 1 / (5 * pi**2 * alpha)) ** 2 / 8
    stated = functools.partial(state, alpha=alpha, degrees=(degree, control_degree), method=method)
    if adaptive:
        return fo.AdaptiveProblem(
            stated,
            unit_box(2, 8, refine=refine, cell="simplex"),
            tolerance=tolerance,
            reference=optimum,
            references={
                "objective": fo.Reference(optimum, atol=1.25 * tolerance, source="exact"),
                "effectivity": fo.Reference(above=0.8, below=1.25, source="theory"),
            },
        )

    # Coarser meshes, a linear state and a smaller α all need wider tolerances than the default.
    room = max(1, 16.0**-refine) * (1 if degree > 1 else 400) * max(1, 1e-3 / alpha)
    near = (3e-4 if cell == "simplex" else 1e-4) * room
    h = 2.0**-refine / 32
    problem = stated(unit_box(2, 32, refine=refine, cell=cell))
    return dataclasses.replace(
        problem,
        quantities={
            **problem.quantities,
            "error_estimate": lambda _: fo.estimate_error(problem.subject).error,
        },
        references={
            "objective": fo.Reference(optimum, rtol=3e-6 * room, source="exact"),
            "initial_objective": fo.Reference(start, rtol=1e-5 * room, source="exact"),
            "point_value": fo.Reference(-1.0, atol=near, source="exact"),
            "state_l1_norm": fo.Reference(4 / pi**2, rtol=near, source="exact"),
            "control_l2_error": fo.Reference(below=3 * h**2 / alpha, source="O(h²)"),
            "state_l2_error": fo.Reference(below=5e-4 * room, source="O(hᵖ⁺¹)"),
        },
    )


def state(domain: fo.Domain, alpha: float, degrees: tuple[int, int], method: str) -> fo.Problem:
    mesh = domain.mesh
    V, Q = (fem.functionspace(mesh, ("Lagrange", degree)) for degree in degrees)
    u, q, v = fem.Function(V, name="state"), fem.Function(Q, name="control"), ufl.TestFunction(V)

    x, y = ufl.SpatialCoordinate(mesh)
    weight = fem.Constant(mesh, alpha)
    q_exact = sin(pi * x) * sin(2 * pi * y) / weight
    u_exact = sin(4 * pi * x) * sin(2 * pi * y)
    f = 20 * pi**2 * u_exact - q_exact
    u_d = u_exact + 5 * pi**2 * weight * q_exact

    pde = fo.PDE(diffusion(u, v) - (q + f) * v * dx, u, bcs=[fo.Dirichlet(V, 0.0)])
    J = 0.5 * squared_l2_norm(u - u_d) + 0.5 * weight * squared_l2_norm(q)

    return fo.Problem(
        fo.ReducedFunctional(J, pde, q),
        method=method,
        quantities={
            "point_value": fo.point_value(u, (0.125, 0.75)),
            "state_l1_norm": abs(u) * dx(degree=2 * degrees[0] + 2),
            "control_l2_error": l2_norm(q - q_exact),
            "state_l2_error": l2_norm(u - u_exact),
        },
    )
