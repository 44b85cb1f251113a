"""A steel plate with a hole under tension, in linear elasticity.

    −div σ(u) = 0,   σn = (0, 450) on the top,   with symmetry on the bottom and on the right

The benchmark is from E. Stein (ed.), Error-controlled Adaptive Finite Elements in Solid Mechanics
(2003). After example 5.1.7 of DOpElib's manual.
"""

from dolfinx import fem

import fe_opt as fo
from fe_opt.forms.elasticity import elastic_stress
from fe_opt.forms.stretched_plate import POISSON, YOUNG, stretched_plate
from fe_opt.meshes.holes import quarter_plate

PUBLISHED = {
    "ux_hole": 0.021290,
    "uy_top": 0.20951,
    "ux_corner": 0.076758,
    "uy_top_integral": 20.40344,
}


def build(refine: int = 0, degree: int = 3) -> fo.Problem:
    if degree < 1:
        raise fo.ProblemError(f"degree must be positive, not {degree}.")
    domain = quarter_plate(refine=refine)
    u = fem.Function(
        fem.functionspace(domain.mesh, ("Lagrange", degree, (2,))), name="displacement"
    )
    stress = elastic_stress(u, YOUNG, POISSON)
    pde, quantities = stretched_plate(domain, u, stress, 450.0)

    tolerance, of_stress = (1e-4, 4e-4) if degree > 2 and refine >= 0 else (1e-3, 0.01)
    references = {k: fo.Reference(v, rtol=tolerance, source="Stein") for k, v in PUBLISHED.items()}
    references["stress_yy"] = fo.Reference(1388.732343, rtol=of_stress, source="Stein")
    return fo.Problem(
        pde,
        quantities=quantities,
        references=references,
        fields={"displacement": u, "stress_yy": stress[1, 1]},
    )
