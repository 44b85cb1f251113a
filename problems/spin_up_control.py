"""Heat a plate to a steady state, so that it has a wanted temperature after cooling for a while.

    minimise ½‖u(1) − φ‖² + ½α‖q‖²   subject to   −kΔu₀ = q,   ∂ₜu − kΔu = 0,   u(0) = u₀

Both stages are on the unit square, cold at its boundary, with k = 0.05 and φ = sin πx sin πy. With
λ = 2π²k and g = e^−λ / λ, the optimum is q = gφ / (g² + α), at the cost α / 8(g² + α).
"""

import math

import ufl
from dolfinx import fem
from ufl import dx, pi, sin

import fe_opt as fo
from fe_opt.forms.diffusion import diffusion
from fe_opt.forms.norms import l2_norm, squared_l2_norm
from fe_opt.forms.stepping import Store, coarseness, even_times
from fe_opt.meshes.box import unit_box

CONDUCTIVITY = 0.05


def build(
    refine: int = 0,
    steps: int = 20,
    alpha: float = 0.01,
    store: Store = "memory",
    method: str = "auto",
) -> fo.Problem:
    if not alpha > 0:
        raise fo.ProblemError(f"alpha must be positive, not {alpha}.")
    mesh = unit_box(2, 8, refine=refine).mesh
    V = fem.functionspace(mesh, ("Lagrange", 2))
    steady, u, q = (fem.Function(V, name=name) for name in ("steady", "state", "control"))
    v, cold, (x, y) = ufl.TestFunction(V), [fo.Dirichlet(V, 0.0)], ufl.SpatialCoordinate(mesh)
    mode = sin(pi * x) * sin(pi * y)

    spin_up = fo.PDE(diffusion(steady, v, CONDUCTIVITY) - q * v * dx, steady, cold)
    cooling = fo.TransientPDE(
        fo.Dt(u) * v * dx + diffusion(u, v, CONDUCTIVITY),
        u,
        cold,
        times=even_times(steps),
        initial=steady,
        scheme="crank-nicolson",
        store=store,
    )
    J = fo.at_time(squared_l2_norm(u - mode), 1) / 2 + alpha / 2 * squared_l2_norm(q)

    rate = 2 * math.pi**2 * CONDUCTIVITY
    gain = math.exp(-rate) / rate
    amplitude, room = gain / (gain**2 + alpha), 1e-3 * coarseness(refine, steps, 20) ** 2
    return fo.Problem(
        fo.ReducedFunctional(J, [spin_up, cooling], q),
        method=method,
        series={"centre_value": fo.point_value(u, (0.5, 0.5))},
        quantities={"control_l2_error": l2_norm(q - amplitude * mode)},
        references={
            "objective": fo.Reference(alpha / 8 / (gain**2 + alpha), rtol=room, source="exact"),
            "control_l2_error": fo.Reference(0.0, atol=room * amplitude / 2, source="exact"),
        },
    )
