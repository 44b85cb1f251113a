"""Poiseuille flow from the Stokes equations, which Taylor–Hood elements find exactly.

    −div ε(v) + ∇p = 0,   div v = 0   in (−6,6) × (0,2),   ½∂ₙv − pn = 0 at the outlet

The solution is v = (y(2 − y), 0), p = 6 − x. After example 5.1.1 of DOpElib's manual.
"""

import fe_opt as fo
from fe_opt.forms.flow import taylor_hood
from fe_opt.forms.poiseuille import EXACT, poiseuille
from fe_opt.meshes.rectangles import channel


def build(refine: int = 0) -> fo.Problem:
    domain = channel(8, refine=refine)
    pde, quantities = poiseuille(domain, *taylor_hood(domain.mesh))
    return fo.Problem(pde, quantities=quantities, references=EXACT)
