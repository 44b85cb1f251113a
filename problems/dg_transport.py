"""A step that is carried round a quarter circle, with upwind discontinuous elements.

    div(βu) = 0 in (0,1)²,   β = (−y, x)/|x|,   u = 1 for x ≤ 0.5 on the inflow, and else 0

The solution is 1 for |x| < 0.5, and 0 beyond. After example 5.1.13 of DOpElib's manual, and step 12
of deal.II's tutorial.
"""

import ufl
from dolfinx import fem

import fe_opt as fo
from fe_opt.forms.transport import upwind_advection
from fe_opt.meshes.box import unit_box


def build(refine: int = 0) -> fo.Problem:
    domain = unit_box(2, 32, refine=refine)
    V = fem.functionspace(domain.mesh, ("DG", 1))
    u, x = fem.Function(V, name="solution"), ufl.SpatialCoordinate(domain.mesh)
    wind = ufl.perp(x) / ufl.sqrt(ufl.dot(x, x))
    F = upwind_advection(u, ufl.TestFunction(V), wind, ufl.conditional(x[0] <= 0.5, 1, 0), degree=3)

    outflow = ufl.dot(wind, ufl.FacetNormal(domain.mesh)) * u * domain.ds("left", "top", degree=3)
    return fo.Problem(
        fo.PDE(F, u),
        quantities={"mean_value": u * ufl.dx, "outflow_flux": outflow},
        references={
            "mean_value": fo.Reference(ufl.pi / 16, rtol=3e-4 * 4.0**-refine, source="exact"),
            "outflow_flux": fo.Reference(0.5, rtol=1e-10, source="exact"),
        },
        orders={"mean_value": fo.Reference(2, atol=0.3, source="DOpElib")},
    )
