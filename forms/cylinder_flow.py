"""Schäfer and Turek's steady flow past a cylinder (2D-1), with suction through slots."""

from collections.abc import Mapping
from dataclasses import dataclass

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

import fe_opt as fo
from fe_opt.forms import flow

VISCOSITY, PEAK_INFLOW, HEIGHT, DIAMETER = 1e-3, 0.3, 0.41, 0.1


@dataclass(frozen=True)
class CylinderFlow:
    """The equations, and what the benchmark measures. Drag and lift are coefficients."""

    pde: fo.PDE
    drag: fo.Functional
    lift: fo.Functional
    pressure_difference: fo.Functional

    @property
    def quantities(self) -> dict[str, fo.Functional]:
        """The measures by name."""
        return {name: getattr(self, name) for name in ("drag", "lift", "pressure_difference")}


def cylinder_flow(
    domain: fo.Domain, suction: Mapping[str, Expr], loads: list[fem.Constant]
) -> CylinderFlow:
    """Navier–Stokes at Re = 20 on a `cylinder_channel`, with Taylor–Hood elements. Collective.

    Args:
        domain: It has the facet tags `inlet`, `outlet`, `walls` and `cylinder`.
        suction: By the tag of a slot, the s in σn = s·n. A positive one draws fluid out.
        loads: As for `PDE`.
    """
    V, P = flow.taylor_hood(domain.mesh)
    v, p = fem.Function(V, name="velocity"), fem.Function(P, name="pressure")
    phi, psi = ufl.TestFunctions(ufl.MixedFunctionSpace(V, P))
    n = ufl.FacetNormal(domain.mesh)

    F = flow.navier_stokes(v, p, phi, psi, VISCOSITY, domain.dx(degree=6))
    F += flow.do_nothing(v, phi, VISCOSITY, domain.ds("outlet"))
    for slot, strength in suction.items():
        F -= strength * ufl.dot(n, phi) * domain.ds(slot)
    inflow = flow.parabolic_inflow(domain.mesh, HEIGHT, PEAK_INFLOW)
    bcs = [
        fo.Dirichlet(V, inflow, on=domain.boundary("inlet")),
        fo.Dirichlet(V, 0.0, on=domain.boundary("walls", "cylinder")),
    ]

    forces = flow.surface_force(flow.fluid_stress(v, p, VISCOSITY), domain.ds("cylinder"))
    dynamic_force = (2 / 3 * PEAK_INFLOW) ** 2 * DIAMETER / 2
    drag, lift = (fo.Functional(force) / dynamic_force for force in forces)
    front, back = (fo.point_value(p, (x, 0.2)) for x in (0.15, 0.25))
    return CylinderFlow(fo.PDE(F, [v, p], bcs, loads=loads), drag, lift, front - back)
