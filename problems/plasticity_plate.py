"""The plate of `elasticity_plate`, pulled until it yields round the hole.

    −div Π(σ(u)) = 0,   Π cuts the plane deviator down to the norm √(2/3)·450

This is Hencky's perfect plasticity, solved by a semismooth Newton method. After example 5.1.8 of
DOpElib's manual.
"""

from dolfinx import fem

import fe_opt as fo
from fe_opt.forms.elasticity import elastic_stress
from fe_opt.forms.plasticity import has_yielded, projected_stress
from fe_opt.forms.stretched_plate import POISSON, YOUNG, stretched_plate
from fe_opt.meshes.holes import quarter_plate

LIMIT = (2 / 3) ** 0.5 * 450
# For each load, values and tolerances. Those that depend on the plastic zone converge slowly.
COMPUTED = {
    400: {
        "uy_top": (0.19055, 1e-4),
        "ux_corner": (0.06632, 3e-4),
        "uy_top_integral": (18.341, 1e-4),
        "ux_hole": (0.0094, 0.04),
        "plastic_area": (175, 0.04),
    },
    450: {"uy_top": (0.2393, 4e-4), "ux_corner": (0.0645, 8e-4), "uy_top_integral": (21.94, 5e-4)},
}
SOURCE = "computed, Q2 on 4096 cells"
CASES = [{"load": 450.0}]


def build(refine: int = 0, load: float = 400.0) -> fo.Problem:
    domain = quarter_plate(refine=refine)
    u = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 2, (2,))), name="displacement")
    trial = elastic_stress(u, YOUNG, POISSON)
    stress, yielded = projected_stress(trial, LIMIT), has_yielded(trial, LIMIT)
    pde, quantities = stretched_plate(domain, u, stress, load)

    known = next((values for at, values in COMPUTED.items() if at == load), {})
    room = max(1, 5.0**-refine)
    return fo.Problem(
        pde,
        quantities={**quantities, "plastic_area": yielded * domain.dx(degree=8)},
        references={
            name: fo.Reference(value, rtol=min(room * tolerance, 0.1), source=SOURCE)
            for name, (value, tolerance) in known.items()
        },
        fields={"displacement": u, "stress_yy": stress[1, 1]},
    )
