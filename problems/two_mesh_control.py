"""Distributed control of the Poisson equation, with the control on a mesh of its own.

    minimise ½‖u − u_d‖² + (α/2)‖q‖²   subject to   −Δu = q + f in (0,1)², u = 0 on the boundary

Data and optimum are those of `poisson_control`. The control's mesh is the state's, halved
`control_refine` times (negative coarsens), and (q, v) is integrated exactly, on the finer mesh.
`adaptive` refines each mesh by its own indicators. After example 6.1.5 of DOpElib's manual.
"""

from collections.abc import Sequence

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import pi, sin
from ufl.core.expr import Expr

import fe_opt as fo
from fe_opt.forms.diffusion import diffusion
from fe_opt.forms.norms import l2_norm, squared_l2_norm
from fe_opt.meshes.box import unit_box

ALPHA = 1e-3
OPTIMUM = (25 * pi**4 + 1 / ALPHA) / 8
CASES = [{"adaptive": True}]
#: DOpElib's squared errors of control and state, by `refine` and `control_refine`. It takes
#: 2×2 Gauss points on the finer mesh, which on equal meshes miss a third of the control's.
SQUARED_ERRORS = {
    (0, -1): (160, 7.2e-3),
    (0, 0): (15, 6.5e-3),
    (0, 1): (24, 6.6e-3),
    (1, 0): (0.94, 4.1e-4),
}


def wave(mesh: Mesh, k: int) -> Expr:
    x, y = ufl.SpatialCoordinate(mesh)
    return sin(k * pi * x) * sin(2 * pi * y)


def bisected_square(root: int, level: int) -> fo.Domain:
    """Meshes that are bisected from one root stay nested, however they are refined."""
    domain = unit_box(2, 16, refine=root, cell="simplex")
    for _ in range(level - root):
        domain = fo.refine(domain, lambda x: True)
    return domain


def build(
    refine: int = 0,
    control_refine: int = -1,
    method: str = "auto",
    adaptive: bool = False,
    tolerance: float = 0.02,
) -> fo.Problem | fo.AdaptiveProblem:
    levels = (refine, refine + control_refine)
    if adaptive:
        domains = [bisected_square(min(levels), level) for level in levels]
        near = {"objective": fo.Reference(OPTIMUM, atol=2 * tolerance, source="exact")}
        return fo.AdaptiveProblem(
            lambda *meshes: state(meshes, method, near),
            domains,
            tolerance=tolerance,
            reference=OPTIMUM,
        )
    room = 4.0 ** -min(refine, refine + control_refine + 1, 0)
    references = {
        "objective": fo.Reference(OPTIMUM, atol=0.5 * room**2, source="exact"),
        "point_value": fo.Reference(-1.0, atol=0.05 * room, source="exact"),
    }
    stored = SQUARED_ERRORS.get((refine, control_refine), ())
    for name, square in zip(("control_l2_error", "state_l2_error"), stored, strict=False):
        low, high = (0.8 * square) ** 0.5, (1.2 * square) ** 0.5
        references[name] = fo.Reference(above=low, below=high, source="DOpElib")
    if control_refine == 0:
        references["control_l2_error"] = fo.Reference(below=6 * 4.0**-refine, source="O(h²)")
    return state([unit_box(2, 16, refine=level) for level in levels], method, references)


def state(
    domains: Sequence[fo.Domain], method: str, references: dict[str, fo.Reference]
) -> fo.Problem:
    mesh, control_mesh = (domain.mesh for domain in domains)
    V, Q = (fem.functionspace(each, ("Lagrange", 1)) for each in (mesh, control_mesh))
    u, q, v = fem.Function(V, name="state"), fem.Function(Q, name="control"), ufl.TestFunction(V)

    dx, u_exact = ufl.dx(mesh), wave(mesh, 4)
    f = 20 * pi**2 * u_exact - wave(mesh, 1) / ALPHA
    u_d = u_exact + 5 * pi**2 * wave(mesh, 1)

    pde = fo.PDE(diffusion(u, v) - f * v * dx - q * v * dx, u, bcs=[fo.Dirichlet(V, 0.0)])
    J = 0.5 * squared_l2_norm(u - u_d) + 0.5 * ALPHA * squared_l2_norm(q)

    return fo.Problem(
        fo.ReducedFunctional(J, pde, q),
        method=method,
        quantities={
            "point_value": fo.point_value(u, (0.125, 0.75)),
            "state_l1_norm": abs(u) * dx(degree=4),
            "control_l2_error": l2_norm(q - wave(control_mesh, 1) / ALPHA),
            "state_l2_error": l2_norm(u - u_exact),
        },
        references=references,
    )
