"""Quadratic elements on a disc, with straight and with curved edges.

    −Δu = −4 in the unit disc,   u = 1 on its boundary,   so that u = x² + y²

Only the geometry causes an error. After example 5.1.11 of DOpElib's manual.
"""

import math
from typing import Literal

import ufl
from dolfinx import fem

import fe_opt as fo
from fe_opt.forms.diffusion import diffusion
from fe_opt.forms.norms import l2_norm
from fe_opt.meshes.discs import unit_disc

CASES = [{"geometry_degree": 1}]


def build(refine: int = 0, geometry_degree: Literal[1, 2] = 2) -> fo.Problem:
    domain = unit_disc(refine=refine, order=geometry_degree)
    V = fem.functionspace(domain.mesh, ("Lagrange", 2))
    u, v = fem.Function(V, name="solution"), ufl.TestFunction(V)
    pde = fo.PDE(diffusion(u, v) + 4 * v * ufl.dx, u, [fo.Dirichlet(V, 1.0)])

    x, half_rim = ufl.SpatialCoordinate(domain.mesh), fo.Functional(0.5 * domain.ds(degree=10))
    edges = 32 * 2.0**refine
    if geometry_degree == 1:
        length = fo.Reference(edges * math.sin(math.pi / edges), rtol=1e-10, source="a polygon")
        orders = dict.fromkeys(("l2_error", "pi_error"), fo.Reference(2, atol=0.3, source="theory"))
    else:
        arc = (2 * math.pi / edges) ** 4 / 960
        length = fo.Reference(math.pi * (1 - arc), rtol=0.1 * arc, source="parabolic arcs")
        orders = {
            "l2_error": fo.Reference(above=3, source="theory"),
            "pi_error": fo.Reference(4, atol=0.3, source="theory"),
        }
    return fo.Problem(
        pde,
        quantities={
            "l2_error": l2_norm(u - ufl.dot(x, x)),
            "pi_approximation": half_rim,
            "pi_error": abs(half_rim - math.pi),
        },
        references={"pi_approximation": length},
        orders=orders,
    )
