"""Least drag on the cylinder and flag of `fsi1`, by suction through two slots beside the tip.

    variant L:  minimise ∫t + 0.005|q − 14|²,     variant S:  minimise ½∫t² + 0.005|q − 14|²

t is the traction along x, and σn = qᵢn on the slots at 0.5 < x < 0.6. The corners of the flag make
∫t² sensitive to the mesh. After example 6.1.9 of DOpElib's manual.
"""

from typing import Literal

from dolfinx import fem

import fe_opt as fo
from fe_opt.forms.flag_flow import flag_flow, over_body
from fe_opt.meshes.flag import flag_channel

LONG_CASES = [{"variant": "S"}]


def build(refine: int = 0, variant: Literal["L", "S"] = "L", method: str = "auto") -> fo.Problem:
    domain = flag_channel(refine=refine)
    q = fem.Constant(domain.mesh, [1.0, 1.0])
    flow = flag_flow(domain, suction={"bottom_slot": q[0], "top_slot": q[1]}, loads=[q])
    penalty = 0.005 * ((q[0] - 14) ** 2 + (q[1] - 14) ** 2)

    if variant == "L":
        J = flow.quantities["drag"] + penalty
        force, control = (0.008, 0.02) if refine in (-1, 0) else (0.02, 0.05)
        expected = {"objective": (12.2720, force), "drag": (12.258, force)}
        references = {"control": fo.Reference([15.13, 15.25], rtol=control, source="computed")}
    else:
        J = fo.Functional(over_body(flow.traction[0] ** 2 / 2, domain)) + penalty
        expected, references = {"objective": (349.56, 0.05)}, {}
    references |= {k: fo.Reference(v, rtol=r, source="computed") for k, (v, r) in expected.items()}
    return fo.Problem(
        fo.ReducedFunctional(J, flow.pde, q),
        method=method,
        quantities={"control": q, **flow.quantities},
        references=references,
    )
