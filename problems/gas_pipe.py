"""Gas that is driven into a closed pipe: the isothermal Euler equations with friction.

    ∂ₜρ + ∂ₓw = 0,   ∂ₜw + ∂ₓ(ρ + w²/ρ) = −w|w|/2ρ   in (0,2) × (0,1]

Cells are constant, with the Lax–Friedrichs flux; `speed` is its bound on the waves, a number or the
local |w/ρ| + 1. There are as many steps as cells. After example 5.2.7 of DOpElib's manual.
"""

from typing import Literal

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

import fe_opt as fo
from fe_opt.forms.stepping import Scheme, even_times
from fe_opt.forms.transport import lax_friedrichs
from fe_opt.meshes.box import unit_box

# `total_momentum` and `total_mass`: for speed 10, by `refine`; and on ever finer meshes.
DOPELIB = {-2: (1.02195, 2.58422), -1: (1.07356, 2.67697), 0: (1.12482, 2.76077)}
LIMIT = (1.237, 2.99)
CASES = [{"refine": -2}, {"refine": 4, "speed": "local"}]


def build(
    refine: int = 0,
    speed: Literal["local"] | float = 10.0,
    scheme: Scheme = "shifted-crank-nicolson",
) -> fo.Problem:
    domain = unit_box(1, 32, refine=refine, length=2)
    V = fem.functionspace(domain.mesh, ("DG", 0, (2,)))
    state, v, [x] = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain.mesh)
    w, rho = state

    def flux(u: Expr) -> Expr:
        return ufl.as_matrix([[u[1] + u[0] ** 2 / u[1]], [u[0]]])

    def fastest(u: Expr) -> Expr | float:
        return abs(u[0] / u[1]) + 1 if speed == "local" else speed

    feed, mirror = ufl.as_vector([1, 1]), ufl.as_vector([-w, rho])
    exterior = [(feed, domain.ds("left")), (mirror, domain.ds("right"))]
    F = lax_friedrichs(state, v, flux, fastest, exterior) + w * abs(w) / (2 * rho) * v[0] * ufl.dx
    times, initial = even_times(round(32 * 2.0**refine)), (ufl.conditional(x < 0.5, 1, 0), 1)
    pde = fo.TransientPDE(F, state, times=times, initial=initial, scheme=scheme)

    totals = {"total_momentum": w * ufl.dx, "total_mass": rho * ufl.dx}
    if speed == 10 and refine in DOPELIB and scheme == "shifted-crank-nicolson":
        known = [fo.Reference(v, rtol=1e-5, source="the same scheme") for v in DOPELIB[refine]]
    else:
        known = [fo.Reference(v, rtol=0.01, source="computed, 4000 cells") for v in LIMIT]
    return fo.Problem(
        pde,
        series=totals,
        quantities=totals,
        references=dict(zip(totals, known, strict=True)),
        fields={"density": rho, "mass_flux": w},
    )
