"""Young's modulus, Poisson's ratio and thermal expansion of a steel bar, from its displacements.

    minimise ½ Σᵢ |u(xᵢ) − dᵢ|²   subject to   −div σ = 0,   σ = C(E, ν)·(ε(u) − α ΔT I)

All is in SI units. The bar, 200 × 40 × 20 mm, is pulled by 100 MPa, and warmed by 20 K at one end
and 80 K at the other. A quarter of it is modelled. `data` is a table with the columns x, y, z, ux,
uy and uz. `young`, `poisson` and `expansion` are the first guesses, which by default are each wrong
by a factor of 100.
"""

from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem

import fe_opt as fo
from fe_opt.forms.elasticity import elasticity
from fe_opt.meshes.box import unit_box

QUARTER = (0.2, 0.02, 0.01)
STRESS = 1e8
#: The values from which the default data come, by the closed form of the displacement.
STEEL = {"young": 2.1e11, "poisson": 0.29, "expansion": 1.2e-5}


def build(
    refine: int = 0,
    data: Path | None = None,
    young: float = 2.1e9,
    poisson: float = 0.0029,
    expansion: float = 1.2e-3,
    method: str = "auto",
) -> fo.Problem:
    if not (young >= 1e6 and 0 <= poisson <= 0.49 and np.isfinite(young + expansion)):
        raise fo.ProblemError("young must be at least 1e6 Pa, and poisson between 0 and 0.49.")
    columns = ["x", "y", "z", "ux", "uy", "uz"]
    table = fo.read_table(data or Path(__file__).with_suffix(".csv"), columns)
    points, measured = np.hsplit(np.column_stack([table[name] for name in columns]), 2)

    domain = unit_box(3, 2, refine=refine, cell="simplex")
    mesh = domain.mesh
    mesh.geometry.x[:] *= QUARTER
    V = fem.functionspace(mesh, ("Lagrange", 2, (3,)))
    u, v = fem.Function(V, name="displacement"), ufl.TestFunction(V)
    E, nu, alpha = (fem.Constant(mesh, float(guess)) for guess in (young, poisson, expansion))

    warming = 20 + 60 * ufl.SpatialCoordinate(mesh)[0] / QUARTER[0]
    F = elasticity(u, v, E, nu) - E * alpha / (1 - 2 * nu) * warming * ufl.div(v) * ufl.dx
    F += STRESS * v[0] * domain.ds("left") - STRESS * v[0] * domain.ds("right")
    bcs = [
        fo.Dirichlet(V.sub(0), 0.0, on=(0, 0, 0)),
        fo.Dirichlet(V.sub(1), 0.0, on=lambda x: x[1] < 1e-9),
        fo.Dirichlet(V.sub(2), 0.0, on=lambda x: x[2] < 1e-9),
    ]
    misfit = fo.point_misfit(u, points, measured)
    controls = [fo.Control(E, lower=1e6), fo.Control(nu, lower=0, upper=0.49), alpha]

    # The table gives displacements to a nanometre, and the contraction is about a micrometre.
    references = {
        k: fo.Reference(value, rtol=2e-4, source="the data") for k, value in STEEL.items()
    }
    return fo.Problem(
        fo.ReducedFunctional(misfit, fo.PDE(F, u, bcs), controls),
        method=method,
        quantities={
            "young": E,
            "poisson": nu,
            "expansion": alpha,
            "rms_misfit": (2 * misfit / measured.size).apply(ufl.sqrt),
        },
        fields={"displacement": u},
        references=references if data is None else {},
    )
