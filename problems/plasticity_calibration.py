"""The yield stress and hardening of a steel, from a hollow sphere that is inflated and let down.

    minimise ½ Σₙ (uₙ(b) − dₙ)²   subject to   div σ = 0,   σ = C·(ε(u) − εᵖ),   σ_vM ≤ Y + H·α

All is in SI units. The radii are 100 and 150 mm, and the mesh is one radius. The plastic strain εᵖ
and its accumulated amount α live at quadrature points. `data` is a table with the columns pressure
and displacement: that of the outer surface, with rows in the order of the test. `yield_stress` and
`hardening` are the first guesses. The sphere has to yield under them, or the data say nothing.
"""

from pathlib import Path

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

import fe_opt as fo
from fe_opt.forms.stepping import Store
from fe_opt.meshes.box import unit_box

INNER, OUTER = 0.1, 0.15
YOUNG, POISSON = 2.1e11, 0.29
#: The values from which the default data come, by the closed form of the sphere's expansion.
STEEL = {"yield_stress": 2.5e8, "hardening": 2e9}


def build(
    refine: int = 0,
    data: Path | None = None,
    yield_stress: float = 2e8,
    hardening: float = 5e9,
    store: Store = "memory",
    method: str = "auto",
) -> fo.Problem:
    if not (1e6 <= yield_stress < np.inf and 1e6 <= hardening < np.inf):
        raise fo.ProblemError("yield_stress and hardening must be finite, and at least 1e6 Pa.")
    table = fo.read_table(data or Path(__file__).with_suffix(".csv"), ["pressure", "displacement"])
    steps = np.arange(len(table["pressure"]) + 1.0)

    domain = unit_box(1, 16, refine=refine, start=INNER, length=OUTER - INNER)
    mesh, dx = domain.mesh, domain.dx(degree=2)
    V = fem.functionspace(mesh, ("Lagrange", 2))
    Q = fem.functionspace(mesh, basix.ufl.quadrature_element("interval", degree=2))
    u = fem.Function(V, name="displacement")
    # The plastic strain is p·(−1, ½, ½), along the radius and across it.
    p, alpha = fem.Function(Q, name="plastic_strain"), fem.Function(Q, name="accumulated_strain")
    v, w, r = ufl.TestFunction(V), ufl.TestFunction(Q), ufl.SpatialCoordinate(mesh)[0]
    Y, H, t = (fem.Constant(mesh, float(value)) for value in (yield_stress, hardening, 0))

    shear, bulk = YOUNG / (2 + 2 * POISSON), YOUNG / (3 - 6 * POISSON)
    mean = bulk * (u.dx(0) + 2 * u / r)
    # The hoop stress less the radial one, whose size is von Mises' stress.
    stretch = 2 * shear * (u / r - u.dx(0))
    difference = stretch - 3 * shear * p
    trial = stretch - 3 * shear * fo.previous(p)
    flow = ufl.max_value(abs(trial) - Y - H * fo.previous(alpha), 0) / (3 * shear + H)

    pressure = fo.TimeSeries(steps, np.append(0.0, table["pressure"]), t)
    work = mean * (v.dx(0) + 2 * v / r) + 2 / 3 * difference * (v / r - v.dx(0))
    F = [
        work * r**2 * dx - pressure * v * r**2 * domain.ds("left"),
        (p - fo.previous(p) - flow * ufl.sign(trial)) * w * dx,
        (alpha - fo.previous(alpha) - flow) * w * dx,
    ]
    pde = fo.TransientPDE(F, [u, p, alpha], times=steps, initial=0.0, time=t, store=store)
    misfit = fo.point_misfit(u, [[OUTER]], table["displacement"], times=steps[1:])
    controls = [fo.Control(Y, lower=1e6), fo.Control(H, lower=1e6)]

    rtol = 1e-3 * max(1, 4.0**-refine)
    references = {
        k: fo.Reference(value, rtol=rtol, source="the data") for k, value in STEEL.items()
    }
    return fo.Problem(
        fo.ReducedFunctional(misfit, pde, controls),
        method=method,
        quantities={
            "yield_stress": Y,
            "hardening": H,
            "rms_misfit": (2 * misfit / (len(steps) - 1)).apply(ufl.sqrt),
        },
        series={"pressure": pressure * domain.ds("left"), "expansion": u * domain.ds("right")},
        fields={"displacement": u, "plastic_strain": p, "stress_difference": difference},
        references=references if data is None else {},
    )
