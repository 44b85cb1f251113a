"""The 2D problems, in UFL and DOLFINx alone, so that every contender solves the same.

All start from q = 0, and stop when the norm of the gradient has fallen by `RTOL`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from grids import in_obstacle
from ufl import div, dot, dx, grad, inner

RTOL = 1e-6
ALPHA = {"poisson": 1e-6, "bounded": 1e-6, "semilinear": 1e-5, "heat": 1e-4}
UPPER_BOUND = 60.0
HEAT_STEPS = 100
#: How many loads each of these workloads has. Their time is that of one value and gradient.
LOADS = {"load": 1, "loads": 16, "nonlinear-loads": 16}


@dataclass
class Statement:
    """Minimise `cost` subject to `residual` = 0, in the L² or the H¹ norm of q."""

    u: fem.Function
    q: fem.Function
    residual: ufl.Form
    cost: ufl.Form
    bcs: list[fem.DirichletBC]
    is_h1: bool = False
    target: fem.Function | None = None


def boundary_dofs(V: fem.FunctionSpace) -> np.ndarray:
    topology = V.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    return fem.locate_dofs_topological(V, topology.dim - 1, mesh.exterior_facet_indices(topology))


def zero_on_boundary(V: fem.FunctionSpace) -> list[fem.DirichletBC]:
    return [fem.dirichletbc(np.zeros(V.value_shape), boundary_dofs(V), V)]


def state(name: str, grid: mesh.Mesh, function: Callable[..., Any] = fem.Function) -> Statement:
    """A steady workload; for "heat", its steady part. `function` makes a Function of a space."""
    if name == "drag":
        return _drag(grid, function)
    V = fem.functionspace(grid, ("Lagrange", 1))
    u, q, d, v = function(V), function(V), function(V), ufl.TestFunction(V)
    d.interpolate(planar_target)
    bcs = zero_on_boundary(V)
    if name == "inversion":
        residual = (ufl.exp(q) * inner(grad(u), grad(v)) - 20 * v) * dx(degree=2)
        cost = ((u - d) ** 2 + 1e-3 * (q**2 + grad(q) ** 2)) / 2 * dx
        return Statement(u, q, residual, cost, bcs, is_h1=True)
    reaction = 10 * u**3 if name == "semilinear" else 0
    residual = (inner(grad(u), grad(v)) + (reaction - q) * v) * dx
    return Statement(u, q, residual, ((u - d) ** 2 + ALPHA[name] * q**2) / 2 * dx, bcs, target=d)


def under_loads(
    name: str, grid: mesh.Mesh, function: Callable[..., Any] = fem.Function
) -> tuple[Callable[[Any, Any], Statement], list[fem.Function]]:
    """What gives the statement of a state and a load, for a coefficient control; and the loads."""
    s = state("inversion", grid, function)
    V, d = s.u.function_space, function(s.u.function_space)
    d.interpolate(planar_target)
    loads, v = [function(V) for _ in range(LOADS[name])], ufl.TestFunction(V)
    for index, load in enumerate(loads):
        load.interpolate(lambda x, i=index: 20 + 10 * np.sin((i + 1) * x[0] + (i % 4) * x[1]))

    def statement(u: Any, load: Any) -> Statement:
        reaction = 10 * u**3 if name == "nonlinear-loads" else 0
        residual = (ufl.exp(s.q) * inner(grad(u), grad(v)) + (reaction - load) * v) * dx(degree=2)
        return Statement(u, s.q, residual, (u - d) ** 2 / 2 * dx, s.bcs, target=d)

    return statement, loads


def planar_target(x: np.ndarray) -> np.ndarray:
    bump = 4 * x[0] * (1 - x[0]) * x[1] * (1 - x[1])
    return bump * np.exp(3 * x[0]) * (1 + np.sin(6 * np.pi * x[1]) / 2)


def _drag(grid: mesh.Mesh, function: Callable[..., Any]) -> Statement:
    """The drag on the obstacle, in its volume form, is lowered by a body force."""
    parts = [basix.ufl.element("P", "triangle", k, shape=s) for k, s in ((2, (2,)), (1, ()))]
    W = fem.functionspace(grid, basix.ufl.mixed_element(parts))
    V = W.sub(0).collapse()[0]
    w, q = function(W), function(fem.functionspace(grid, ("Lagrange", 1, (2,))))
    (u, p), (v, r) = ufl.split(w), ufl.TestFunctions(W)
    inflow, cutoff = function(V), function(V)
    inflow.interpolate(lambda x: [4 * x[1] * (1 - x[1]) * (x[0] < 1e-9), 0 * x[0]])
    cutoff.interpolate(lambda x: [1.0 * in_obstacle(x), 0 * x[0]])
    facets = mesh.locate_entities_boundary(
        grid, 1, lambda x: (x[0] < 3 - 1e-9) | (np.abs(x[1] - 0.5) > 0.5 - 1e-9)
    )
    walls = fem.locate_dofs_topological((W.sub(0), V), 1, facets)

    def momentum(test: Any) -> Any:
        return 0.01 * inner(grad(u), grad(test)) + dot(grad(u) * u - q, test) - p * div(test)

    residual, cost = (momentum(v) - div(u) * r) * dx, (q**2 - momentum(cutoff)) * dx
    return Statement(w, q, residual, cost, [fem.dirichletbc(inflow, walls, W.sub(0))])
