"""Distributed control of the Poisson equation, with bounds on the control.

    minimise ½‖u − u_d‖² + (α/2)‖q‖²   subject to   −Δu = q + f in (0,1)², u = 0 on the boundary,
                                                     −b ≤ q ≤ b at the nodes

The data are those of `poisson_control`, whose optimum has amplitude 1/α. After example 6.1.6 of
DOpElib's manual.
"""

import ufl
from dolfinx import fem
from ufl import dx, pi, sin

import fe_opt as fo
from fe_opt.forms.diffusion import diffusion
from fe_opt.forms.norms import squared_l2_norm
from fe_opt.meshes.box import unit_box

SPECTRAL, OPTIMUM = "sine-spectral solution on 512² points", 447.81196
CASES = [{"adaptive": True}]


def build(
    refine: int = 0,
    alpha: float = 1e-3,
    bound: float = 500.0,
    method: str = "auto",
    adaptive: bool = False,
    tolerance: float = 0.03,
) -> fo.Problem | fo.AdaptiveProblem:
    if alpha <= 0 or bound <= 0:
        raise fo.ProblemError("alpha and bound must be positive.")
    is_known = (alpha, bound) == (1e-3, 500)
    if adaptive:
        near = fo.Reference(OPTIMUM, atol=2 * tolerance, source=SPECTRAL)
        return fo.AdaptiveProblem(
            lambda domain: state(
                domain, alpha, bound, method, {"objective": near} if is_known else {}
            ),
            unit_box(2, 8, refine=refine, cell="simplex"),
            tolerance=tolerance,
            reference=OPTIMUM if is_known else None,
        )
    h = 2.0**-refine if refine < 0 else 1.0  # coarser meshes get more room
    references = {
        "objective": fo.Reference(OPTIMUM, rtol=3e-4 * h**2, source=SPECTRAL),
        "initial_objective": fo.Reference(605.7333208, rtol=4e-6 * h**4, source="exact"),
        "point_value": fo.Reference(0.1420, atol=0.008 * h**2, source=SPECTRAL),
        "state_l1_norm": fo.Reference(2.081, rtol=5e-3 * h**2.5, source=SPECTRAL),
        "active_fraction": fo.Reference(0.411, atol=0.05 * h, source=SPECTRAL),
    }
    domain = unit_box(2, 32, refine=refine)
    return state(domain, alpha, bound, method, references if is_known else {})


def state(
    domain: fo.Domain, alpha: float, bound: float, method: str, references: dict[str, fo.Reference]
) -> fo.Problem:
    mesh = domain.mesh
    V, Q = fem.functionspace(mesh, ("Lagrange", 2)), fem.functionspace(mesh, ("Lagrange", 1))
    u, q, v = fem.Function(V, name="state"), fem.Function(Q, name="control"), ufl.TestFunction(V)

    x, y = ufl.SpatialCoordinate(mesh)
    weight = fem.Constant(mesh, alpha)
    f = (20 * pi**2 * sin(4 * pi * x) - sin(pi * x) / weight) * sin(2 * pi * y)
    u_d = (5 * pi**2 * sin(pi * x) + sin(4 * pi * x)) * sin(2 * pi * y)

    pde = fo.PDE(diffusion(u, v) - (q + f) * v * dx, u, bcs=[fo.Dirichlet(V, 0.0)])
    J = 0.5 * squared_l2_norm(u - u_d) + 0.5 * weight * squared_l2_norm(q)

    def active_fraction(_: fo.Result) -> float:
        """The area that belongs to the nodes at a bound."""
        active = fem.Function(Q)
        active.x.array[:] = abs(q.x.array) == bound
        return fo.evaluate(active * dx)

    return fo.Problem(
        fo.ReducedFunctional(J, pde, fo.Control(q, lower=-bound, upper=bound)),
        method=method,
        quantities={
            "point_value": fo.point_value(u, (0.125, 0.75)),
            "state_l1_norm": abs(u) * dx(degree=6),
            "active_fraction": active_fraction,
        },
        references=references,
    )
