"""What the contenders share of the 3D workloads and of Burgers' equation.

Each states the boundary conditions in its own way, as that is part of its time.
"""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from job import Job
from ufl import div, dot, dx, grad, inner
from workloads import Statement, planar_target

TIME_STEP = 0.01
#: Burgers' equation is timed at this multiple of the velocity at which it was first evaluated.
NUDGE = 1.01
#: The cantilever's share of material, and the stiffness of its void.
VOLUME_FRACTION, VOID = 0.2, 1e-6
#: The rivals too compile for this processor.
JIT_OPTIONS = {"cffi_extra_compile_args": ["-O3", "-march=native", "-fno-math-errno"]}


def cube(job: Job, grid: Mesh, function: Callable[..., Any] = fem.Function) -> Statement:
    """Poisson control, with u = 0 on the boundary."""
    V = fem.functionspace(grid, ("Lagrange", 1))
    u, q, d, v = function(V), function(V), function(V), ufl.TestFunction(V)
    d.interpolate(lambda x: planar_target(x) * 4 * x[2] * (1 - x[2]))
    reaction = 10 * u**3 if job.name == "cube-semilinear" else 0
    residual = (inner(grad(u), grad(v)) + (reaction - q) * v) * dx
    cost = ((u - d) ** 2 + fem.Constant(grid, job.alpha) * q**2) / 2 * dx
    return Statement(u, q, residual, cost, [], target=d)


def convection(grid: Mesh) -> Statement:
    """Convection and diffusion of a unit source, with u = 0 on the boundary."""
    V = fem.functionspace(grid, ("Lagrange", 1))
    u, q, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    q.x.array[:] = 1
    wind = ufl.as_vector([1, 0.5, 0.25])
    residual = (0.05 * inner(grad(u), grad(v)) + (dot(wind, grad(u)) - q) * v) * dx
    return Statement(u, q, residual, (u - 1) ** 2 / 2 * dx, [])


def burgers(grid: Mesh, function: Callable[..., Any] = fem.Function) -> Statement:
    """The steady terms, with u = 0 on the boundary. It starts at q, and the cost is at the end."""
    V = fem.functionspace(grid, ("Lagrange", 2, (2,)))
    u, q, v = function(V), function(V), ufl.TestFunction(V)
    q.interpolate(lambda x: np.sin([np.pi * x[0], 2 * np.pi * x[0]]) * np.sin(np.pi * x[1]))
    residual = (inner(grad(u) * u, v) + 0.01 * inner(grad(u), grad(v))) * dx
    return Statement(u, q, residual, inner(u, u) * dx, [])


def elasticity(u: Any, v: Any) -> Any:
    """The integrand of the stiffness, for E = 1 and ν = 0.3."""
    return 2 * 0.3846 * inner(ufl.sym(grad(u)), ufl.sym(grad(v))) + 0.5769 * div(u) * div(v)


def body_force(x: np.ndarray) -> np.ndarray:
    """The control of the flows."""
    return np.array([x[1], 0 * x[0], x[0] * x[1]])


def off_the_outlet(x: np.ndarray) -> np.ndarray:
    return x[0] < 1 - 1e-9


def probe(space: fem.FunctionSpace) -> fem.Function:
    """The direction in which slopes are compared."""
    direction = fem.Function(space)
    direction.interpolate(lambda x: 1 + np.roll(x, 1, axis=0)[: space.value_size] + x[0] * x[1])
    return direction
