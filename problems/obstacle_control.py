"""The pressure on a membrane and the depth of the table that it lies on, from two measurements.

    −Δu + p ≥ 0   and   u ≥ −d   in the unit disc, one of them with equality;   u = 0 on the rim

The membrane lies on a disc of radius a, with d = p(1 − a² + 2a² ln a)/4. It then encloses the
volume πp(1 − a²)²/8, and the table bears πa²p. The controls p and d are fitted to these numbers.
"""

import math

import ufl
from dolfinx import fem

import fe_opt as fo
from fe_opt.forms.diffusion import diffusion
from fe_opt.meshes.discs import unit_disc

PRESSURE = 4.0


def build(refine: int = 0, radius: float = 0.5, method: str = "auto") -> fo.Problem:
    if not 0.2 <= radius <= 0.7:
        raise fo.ProblemError("The radius of contact must be between 0.2 and 0.7.")
    domain = unit_disc(refine=refine)
    V, dx = fem.functionspace(domain.mesh, ("Lagrange", 2)), domain.dx()
    u, v = fem.Function(V, name="deflection"), ufl.TestFunction(V)
    pressure, depth = fem.Constant(domain.mesh, 2.0), fem.Constant(domain.mesh, 0.1)
    pde = fo.PDE(diffusion(u, v) + pressure * v * dx, u, [fo.Dirichlet(V, 0.0)], lower=-depth)

    volume = fo.Functional(-u * dx)
    force = fo.Functional(pressure * dx) - fo.reaction(pde, V)  # what the rim does not bear
    share = radius**2
    true_depth = PRESSURE * (1 - share + share * math.log(share)) / 4
    true_volume, true_force = math.pi * PRESSURE * (1 - share) ** 2 / 8, math.pi * PRESSURE * share
    J = ((volume / true_volume - 1) ** 2 + (force / true_force - 1) ** 2) / 2

    rtol = 1e-3 * max(1, 4.0**-refine)
    return fo.Problem(
        fo.ReducedFunctional(J, pde, [fo.Control(each, lower=0.01) for each in (pressure, depth)]),
        method=method,
        quantities={"pressure": pressure, "depth": depth, "contact_force": force},
        references={
            "pressure": fo.Reference(PRESSURE, rtol=rtol, source="exact"),
            "depth": fo.Reference(true_depth, rtol=rtol, source="exact"),
        },
    )
