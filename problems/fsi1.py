"""Steady flow round a cylinder with an elastic flag: Turek and Hron's FSI1.

Navier–Stokes and a St Venant–Kirchhoff solid are solved as one system, on a mesh that moves with
the flag. `drag` and `lift` come from the tested residual. After example 5.1.10 of DOpElib's manual.
"""

import fe_opt as fo
from fe_opt.forms.flag_flow import FSI1, flag_flow, over_body
from fe_opt.meshes.flag import flag_channel


def build(refine: int = 0) -> fo.Problem:
    domain = flag_channel(refine=refine)
    flow = flag_flow(domain)
    drag, lift = (over_body(component, domain) for component in flow.traction)
    tolerance = 0.01 * max(1, 4.0**-refine)
    return fo.Problem(
        flow.pde,
        quantities={**flow.quantities, "surface_drag": drag, "surface_lift": lift},
        references={
            name: fo.Reference(value, rtol=tolerance, source="Turek and Hron")
            for name, value in FSI1.items()
        },
    )
