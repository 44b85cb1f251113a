"""Turek and Hron's flow round an elastic flag, as one system in the reference domain."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import ufl
from dolfinx import fem
from ufl import dot, grad, inner
from ufl.core.expr import Expr

import fe_opt as fo
from fe_opt.forms import finite_strain as moving
from fe_opt.forms import flow
from fe_opt.forms.elasticity import elasticity

DENSITY, VISCOSITY, POISSON, HEIGHT, TIP = 1000.0, 1.0, 0.4, 0.41, (0.6, 0.2)
#: The mean inflow, and the density and shear modulus of the solid.
CASES = {"FSI1": (0.2, 1e3, 0.5e6), "FSI2": (1.0, 1e4, 0.5e6), "FSI3": (2.0, 1e3, 2e6)}
#: The steady solution, from Turek and Hron (2006).
FSI1 = {"displacement_x": 2.27e-5, "displacement_y": 8.209e-4, "drag": 14.295, "lift": 0.7638}
# The mesh shares its equation with the flag's surface, and must be too weak to move that.
_MESH_STIFFNESS = 1e-11


@dataclass(frozen=True)
class FlagFlow:
    """The equations, and what the benchmark measures.

    Attributes:
        quantities: The displacement of the tip; and `drag` and `lift` on cylinder and flag, for
            unit depth, from the tested residual.
        traction: The force of the fluid on each unit of a wall's reference area.
    """

    pde: fo.PDE | fo.TransientPDE
    quantities: dict[str, fo.Functional]
    traction: Expr


def flag_flow(
    domain: fo.Domain,
    case: str = "FSI1",
    *,
    ramp: Expr | float = 1,
    suction: Mapping[str, Expr] | None = None,
    **options: object,
) -> FlagFlow:
    """Navier–Stokes and a St Venant–Kirchhoff solid on a `flag_channel`. Collective.

    Velocity and displacement are quadratic on both materials, and the pressure is linear on the
    fluid alone. The other arguments are as for `cylinder_flow`.
    """
    mean_inflow, solid_density, shear = CASES[case]
    V, U = (fem.functionspace(domain.mesh, ("Lagrange", 2, (2,))) for _ in range(2))
    P = fem.functionspace(domain.submesh("fluid"), ("Lagrange", 1))
    v, u = fem.Function(V, name="velocity"), fem.Function(U, name="displacement")
    p = fem.Function(P, name="pressure")
    phi, psi, chi = map(ufl.TestFunction, (V, U, P))
    fluid, solid = domain.dx("fluid", degree=5), domain.dx("solid", degree=5)
    n, is_transient = ufl.FacetNormal(domain.mesh), "times" in options
    dv, du = (fo.Dt(f) if is_transient else ufl.zero(2) for f in (v, u))

    stress = moving.moving_fluid_stress(v, p, u, VISCOSITY)
    inertia = DENSITY * (moving.volume_ratio(u) * dv + moving.moving_convection(v, u, v - du))
    of_fluid = (dot(inertia, phi) + inner(stress, grad(phi))) * fluid
    momentum = of_fluid + moving.moving_do_nothing(
        v, u, phi, VISCOSITY, domain.ds("outlet", degree=5)
    )
    elastic = moving.saint_venant_kirchhoff(u, shear, POISSON)
    momentum += (solid_density * dot(dv, phi) + inner(elastic, grad(phi))) * solid
    for slot, strength in (suction or {}).items():
        momentum -= strength * dot(n, phi) * domain.ds(slot)
    motion = dot(du - v, psi) * solid + fo.implicit(
        elasticity(u, psi, _stiffness(domain), 0, fluid)
    )
    F = [momentum, motion, moving.moving_divergence(v, u) * chi * fluid]

    closed = [slot for slot in ("bottom_slot", "top_slot") if slot not in (suction or {})]
    held = domain.boundary("inlet", "walls", "cylinder", "root", *closed)
    inflow = flow.parabolic_inflow(domain.mesh, HEIGHT, 1.5 * mean_inflow * ramp)
    bcs = [fo.Dirichlet(space, 0.0, on=held) for space in (V, U)]
    bcs.append(fo.Dirichlet(V, inflow, on=domain.boundary("inlet")))
    keywords: dict[str, Any] = options
    if is_transient:
        pde: fo.PDE | fo.TransientPDE = fo.TransientPDE(F, [v, u, p], bcs, initial=0, **keywords)
    else:
        pde = fo.PDE(F, [v, u, p], bcs, **keywords)

    forces = flow.volume_force(pde, V, domain.boundary("cylinder", "interface"), of_fluid)
    measures = [*(fo.point_value(component, TIP) for component in u), *forces]
    return FlagFlow(pde, dict(zip(FSI1, measures, strict=True)), -stress * n)


def over_body(f: Expr, domain: fo.Domain) -> ufl.Form:
    """∫f over cylinder and flag, on the side of the fluid."""
    return f * domain.ds("cylinder", degree=6) + f("+") * domain.dS("interface", degree=6)


def _stiffness(domain: fo.Domain) -> Expr:
    """The mesh moves as an elastic solid that is stiff near the flag, lest small cells fold."""
    x, y = ufl.SpatialCoordinate(domain.mesh)
    along, across = ufl.max_value(x - TIP[0], 0), ufl.max_value(abs(y - TIP[1]) - 0.01, 0)
    ahead = ufl.max_value(0.3 - x, 0)
    return _MESH_STIFFNESS * (1 + 0.04**2 / (along**2 + across**2 + ahead**2 + 0.004**2))
