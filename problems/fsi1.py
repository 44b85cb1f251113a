"""Steady flow round a cylinder with an elastic flag: Turek and Hron's FSI1.

Navier–Stokes and a St Venant–Kirchhoff solid are solved as one system, on a mesh that moves with
the flag. `drag` and `lift` come from the tested residual. `adaptive` refines for
`displacement_y`. After example 5.1.10 of DOpElib's manual.
"""

import fe_opt as fo
from fe_opt.forms.flag_flow import FSI1, flag_flow, over_body
from fe_opt.meshes.flag import flag_channel

RTOL = {"displacement_x": 3e-3, "displacement_y": 0.01, "drag": 1e-3, "lift": 4e-3}
LONG_CASES = [{"adaptive": True}]


def build(
    refine: int = 0, adaptive: bool = False, tolerance: float = 1e-6
) -> fo.Problem | fo.AdaptiveProblem:
    if adaptive:
        first = flag_channel(refine=refine - 1)
        return fo.AdaptiveProblem(
            lambda d: state(d, dict.fromkeys(FSI1, 0.01)),
            first,
            goal="displacement_y",
            tolerance=tolerance,
        )
    rtol = RTOL if refine >= 0 else dict.fromkeys(FSI1, 0.01 * 4.0**-refine)
    return state(flag_channel(refine=refine), rtol)


def state(domain: fo.Domain, rtol: dict[str, float]) -> fo.Problem:
    flow = flag_flow(domain)
    drag, lift = (over_body(component, domain) for component in flow.traction)
    return fo.Problem(
        flow.pde,
        quantities={**flow.quantities, "surface_drag": drag, "surface_lift": lift},
        references={
            name: fo.Reference(value, rtol=rtol[name], source="Turek and Hron")
            for name, value in FSI1.items()
        },
    )
