"""Least drag on a cylinder in a channel, by suction through two slots just behind it.

    minimise drag + ½|q|²   subject to   (∇v)v − div σ = 0,   div v = 0   at Re = 20,
                                         σn = qᵢn on the slots at 0.2 < x < 0.3

The flow is case 2D-1 of Schäfer and Turek, and `drag` is the coefficient. The optimum changes with
the mesh, as strong jets pass through slots a few cells wide. After example 6.1.3 of DOpElib's
manual, which follows R. Becker, Mesh adaption for stationary flow control (2000).
"""

import ufl
from dolfinx import fem

import fe_opt as fo
from fe_opt.forms.cylinder_flow import cylinder_flow
from fe_opt.meshes.cylinder import cylinder_channel


def build(refine: int = 0, method: str = "auto") -> fo.Problem:
    domain = cylinder_channel(refine=refine, slots_at=0.2)
    q = fem.Constant(domain.mesh, [0.1, 0.1])
    flow = cylinder_flow(domain, suction={"top_slot": q[0], "bottom_slot": q[1]}, loads=[q])
    J = flow.on_surface["drag"] + 0.5 * ufl.dot(q, q)

    # The references are for the default mesh; on a finer one the optimum moves away from them.
    start, cost, control = (0.03, 0.15, 0.15) if refine else (0.012, 0.01, 0.03)
    references = {
        "initial_objective": fo.Reference(3.083, rtol=start, source="DOpElib, 640 cells"),
        "objective": fo.Reference(1.7006, rtol=cost, source="DOpElib, 640 cells"),
        "control": fo.Reference([1.1643, 1.1937], rtol=control, source="computed, 640 cells"),
    }
    return fo.Problem(
        fo.ReducedFunctional(J, flow.pde, q),
        method=method,
        quantities={"control": q, **flow.on_surface},
        references=references if refine >= 0 else {},
    )
