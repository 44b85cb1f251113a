"""A `quarter_plate` of steel that is pulled at its top, in plane strain. Units are N and mm."""

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

import fe_opt as fo
from fe_opt.forms.elasticity import strain
from fe_opt.runs.problem import Quantity

YOUNG, POISSON = 206_900, 0.29


def stretched_plate(
    domain: fo.Domain, u: fem.Function, stress: Expr, load: float
) -> tuple[fo.PDE, dict[str, Quantity]]:
    """The equilibrium of a stress under the traction (0, `load`), and what is measured of it."""
    V, g = u.function_space, fem.Constant(domain.mesh, load)
    v, dx = ufl.TestFunction(V), domain.dx(degree=2 * V.ufl_element().degree + 1)
    F = ufl.inner(stress, strain(v)) * dx - g * v[1] * domain.ds("top")
    symmetry = [
        fo.Dirichlet(V.sub(0), 0.0, on=domain.boundary("right")),
        fo.Dirichlet(V.sub(1), 0.0, on=domain.boundary("bottom")),
    ]
    quantities = {
        "ux_hole": fo.point_value(u[0], (90, 0)),
        "uy_top": fo.point_value(u[1], (100, 100)),
        "ux_corner": fo.point_value(u[0], (0, 100)),
        "uy_top_integral": u[1] * domain.ds("top"),
        "stress_yy": fo.point_value(stress[1, 1], (90, 0)),
    }
    return fo.PDE(F, u, symmetry, loads=[g]), quantities
