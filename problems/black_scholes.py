"""The price of a European put on a basket of two assets, a year before maturity.

    ∂ₜu − ½ Σ σᵢ² xᵢ² ∂ᵢ²u − r x·∇u + r u = 0 in (0,100)² × (0,1],   u(0) = max(K − ½x₁ − ½x₂, 0)

Here t is the time to maturity, and u = 0 where either price is 100. The payoff has a kink, which
calls for a scheme that damps. After example 5.2.3 of DOpElib's manual.
"""

import numpy as np
import ufl
from dolfinx import fem

import fe_opt as fo
from fe_opt.forms.pricing import black_scholes
from fe_opt.forms.stepping import Scheme, coarseness, even_times
from fe_opt.meshes.box import unit_box

STRIKE, RATE, VOLATILITIES = 25.0, 0.05, (0.5, 0.3)
#: The discounted expectation of the payoff, for prices with no upper limit.
EXACT = 2.2691757


def build(
    refine: int = 0, steps: int = 20, scheme: Scheme = "shifted-crank-nicolson", degree: int = 1
) -> fo.Problem:
    if degree < 1:
        raise fo.ProblemError(f"degree must be positive, not {degree}.")
    domain = unit_box(2, 32, refine=refine, length=100.0)
    V = fem.functionspace(domain.mesh, ("Lagrange", degree))
    u, v = fem.Function(V, name="price"), ufl.TestFunction(V)

    x = ufl.SpatialCoordinate(domain.mesh)
    covariance = fem.Constant(domain.mesh, np.diag(VOLATILITIES) ** 2)
    pde = fo.TransientPDE(
        black_scholes(u, v, covariance, RATE),
        u,
        [fo.Dirichlet(V, 0.0, on=domain.boundary("right", "top"))],
        times=even_times(steps),
        initial=ufl.max_value(STRIKE - (x[0] + x[1]) / 2, 0),
        project_initial=True,
        scheme=scheme,
    )
    at_the_money = {"option_price": fo.point_value(u, (STRIKE, STRIKE))}

    is_fine = refine >= 1 and steps >= 100 and degree >= 2 and not scheme.endswith("euler")
    rtol = 1e-3 if is_fine else 0.015 * coarseness(refine, steps, 20)
    return fo.Problem(
        pde,
        series=at_the_money,
        quantities=at_the_money,
        references={"option_price": fo.Reference(EXACT, rtol=rtol, source="exact")},
    )
