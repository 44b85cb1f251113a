"""Advection by least squares, which gives a symmetric and positive matrix.

    minimise ‖β·∇u − f‖ in (0,1)²,   u = g on the inflow sides x = 0 and y = 0

Case A has β = (2, 1) and u = sin(πx/2) sin(πy/2); case B has β = (1, x) and u = sin π(y − x²/2).
The method is that of problem 14.4 of ETH Zürich's Numerical Methods for PDEs (2015).
"""

from typing import Literal

import ufl
from dolfinx import fem
from ufl import dot, grad, pi, sin

import fe_opt as fo
from fe_opt.forms.norms import l2_norm
from fe_opt.forms.transport import least_squares_advection
from fe_opt.meshes.box import unit_box

MEAN = {"A": 4 / pi**2, "B": 0.4964955590}
# `l2_error` and `residual_norm`, by `refine`.
COMPUTED = {
    "A": {-1: (5.82e-4, 5.86e-2), 0: (1.49e-4, 2.93e-2), 1: (3.85e-5, 1.47e-2)},
    "B": {-1: (3.32e-3, 5.63e-2), 0: (8.32e-4, 2.82e-2), 1: (2.08e-4, 1.41e-2)},
}
CASES = [{"case": "B"}]


def build(refine: int = 0, case: Literal["A", "B"] = "A") -> fo.Problem:
    domain = unit_box(2, 32, refine=refine, cell="simplex")
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    u, (x, y) = fem.Function(V, name="solution"), ufl.SpatialCoordinate(domain.mesh)
    if case == "A":
        wind, exact = ufl.as_vector([2, 1]), sin(pi * x / 2) * sin(pi * y / 2)
    else:
        wind, exact = ufl.as_vector([1, x]), sin(pi * (y - x**2 / 2))
    f = dot(wind, grad(exact))
    inflow = fo.Dirichlet(V, exact, on=domain.boundary("left", "bottom"))
    pde = fo.PDE(least_squares_advection(u, ufl.TestFunction(V), wind, f), u, [inflow])

    norms = {"l2_error": l2_norm(u - exact), "residual_norm": l2_norm(dot(wind, grad(u)) - f)}
    atol = {"A": 7e-5, "B": 1e-3}[case] * 4.0**-refine
    references = {"mean_value": fo.Reference(MEAN[case], atol=atol, source="exact")}
    for name, value in zip(norms, COMPUTED[case].get(refine, ()), strict=False):
        references[name] = fo.Reference(value, rtol=5e-3, source="computed, the same mesh")
    return fo.Problem(
        pde,
        quantities={"mean_value": u * ufl.dx, **norms},
        references=references,
        orders={"l2_error": fo.Reference(2, atol=0.2, source="observed")},
    )
