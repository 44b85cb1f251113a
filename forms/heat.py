"""The heat equation, and its known solutions on the square (0,π)²."""

from typing import Any

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

import fe_opt as fo
from fe_opt.forms.diffusion import diffusion

CENTRE = (ufl.pi / 2, ufl.pi / 2)


def heat(
    u: Expr,
    v: Expr,
    source: Expr | float = 0,
    conductivity: Expr | float = 1,
    dx: ufl.Measure = ufl.dx,
) -> ufl.Form:
    """(∂ₜu, v) + (κ∇u, ∇v) − (f, v), the residual of ∂ₜu − ∇·(κ∇u) = f."""
    return ufl.inner(fo.Dt(u) - source, v) * dx + diffusion(u, v, conductivity, dx)


def sine_mode(mesh: Mesh) -> Expr:
    """s = sin x sin y. It vanishes on the sides of the square, and −Δs = 2s."""
    x, y = ufl.SpatialCoordinate(mesh)
    return ufl.sin(x) * ufl.sin(y)


def semilinear_heat(u: fem.Function, **stepping: object) -> tuple[fo.TransientPDE, Expr]:
    """∂ₜu − Δu + u² = f with u = 0 on the sides, and its solution exp(t − t²) s for u(0) = s.

    The keywords are those of `TransientPDE`, except `time`. Collective.
    """
    V = u.function_space
    t = fem.Constant(V.mesh, 0.0)
    pulse = ufl.exp(t - t**2) * sine_mode(V.mesh)
    f = (3 - 2 * t) * pulse + pulse**2
    F = heat(u, ufl.TestFunction(V), f - u**2)
    keywords: dict[str, Any] = stepping
    return fo.TransientPDE(F, u, [fo.Dirichlet(V, 0.0)], time=t, **keywords), pulse
