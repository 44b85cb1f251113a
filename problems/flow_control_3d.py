"""A body force that makes the flow through a square duct swirl, at Re = 20.

    minimise ½‖v − d‖² + ½α‖q‖²   subject to   (∇v)v − div σ = q,   div v = 0

The duct is (0, 3) × (0, 1)². The force q acts in its middle third, and the misfit is taken in the
last. The inflow is w = 36 y(1 − y) z(1 − z), of mean 1, and the target d = w·(1, 1 − 2z, 2y − 1)
turns about the axis. The Taylor–Hood tetrahedra fill `cells` cubes across: 11 give 1.1·10⁵
unknowns, and 24 give 1.1·10⁶.
"""

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

import fe_opt as fo
from fe_opt.forms import flow
from fe_opt.forms.norms import l2_norm, squared_l2_norm
from fe_opt.meshes._bars import cells_across, duct

VISCOSITY = 1 / 20
#: By cells across, the first and least cost and the swirl, from a separate adjoint and L-BFGS-B.
COMPUTED = {2: (0.18206028, 0.10796093, 0.0682670), 4: (0.20533284, 0.09939352, 0.0861618)}


def profile(x: NDArray[np.float64], turning: float) -> NDArray[np.float64]:
    """The inflow, with a rotation about the axis."""
    _, y, z = x
    direction = [np.ones_like(y), turning * (1 - 2 * z), turning * (2 * y - 1)]
    return 36 * y * (1 - y) * z * (1 - z) * np.array(direction)


def build(refine: int = 0, cells: int = 4, alpha: float = 1e-2, method: str = "auto") -> fo.Problem:
    if not 0 < alpha < np.inf:
        raise fo.ProblemError(f"alpha must be positive and finite, not {alpha}.")
    domain = duct(cells, refine=refine)
    mesh, middle, downstream = domain.mesh, domain.dx("middle"), domain.dx("downstream")
    V, P = flow.taylor_hood(mesh)
    v, p = fem.Function(V, name="velocity"), fem.Function(P, name="pressure")
    phi, psi = ufl.TestFunctions(ufl.MixedFunctionSpace(V, P))
    Q = fem.functionspace(domain.submesh("middle"), ("Lagrange", 1, (3,)))
    q = fem.Function(Q, name="force")
    inflow, target = fem.Function(V, name="inflow"), fem.Function(V, name="target")
    inflow.interpolate(lambda x: profile(x, turning=0))
    target.interpolate(lambda x: profile(x, turning=1))

    F = flow.navier_stokes(v, p, phi, psi, VISCOSITY) - ufl.dot(q, phi) * middle
    F += flow.do_nothing(v, phi, VISCOSITY, domain.ds("outlet"))
    bcs = [
        fo.Dirichlet(V, inflow, on=domain.boundary("inlet")),
        fo.Dirichlet(V, 0.0, on=domain.boundary("walls")),
    ]
    weight = fem.Constant(mesh, float(alpha))
    J = 0.5 * squared_l2_norm(v - target, downstream) + weight / 2 * ufl.dot(q, q) * middle
    _, y, z = ufl.SpatialCoordinate(mesh)
    swirl = ((y - 0.5) * v[2] - (z - 0.5) * v[1]) * downstream  # The target's is 1/5.

    references = {}
    if alpha == 1e-2 and (computed := COMPUTED.get(cells_across(cells, refine))):
        for name, value in zip(("initial_objective", "objective", "swirl"), computed, strict=True):
            references[name] = fo.Reference(value, rtol=1e-5, source="computed")
    return fo.Problem(
        fo.ReducedFunctional(J, fo.PDE(F, [v, p], bcs), q),
        method=method,
        quantities={"swirl": swirl, "misfit": l2_norm(v - target, downstream)},
        references=references,
    )
