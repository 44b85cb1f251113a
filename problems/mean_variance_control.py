"""A source that tracks a target well on average, and reliably, under an uncertain conductivity.

    minimise E[Q] + β Var[Q] + ½α‖q‖²   subject to   −div(e^ξ ∇u) = q,   ξ ~ N(0, 0.3²)

Here Q = ½‖u − φ‖² on the unit square, φ = sin πx sin πy and α = 10⁻⁴. The `scenarios` are the
Gauss–Hermite points of ξ, and may be spread over `groups` of ranks. The optimum is q = 2π²cφ, where
Q = (c e^−ξ − 1)²/8, so c minimises a quartic.
"""

import math

import numpy as np
import ufl
from dolfinx import fem
from numpy.polynomial import Polynomial, hermite_e
from ufl import dx, pi, sin

import fe_opt as fo
from fe_opt.forms.diffusion import diffusion
from fe_opt.forms.norms import squared_l2_norm
from fe_opt.meshes.box import unit_box

ALPHA, DEVIATION = 1e-4, 0.3


def build(
    refine: int = 0, beta: float = 20.0, scenarios: int = 8, groups: int = 1, method: str = "auto"
) -> fo.Problem:
    if not (beta >= 0 and 1 <= scenarios <= 100):
        raise fo.ProblemError("beta must not be negative, and scenarios between 1 and 100.")
    within, across = fo.split_ranks(groups)
    mesh = unit_box(2, 16, refine=refine, cell="simplex", comm=within).mesh
    V = fem.functionspace(mesh, ("Lagrange", 2))
    u, q, v = fem.Function(V, name="state"), fem.Function(V, name="control"), ufl.TestFunction(V)
    xi, (x, y) = fem.Constant(mesh, 0.0), ufl.SpatialCoordinate(mesh)
    mode = sin(pi * x) * sin(pi * y)

    pde = fo.PDE(diffusion(u, v, ufl.exp(xi)) - q * v * dx, u, [fo.Dirichlet(V, 0.0)])
    points, weights = hermite_e.hermegauss(scenarios)
    samples = fo.Scenarios({xi: DEVIATION * points}, weights=weights, across=across)
    Q = 0.5 * squared_l2_norm(u - mode)
    mean, variance = samples.mean(Q), samples.variance(Q)
    J = mean + beta * variance + ALPHA / 2 * squared_l2_norm(q)

    room = 1e-4 * max(1.0, 16.0**-refine)
    exact = _exact(beta).items() if scenarios >= 8 else ()
    return fo.Problem(
        fo.ReducedFunctional(J, pde, q),
        method=method,
        quantities={"amplitude": 2 / pi**2 * q * mode * dx, "mean": mean, "variance": variance},
        references={name: fo.Reference(value, rtol=room, source="exact") for name, value in exact},
    )


def _exact(beta: float) -> dict[str, float]:
    """From E[e^(−nξ)] = e^(n²σ²/2), as polynomials in c."""

    def moment(power: int) -> Polynomial:
        terms = (Polynomial([-1, 1]) ** (2 * power) / 8**power).coef
        return Polynomial(terms * np.exp((np.arange(len(terms)) * DEVIATION) ** 2 / 2))

    mean, variance = moment(1), moment(2) - moment(1) ** 2
    cost = mean + beta * variance + Polynomial([0, 0, ALPHA * math.pi**4 / 2])
    c = float(min(cost.trim().deriv().roots().real, key=cost))
    found = {"objective": cost(c), "amplitude": c, "mean": mean(c), "variance": variance(c)}
    return {name: float(value) for name, value in found.items()}
