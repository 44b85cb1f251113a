"""The vector Poisson equation on a square or a cube, with several solvers.

    −Δu = (1, …, 1) in (0,1)^d,   u = 0 on the boundary

The components are one blocked field, or separate ones. `adaptive` refines the fifth of the
simplices with the largest Kelly indicators, until their norm is `tolerance`. After examples 5.1.4
and 5.1.6 of DOpElib's manual.
"""

from typing import Any, Literal

import ufl
from dolfinx import fem

import fe_opt as fo
from fe_opt.forms.diffusion import diffusion
from fe_opt.meshes.box import unit_box

FOURIER_SERIES = {2: 0.0736713533, 3: 0.0562128298}
DOPELIB = {2: 0.0745983, 3: 0.0576004}
SOLVERS = {
    "direct": {},
    "cg": {"ksp_type": "cg", "pc_type": "jacobi"},
    "gmres": {"ksp_type": "gmres", "pc_type": "bjacobi"},
    "multigrid": {"ksp_type": "cg", "pc_type": "gamg"},
}
CASES = [
    {"refine": 2},
    *({"dimension": 3, "solver": solver} for solver in SOLVERS),
    {"dimension": 3, "solver": "cg", "blocked": False},
    {"dimension": 3, "solver": "multigrid", "adaptive": True},
]


def build(
    refine: int = 0,
    dimension: Literal[2, 3] = 2,
    solver: Literal["direct", "cg", "gmres", "multigrid"] = "direct",
    blocked: bool = True,
    adaptive: bool = False,
    tolerance: float = 0.035,
) -> fo.Problem | fo.AdaptiveProblem:
    def state(domain: fo.Domain, **expected: Any) -> fo.Problem:
        shapes = [(dimension,)] if blocked else [(1,)] * dimension
        spaces = [fem.functionspace(domain.mesh, ("Lagrange", 1, shape)) for shape in shapes]
        u = [fem.Function(V, name="solution") for V in spaces]
        tests = [ufl.TestFunction(V) for V in spaces]
        F = [diffusion(part, v) - sum(v) * ufl.dx for part, v in zip(u, tests, strict=True)]
        pde = fo.PDE(F, u, [fo.Dirichlet(V, 0.0) for V in spaces], petsc_options=SOLVERS[solver])
        centre = fo.point_value(u[0][0], [0.5] * dimension)
        return fo.Problem(pde, quantities={"center_value": centre}, **expected)

    limit = FOURIER_SERIES[dimension]
    if adaptive:
        return fo.AdaptiveProblem(
            state,
            unit_box(dimension, 8, refine=refine, cell="simplex"),
            goal="center_value",
            indicator="kelly",
            marking="fixed-fraction",
            tolerance=tolerance,
            reference=limit,
            references={"center_value": fo.Reference(limit, rtol=0.01, source="exact")},
        )
    exact = fo.Reference(limit, rtol=0.03 * 4.0**-refine, source="exact")
    stored = fo.Reference(DOPELIB[dimension], atol=5e-8, source="DOpElib, the same mesh")
    return state(
        unit_box(dimension, 8, refine=refine),
        references={"center_value": exact if refine else stored},
        orders={"center_value": fo.Reference(2, atol=0.3, source="theory")} if refine > 1 else {},
    )
