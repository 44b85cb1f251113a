"""Drag near zero on a cylinder in a channel, by suction through two slots just ahead of it.

    minimise ½ drag² + ½|q|²   subject to   (∇v)v − div σ = 0,   div v = 0   at Re = 20,
                                            σn = qᵢn on the slots at 0.1 < x < 0.2

The flow is that of `drag_control`. The cost is the square of an integral, so its Hessian has a term
of rank one that no form expresses. After example 6.1.10 of DOpElib's manual.
"""

import ufl
from dolfinx import fem

import fe_opt as fo
from fe_opt.forms.cylinder_flow import cylinder_flow
from fe_opt.meshes.cylinder import cylinder_channel


def build(refine: int = 0, method: str = "auto") -> fo.Problem:
    domain = cylinder_channel(refine=refine, slots_at=0.1)
    q = fem.Constant(domain.mesh, [0.1, 0.1])
    flow = cylinder_flow(domain, suction={"top_slot": q[0], "bottom_slot": q[1]}, loads=[q])
    J = 0.5 * flow.on_surface["drag"] ** 2 + 0.5 * ufl.dot(q, q)

    computed = "computed, 640 cells"
    # The references are for the default mesh; on a finer one the optimum moves away from them.
    force, cost, control = (0.1, 0.1, 0.05) if refine else (0.02, 0.005, 0.003)
    references = {
        "initial_objective": fo.Reference(1.11639, rtol=force, source=computed),
        "objective": fo.Reference(0.131537, rtol=cost, source=computed),
        "drag": fo.Reference(0.115414, rtol=force, source="DOpElib, 640 cells"),
        "control": fo.Reference([0.3464, 0.3602], rtol=control, source=computed),
    }
    return fo.Problem(
        fo.ReducedFunctional(J, flow.pde, q),
        method=method,
        quantities={"control": q, **flow.on_surface},
        references=references if refine >= 0 else {},
    )
