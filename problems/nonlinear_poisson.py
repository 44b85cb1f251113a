"""A Poisson equation with a quadratic reaction, in 1D, 2D and 3D, with known solutions.

    −Δu + ηu² = f in (0,1)^d,   −∇u·n = j on x₁ = 1,   u = g on the other sides

f, j and g come from the exact solution: u = |x|² in case A, u = 2 + sin πx₁ cos πx₂ ⋯ cos πx_d in
case B. The problem class is that of P. Bastian, DUNE PDELab Tutorial 01.
"""

import math
from typing import Literal

import ufl
from dolfinx import fem
from ufl import cos, div, dx, grad, pi, sin

import fe_opt as fo
from fe_opt.forms.diffusion import diffusion
from fe_opt.forms.norms import h1_seminorm, l2_norm
from fe_opt.meshes.box import SIDES, unit_box


def build(
    refine: int = 0,
    case: Literal["A", "B"] = "B",
    dimension: Literal[1, 2, 3] = 2,
    degree: int = 2,
    cell: Literal["simplex", "cube"] = "simplex",
    eta: float = 2.0,
    jacobian: Literal["assembled", "matrix-free", "finite-difference"] = "assembled",
) -> fo.Problem:
    if degree < 1:
        raise fo.ProblemError("degree must be positive.")
    cells = 16 if dimension < 3 else 8
    domain = unit_box(dimension, cells, refine=refine, cell=cell)
    V = fem.functionspace(domain.mesh, ("Lagrange", degree))
    u, v = fem.Function(V, name="solution"), ufl.TestFunction(V)

    x = ufl.SpatialCoordinate(domain.mesh)
    if case == "A":
        exact, mean = ufl.dot(x, x), dimension / 3
    else:
        exact = 2 + sin(pi * x[0]) * math.prod(cos(pi * x[i]) for i in range(1, dimension))
        mean = 2 + 2 / pi if dimension == 1 else 2
    reaction = fem.Constant(domain.mesh, eta)
    f = -div(grad(exact)) + reaction * exact**2
    j = -grad(exact)[0]

    F = diffusion(u, v) + (reaction * u**2 - f) * v * dx + j * v * domain.ds("right")
    held = domain.boundary(*(side for side in SIDES[: 2 * dimension] if side != "right"))
    pde = fo.PDE(F, u, bcs=[fo.Dirichlet(V, exact, on=held)], jacobian=jacobian)

    # Interpolation leaves about (πh)ᵖ⁺¹/(p+1)! of a sine wave, and nothing of a parabola if p > 1.
    h = 2.0**-refine / cells
    error = (
        0 if case == "A" and degree > 1 else (pi * h) ** (degree + 1) / math.factorial(degree + 1)
    )
    return fo.Problem(
        pde,
        quantities={
            "mean_value": u * dx,
            "l2_error": l2_norm(u - exact),
            "h1_error": h1_seminorm(u - exact),
            "newton_iterations": lambda report: report.iterations,
        },
        references={
            "mean_value": fo.Reference(mean, atol=error + 1e-8, source="exact"),
            "l2_error": fo.Reference(below=error + 1e-8, source="O(hᵖ⁺¹)"),
            "h1_error": fo.Reference(below=5 * degree * error / h + 1e-7, source="O(hᵖ)"),
            "newton_iterations": fo.Reference(below=8, source="quadratic convergence"),
        },
    )
