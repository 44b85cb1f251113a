"""The workloads through fe_opt's public API, with default options."""

import itertools
import sys
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from workloads import ALPHA, HEAT_STEPS, LOADS, UPPER_BOUND, measure, state, under_loads

import fe_opt as fo


def optimise(name: str, mesh: Mesh) -> dict[str, float]:
    s = state(name, mesh)
    bounds = {"lower": 0, "upper": UPPER_BOUND} if name == "bounded" else {}
    control = fo.Control(s.q, inner="H1" if s.is_h1 else "L2", **bounds)
    reduced = fo.ReducedFunctional(s.cost, fo.PDE(s.residual, s.u, s.bcs), control)
    result = fo.minimize(reduced, progress=False)
    return {"value": result.value, "solves": result.counts["linear_solves"]}


def heat(mesh: Mesh) -> Callable[[], dict[str, float]]:
    s, t = state("heat", mesh), fem.Constant(mesh, 0.0)
    F = fo.Dt(s.u) * ufl.TestFunction(s.u.function_space) * ufl.dx + s.residual
    times = np.linspace(0, 1, HEAT_STEPS + 1)
    pde = fo.TransientPDE(F, s.u, s.bcs, times=times, initial=0.0, time=t)
    J = (
        fo.time_integral((s.u - t * s.target) ** 2 / 2 * ufl.dx)
        + ALPHA["heat"] / 2 * s.q**2 * ufl.dx
    )
    reduced = fo.ReducedFunctional(J, pde, s.q)
    reduced.gradient()
    nudges = itertools.count()

    def value_and_gradient() -> dict[str, float]:
        s.q.x.array[:] = s.target.x.array * (1 + 1e-12 * next(nudges))  # so that it is new
        before, value = reduced.counts["linear_solves"], reduced.value()
        reduced.gradient()
        slope = reduced.derivative({s.q: s.target})
        return {"value": value, "slope": slope, "solves": reduced.counts["linear_solves"] - before}

    return value_and_gradient


def loads(name: str, mesh: Mesh) -> Callable[[], dict[str, float]]:
    statement, values = under_loads(name, mesh)
    u, load = (fem.Function(values[0].function_space) for _ in range(2))
    s, cases = statement(u, load), fo.Scenarios({load: values}, across=ACROSS)
    reduced = fo.ReducedFunctional(cases.sum(s.cost), fo.PDE(s.residual, u, s.bcs), s.q)
    reduced.derivative({s.q: s.target})
    designs = itertools.count(1)

    def value_and_gradient() -> dict[str, float]:
        s.q.x.array[:] = s.target.x.array * next(designs) / 50
        before, value = reduced.counts["linear_solves"], reduced.value()
        slope = reduced.derivative({s.q: s.target})
        return {"value": value, "slope": slope, "solves": reduced.counts["linear_solves"] - before}

    return value_and_gradient


def prepare(name: str, mesh: Mesh) -> Callable[[], dict[str, float]]:
    if name in LOADS:
        return loads(name, mesh)
    return heat(mesh) if name == "heat" else lambda: optimise(name, mesh)


if __name__ == "__main__":
    WITHIN, ACROSS = fo.split_ranks(MPI.COMM_WORLD.size if sys.argv[1] in LOADS else 1)
    measure(prepare, WITHIN)
