"""Schäfer and Turek's flow past a cylinder, steady or not, with suction through slots."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

import fe_opt as fo
from fe_opt.forms import flow

VISCOSITY, HEIGHT, DIAMETER = 1e-3, 0.41, 0.1


@dataclass(frozen=True)
class CylinderFlow:
    """The equations, with the coefficients `drag` and `lift`, and the `pressure_difference`.

    Attributes:
        quantities: Those three, with forces from the tested residual.
        on_surface: The same, with forces from the stress on the cylinder.
    """

    pde: fo.PDE | fo.TransientPDE
    quantities: dict[str, fo.Functional]
    on_surface: dict[str, fo.Functional]


def cylinder_flow(
    domain: fo.Domain,
    *,
    mean_inflow: float = 0.2,
    ramp: Expr | float = 1,
    suction: Mapping[str, Expr] | None = None,
    **options: object,
) -> CylinderFlow:
    """Navier–Stokes on a `cylinder_channel`, with Taylor–Hood elements. Collective.

    Args:
        domain: It has the facet tags `inlet`, `outlet`, `walls` and `cylinder`.
        mean_inflow: It is the Reynolds number divided by 100.
        ramp: A factor on the inflow, which the coefficients do not refer to.
        suction: By the tag of a slot, the s in σn = s·n. A positive one draws fluid out.
        options: For `PDE`; or with `times`, for a `TransientPDE` that starts from rest.
    """
    V, P = flow.taylor_hood(domain.mesh)
    v, p = fem.Function(V, name="velocity"), fem.Function(P, name="pressure")
    phi, psi = ufl.TestFunctions(ufl.MixedFunctionSpace(V, P))
    n, dx = ufl.FacetNormal(domain.mesh), domain.dx(degree=6)

    F = flow.navier_stokes(v, p, phi, psi, VISCOSITY, dx)
    F += flow.do_nothing(v, phi, VISCOSITY, domain.ds("outlet"))
    for slot, strength in (suction or {}).items():
        F -= strength * ufl.dot(n, phi) * domain.ds(slot)
    inflow = flow.parabolic_inflow(domain.mesh, HEIGHT, 1.5 * mean_inflow * ramp)
    bcs = [
        fo.Dirichlet(V, inflow, on=domain.boundary("inlet")),
        fo.Dirichlet(V, 0.0, on=domain.boundary("walls", "cylinder")),
    ]
    keywords: dict[str, Any] = options
    if "times" in options:
        pde: fo.PDE | fo.TransientPDE = fo.TransientPDE(
            ufl.dot(fo.Dt(v), phi) * dx + F, [v, p], bcs, initial=0, **keywords
        )
    else:
        pde = fo.PDE(F, [v, p], bcs, **keywords)

    def measures(forces: list[Any]) -> dict[str, fo.Functional]:
        drag, lift = (fo.Functional(force) / (mean_inflow**2 * DIAMETER / 2) for force in forces)
        return {"drag": drag, "lift": lift, "pressure_difference": front - back}

    front, back = (fo.point_value(p, (x, 0.2)) for x in (0.15, 0.25))
    on_surface = flow.surface_force(flow.fluid_stress(v, p, VISCOSITY), domain.ds("cylinder"))
    tested = flow.volume_force(pde, V, domain.boundary("cylinder"))
    return CylinderFlow(pde, measures(tested), measures(on_surface))
