"""Diffusion in discontinuous spaces."""

import ufl
from ufl import avg, dot, grad, jump
from ufl.core.expr import Expr

from fe_opt.forms.diffusion import diffusion


def sipg(u: Expr, v: Expr, degree: int, penalty: Expr | float = 10.0) -> ufl.Form:
    """The symmetric interior penalty form of −Δu, for a scalar u of polynomial `degree` p.

        Σ_K (∇u, ∇v) + Σ_F ∫ δ[u]·[v] − {∇u}·[v] − [u]·{∇v},   δ = penalty · p²/h

    F runs over the interior facets, and h is the shortest edge of the two cells at F. The boundary
    is left natural: add the flux there, as for continuous elements.
    """
    mesh = ufl.domain.extract_unique_domain(v)
    n, edge = ufl.FacetNormal(mesh), ufl.MinCellEdgeLength(mesh)
    delta = penalty * degree**2 / ufl.min_value(edge("+"), edge("-"))
    consistency = dot(avg(grad(u)), jump(v, n)) + dot(jump(u, n), avg(grad(v)))
    return diffusion(u, v) + (delta * jump(u) * jump(v) - consistency) * ufl.dS
