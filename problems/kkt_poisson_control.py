"""Distributed control of the Poisson equation in 1D, 2D and 3D, solved all at once.

    minimise ½‖y − y_d‖² + (α/2)‖u‖²   subject to   −Δy = u in (0,1)^d, y = 0 on the boundary

With S = Π sin πxᵢ and y_d = (1 + αd²π⁴) S, the optimum is y = S, u = dπ² S, with the adjoint
p = −αu. The adjoint lies in the state's space.
"""

import math
from collections.abc import Callable
from typing import Literal

import ufl
from dolfinx import fem
from ufl import dx, pi, sin

import fe_opt as fo
from fe_opt.forms.diffusion import diffusion
from fe_opt.forms.norms import l2_norm, squared_l2_norm
from fe_opt.meshes.box import unit_box


def build(
    refine: int = 0,
    dimension: Literal[1, 2, 3] = 2,
    degree: int = 1,
    control_degree: int = 1,
    alpha: float = 1e-4,
    method: str = "kkt",
    solver: Literal["direct", "multigrid"] = "direct",
) -> fo.Problem:
    if alpha <= 0 or degree < 1 or control_degree < 1:
        raise fo.ProblemError("alpha, degree and control_degree must be positive.")
    if solver == "multigrid" and method != "kkt":
        raise fo.ProblemError(f"solver = multigrid is for method = kkt, not {method}.")
    cells = 16 if dimension < 3 else 4
    mesh = unit_box(dimension, cells, refine=refine).mesh
    V, U = (fem.functionspace(mesh, ("Lagrange", k)) for k in (degree, control_degree))
    y, u, p, v = fem.Function(V), fem.Function(U), fem.Function(V), ufl.TestFunction(V)

    weight, mu = fem.Constant(mesh, alpha), dimension * pi**2  # −ΔS = μS
    S = math.prod(sin(pi * x) for x in ufl.SpatialCoordinate(mesh))
    pde = fo.PDE(diffusion(y, v) - u * v * dx, y, bcs=[fo.Dirichlet(V, 0.0)])
    J = 0.5 * squared_l2_norm(y - (1 + weight * mu**2) * S) + 0.5 * weight * squared_l2_norm(u)
    reduced = fo.ReducedFunctional(J, pde, u)

    def solve_with_adjoint(solve: Callable[[], fo.Result]) -> None:
        solve()
        p.x.array[:] = reduced.adjoint()[y].x.array

    fields = {"state": y, "control": u, "adjoint": p}
    amplitudes = {"state": 1.0, "control": mu, "adjoint": -weight * mu}
    # Interpolation leaves about (πh)ᵏ⁺¹/(k+1)! of a sine wave, whose norm is 2^(−d/2).
    k, step = min(degree, control_degree), pi * 2.0**-refine / cells
    error = step ** (k + 1) / math.factorial(k + 1) * 2 ** (-dimension / 2) + 1e-8
    optimum = alpha * mu**2 * (1 + alpha * mu**2) / 2 ** (dimension + 1)
    return fo.Problem(
        reduced,
        method=method,
        options={"petsc_options": {"pc_type": "fieldsplit"}} if solver == "multigrid" else {},
        procedure=solve_with_adjoint,
        fields=fields,
        quantities={f"{n}_l2_error": l2_norm(fields[n] - a * S) for n, a in amplitudes.items()},
        references={
            "objective": fo.Reference(
                optimum, rtol=step ** (2 * k) / 4 + 1e-8, atol=error**2 / 25, source="exact"
            ),
            "state_l2_error": fo.Reference(below=error, source="O(hᵏ⁺¹)"),
            "control_l2_error": fo.Reference(below=mu * error, source="O(hᵏ⁺¹)"),
            "adjoint_l2_error": fo.Reference(below=alpha * mu * error, source="O(hᵏ⁺¹)"),
        },
    )
