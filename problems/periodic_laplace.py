"""A vector Poisson equation that is periodic in x and in y, round a hole.

    −Δu = f in (−1,1)² without the disc of radius 0.1,   u = 0 on the circle

No practical rule resolves cos(exp(10x)) in the source, so the flux scatters by 1–2 % from mesh to
mesh. After example 5.1.2 of DOpElib's manual.
"""

import ufl
from dolfinx import fem
from ufl import cos, exp, sin

import fe_opt as fo
from fe_opt.forms.diffusion import diffusion
from fe_opt.meshes.holes import holed_square


def build(refine: int = 0, degree: int = 2) -> fo.Problem:
    if degree < 1:
        raise fo.ProblemError(f"degree must be positive, not {degree}.")
    domain = holed_square(1, 0.1, 12, refine=refine)
    V = fem.functionspace(domain.mesh, ("Lagrange", degree, (2,)))
    u, v = fem.Function(V, name="solution"), ufl.TestFunction(V)

    x, y = ufl.SpatialCoordinate(domain.mesh)
    f = ufl.as_vector([x * y**2 * cos(exp(10 * x)) + sin(y), x**2 * y * cos(exp(10 * y)) + sin(x)])
    bcs = [
        fo.Dirichlet(V, 0.0, on=domain.boundary("hole")),
        fo.Periodic(V, (2, 0)),
        fo.Periodic(V, (0, 2)),
    ]
    pde = fo.PDE(diffusion(u, v) - ufl.dot(f, v) * ufl.dx, u, bcs)

    sides = [((-1, 0.37), (1, 0.37)), ((0.61, -1), (0.61, 1)), ((-1, -1), (1, 1))]
    jumps = [fo.point_value(c, a) - fo.point_value(c, b) for a, b in sides for c in u]
    return fo.Problem(
        pde,
        quantities={"outflow_flux": u[0] * domain.ds("right"), "periodic_jumps": jumps},
        references={
            "outflow_flux": fo.Reference(-0.2469, rtol=0.03, source="computed, 16384 cells"),
            "periodic_jumps": fo.Reference([0] * len(jumps), atol=1e-10, source="periodicity"),
        },
    )
