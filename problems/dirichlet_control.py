"""Five numbers that set the Dirichlet data of two Poisson equations, one of them nonlinearly.

    minimise ½‖u − u_d‖² + 5|q|²   subject to   −Δu = (20π² sin πx sin πy, 1) in (0,1)²,
                                                u₁ = q₀, q₁, q₂, q₃ on the four sides,
                                                u₂ = q₄³ on the whole boundary

with u_d = (x sin πx sin πy, x). After example 6.1.4 of DOpElib's manual.
"""

import ufl
from dolfinx import fem
from ufl import dot, dx, pi, sin

import fe_opt as fo
from fe_opt.forms.diffusion import diffusion
from fe_opt.forms.norms import squared_l2_norm
from fe_opt.meshes.box import SIDES, unit_box


def build(refine: int = 0, method: str = "auto") -> fo.Problem:
    domain = unit_box(2, 32, refine=refine)
    V = fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
    u, v = fem.Function(V, name="state"), ufl.TestFunction(V)
    q = fem.Constant(domain.mesh, [0.0, 0.0, 0.0, 0.0, 1.0])

    x, y = ufl.SpatialCoordinate(domain.mesh)
    bump = sin(pi * x) * sin(pi * y)
    f, u_d = ufl.as_vector([20 * pi**2 * bump, 1]), ufl.as_vector([x * bump, x])

    # The later condition wins, so the corners belong to the bottom and the top.
    bcs = [fo.Dirichlet(V.sub(0), q[i], on=domain.boundary(SIDES[i])) for i in range(4)]
    bcs.append(fo.Dirichlet(V.sub(1), q[4] ** 3))
    pde = fo.PDE(diffusion(u, v) - dot(f, v) * dx, u, bcs)
    J = 0.5 * fo.Functional(squared_l2_norm(u - u_d)) + 5 * dot(q, q)

    room, series = max(1, 4.0**-refine), "Fourier series"
    optimum = [-0.095440, -0.092375, -0.093907, -0.093907, 0]
    return fo.Problem(
        fo.ReducedFunctional(J, pde, q),
        method=method,
        quantities={"control": q},
        references={
            "initial_objective": fo.Reference(16.47042, rtol=3e-3 * room, source=series),
            "objective": fo.Reference(11.25447, rtol=3e-3 * room, source=series),
            "control": fo.Reference(optimum, rtol=1e-2 * room, atol=1e-5, source=series),
        },
    )
