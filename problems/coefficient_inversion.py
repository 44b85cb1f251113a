"""A log-conductivity, recovered from noisy measurements of the state at points.

    minimise ½ Σᵢ (u(xᵢ) − dᵢ)²/σ² + (α/2)‖m‖²_H¹   subject to   −div(eᵐ∇u) = 10 in (0,1)²,
                                                                 u = 0 on the boundary

`data` is a table with the columns x, y and value, and `noise` is its standard deviation σ. α is
lowered until the data are fitted as well as their noise warrants (Morozov's discrepancy principle).
The default data are synthetic, and come from m = sin 2πx sin πy.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem
from ufl import dx, pi, sin

import fe_opt as fo
from fe_opt.forms.diffusion import diffusion
from fe_opt.forms.norms import l2_norm, squared_l2_norm
from fe_opt.meshes.box import unit_box


def build(
    refine: int = 0, data: Path | None = None, noise: float = 0.005, method: str = "auto"
) -> fo.Problem:
    if not 0 < noise < np.inf:
        raise fo.ProblemError("noise must be positive and finite.")
    table = fo.read_table(data or Path(__file__).with_suffix(".csv"), ["x", "y", "value"])
    points = np.column_stack([table["x"], table["y"]])

    mesh = unit_box(2, 24, refine=refine).mesh
    V, M = fem.functionspace(mesh, ("Lagrange", 2)), fem.functionspace(mesh, ("Lagrange", 1))
    u, v = fem.Function(V, name="state"), ufl.TestFunction(V)
    m = fem.Function(M, name="log_conductivity")

    pde = fo.PDE(diffusion(u, v, ufl.exp(m)) - 10 * v * dx, u, bcs=[fo.Dirichlet(V, 0.0)])
    misfit = fo.point_misfit(u, points, table["value"], weights=noise**-2)
    alpha = fem.Constant(mesh, 1.0)
    J = misfit + alpha / 2 * (squared_l2_norm(m) + squared_l2_norm(ufl.grad(m)))
    discrepancy = (2 * misfit / len(points)).apply(ufl.sqrt)  # the mean misfit, in units of σ

    def lower_alpha(solve: Callable[..., fo.Result]) -> None:
        for alpha.value in 4 * len(points) * 0.5 ** np.arange(16):
            if not solve().converged or fo.evaluate(discrepancy) <= 1:
                return
        raise fo.ConvergenceError(
            f"The misfit stays at {fo.evaluate(discrepancy):.3g} times the noise: "
            "raise `noise`, or refine the mesh."
        )

    x, y = ufl.SpatialCoordinate(mesh)
    truth = sin(2 * pi * x) * sin(pi * y)
    quantities = {"discrepancy": discrepancy, "alpha": alpha}
    if data is None:
        quantities["relative_error"] = l2_norm(m - truth) / l2_norm(truth)
    # The root mean square of N standard normal numbers has a standard deviation of 1/√(2N).
    references = {
        "discrepancy": fo.Reference(1.0, atol=3 / (2 * len(points)) ** 0.5, source="the noise"),
        "relative_error": fo.Reference(below=0.15, source="the true field"),
    }
    return fo.Problem(
        fo.ReducedFunctional(J, pde, fo.Control(m, inner="H1")),
        method=method,
        options={"rtol": 1e-4},
        procedure=lower_alpha,
        quantities=quantities,
        references=references if (data, noise) == (None, 0.005) else {},
    )
