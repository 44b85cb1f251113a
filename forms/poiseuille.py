"""Stokes flow through a `channel`, whose solution every Taylor–Hood space holds."""

import ufl
from dolfinx import fem

import fe_opt as fo
from fe_opt.forms import flow
from fe_opt.pde.variational import Conditions
from fe_opt.runs.problem import Quantity

EXACT = {
    name: fo.Reference(value, rtol=1e-10, source="exact")
    for name, value in (("velocity_x", 1), ("outflow_flux", 4 / 3), ("inlet_pressure", 12))
}


def poiseuille(
    domain: fo.Domain, V: fem.FunctionSpace, P: fem.FunctionSpace, conditions: Conditions = ()
) -> tuple[fo.PDE, dict[str, Quantity]]:
    """The PDE with viscosity ½ and further `conditions`, and the quantities of `EXACT`."""
    v, p = fem.Function(V, name="velocity"), fem.Function(P, name="pressure")
    phi, psi = ufl.TestFunctions(ufl.MixedFunctionSpace(V, P))
    F = flow.stokes(v, p, phi, psi, 0.5) + flow.do_nothing(v, phi, 0.5, domain.ds("outlet"))
    bcs = [
        fo.Dirichlet(V, flow.parabolic_inflow(domain.mesh, 2, 1), on=domain.boundary("inlet")),
        fo.Dirichlet(V, 0.0, on=domain.boundary("walls")),
    ]
    quantities = {
        "velocity_x": fo.point_value(v[0], (2, 1)),
        "outflow_flux": ufl.dot(v, ufl.FacetNormal(domain.mesh)) * domain.ds("outlet"),
        "inlet_pressure": fo.point_value(p, (-6, 1)),
    }
    return fo.PDE(F, [v, p], [*bcs, *conditions]), quantities
