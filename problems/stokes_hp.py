"""Poiseuille flow with a degree that varies: Q2/Q1 where x < 0, and Q3/Q2 elsewhere.

The equations are those of `stokes_channel`. Both fields stay continuous across x = 0, where their
traces have the lower degree. After example 5.1.3 of DOpElib's manual.
"""

import numpy as np

import fe_opt as fo
from fe_opt.forms.flow import taylor_hood
from fe_opt.forms.poiseuille import EXACT, poiseuille
from fe_opt.meshes.rectangles import channel


def build(refine: int = 0) -> fo.Problem:
    domain = channel(8, refine=refine)
    V, P = taylor_hood(domain.mesh, degree=3)
    degrees = [
        fo.VariableDegree(V, lambda x: np.where(x[0] < 0, 2, 3)),
        fo.VariableDegree(P, lambda x: np.where(x[0] < 0, 1, 2)),
    ]
    pde, quantities = poiseuille(domain, V, P, degrees)

    def nodes(left: int, right: int) -> float:
        across, up = 24 * 2.0**refine, 16 * 2.0**refine
        return (left * across + 1) * (left * up + 1) + right * across * (right * up + 1)

    count = fo.Reference(2 * nodes(2, 3) + nodes(1, 2), source="counted")
    return fo.Problem(
        pde,
        quantities={**quantities, "unknowns": lambda _: pde.unknowns},
        references={**EXACT, "unknowns": count},
    )
