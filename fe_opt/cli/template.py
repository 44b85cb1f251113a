"""Heat a plate so that its temperature comes close to a target.

    minimise ½‖u − u_d‖² + (α/2)‖q‖²   subject to   −Δu + u³ = q,  u = 0 on the rim,  0 ≤ q ≤ limit

fe-opt run FILE.py --set alpha=1e-5     solve, and write fields and pictures
fe-opt check FILE.py                    test the derivatives
fe-opt verify FILE.py                   compare with the references
"""

import fe_opt as fo  # first, as it loads MPI for DOLFINx
import ufl
from dolfinx import fem
from fe_opt.meshes.box import unit_box


# Each keyword of `build` is a parameter for --set and --config.
def build(
    refine: int = 0, alpha: float = 1e-4, limit: float = 30.0, method: str = "auto"
) -> fo.Problem:
    domain = unit_box(2, 32, refine=refine)  # or fo.read_mesh("plate.msh")
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    u = fem.Function(V, name="temperature")
    q = fem.Function(V, name="heating")
    v = ufl.TestFunction(V)

    # The state equation, as a residual that vanishes for every v.
    F = (ufl.inner(ufl.grad(u), ufl.grad(v)) + (u**3 - q) * v) * ufl.dx
    rim = domain.boundary("left", "right", "bottom", "top")
    pde = fo.PDE(F, u, bcs=[fo.Dirichlet(V, 0.0, on=rim)])

    # The cost. A number in a Constant can change without the form being compiled again.
    x, y = ufl.SpatialCoordinate(domain.mesh)
    target = ufl.exp(-20 * ((x - 0.4) ** 2 + (y - 0.6) ** 2))
    J = ((u - target) ** 2 + fem.Constant(domain.mesh, alpha) * q**2) / 2 * ufl.dx

    # To solve the PDE alone, return fo.Problem(pde, quantities=...).
    # To limit the total heating, add constraints=[fo.Functional(q * ufl.dx) <= 5].
    return fo.Problem(
        fo.ReducedFunctional(J, pde, fo.Control(q, lower=0.0, upper=limit)),
        method=method,
        quantities={"total_heating": q * ufl.dx, "hot_spot": fo.point_value(u, (0.4, 0.6))},
        references={"total_heating": fo.Reference(above=0.0, below=limit, source="the bounds")},
        fields={"temperature": u, "heating": q, "misfit": u - target},
    )
