"""The workloads through fe_opt's public API, with default options."""

import itertools
import time
import warnings

from mpi4py import MPI

import large_workloads as large
import numpy as np
import ufl
import waves
from dolfinx import fem
from dolfinx.mesh import Mesh
from job import Figures, Job
from measure import Work, measure, requested_job, whole
from ufl import div, dx, grad, inner
from workloads import ALPHA, HEAT_STEPS, LOADS, UPPER_BOUND, state, under_loads

import fe_opt as fo

_SAMPLES = 200


def work_done(counts: dict[str, int]) -> Figures:
    return {"solves": counts["linear_solves"], "iterations": counts["linear_iterations"]}


def evaluate(reduced: fo.ReducedFunctional, q: fem.Function, direction: fem.Function) -> Figures:
    """One value and gradient, with the time of each."""
    before, start = work_done(reduced.counts), time.perf_counter()
    value = reduced.value()
    solved = time.perf_counter()
    reduced.gradient()
    times = {"state_seconds": solved - start, "gradient_seconds": time.perf_counter() - solved}
    slope = reduced.derivative({q: direction})
    work = {key: count - before[key] for key, count in work_done(reduced.counts).items()}
    return {"value": value, "slope": slope, **times, **work}


def optimise(job: Job, mesh: Mesh) -> Figures:
    if job.name.startswith("cube"):
        s = large.cube(job, mesh)
        s.bcs = [fo.Dirichlet(s.u.function_space, 0.0)]
    else:
        s = state(job.name, mesh)
    bounds = {"lower": 0, "upper": UPPER_BOUND} if job.name.endswith("bounded") else {}
    control = fo.Control(s.q, inner="H1" if s.is_h1 else "L2", **bounds)
    reduced = fo.ReducedFunctional(s.cost, fo.PDE(s.residual, s.u, s.bcs), control)
    result = fo.minimize(reduced, progress=False)
    if not result.converged:
        raise RuntimeError(result.reason)
    return {"value": result.value, **work_done(result.counts)}


def heat(job: Job, mesh: Mesh) -> Work:
    s, t = state(job.name, mesh), fem.Constant(mesh, 0.0)
    F = fo.Dt(s.u) * ufl.TestFunction(s.u.function_space) * dx + s.residual
    times = np.linspace(0, 1, HEAT_STEPS + 1)
    pde = fo.TransientPDE(F, s.u, s.bcs, times=times, initial=0.0, time=t)
    J = fo.time_integral((s.u - t * s.target) ** 2 / 2 * dx) + ALPHA["heat"] / 2 * s.q**2 * dx
    reduced = fo.ReducedFunctional(J, pde, s.q)
    reduced.gradient()
    nudges = itertools.count()

    def value_and_gradient() -> Figures:
        s.q.x.array[:] = s.target.x.array * (1 + 1e-12 * next(nudges))  # so that it is new
        return evaluate(reduced, s.q, s.target)

    return value_and_gradient


def loads(job: Job, mesh: Mesh) -> Work:
    statement, values = under_loads(job.name, mesh)
    u, load = (fem.Function(values[0].function_space) for _ in range(2))
    s, cases = statement(u, load), fo.Scenarios({load: values}, across=ACROSS)
    reduced = fo.ReducedFunctional(cases.sum(s.cost), fo.PDE(s.residual, u, s.bcs), s.q)
    reduced.derivative({s.q: s.target})
    designs = itertools.count(1)

    def value_and_gradient() -> Figures:
        s.q.x.array[:] = s.target.x.array * next(designs) / 50
        before, value = reduced.counts["linear_solves"], reduced.value()
        slope = reduced.derivative({s.q: s.target})
        return {"value": value, "slope": slope, "solves": reduced.counts["linear_solves"] - before}

    return value_and_gradient


def cantilever(job: Job, mesh: Mesh) -> Figures:
    """Least compliance by SIMP, with a Helmholtz filter and MMA."""
    V, R = fem.functionspace(mesh, ("Lagrange", 1, (3,))), fem.functionspace(mesh, ("Lagrange", 1))
    u, rho, v, w = fem.Function(V), fem.Function(R), ufl.TestFunction(V), ufl.TestFunction(R)
    q = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    q.x.array[:] = rho.x.array[:] = large.VOLUME_FRACTION
    x, cells = ufl.SpatialCoordinate(mesh), dx(degree=2)
    load = -ufl.conditional(ufl.And(x[0] > 2 - 1e-9, x[2] < 0.125), 1, 0)
    tip, radius_squared = ufl.ds(degree=2), fem.Constant(mesh, (0.5 / job.n) ** 2)
    balance = (large.VOID + rho**3) * large.elasticity(u, v) * cells - load * v[2] * tip
    smoothing = (radius_squared * inner(grad(rho), grad(w)) + (rho - q) * w) * cells
    clamp = fo.Dirichlet(V, (0.0, 0.0, 0.0), on=lambda x: x[0] < 1e-9)
    pde = fo.PDE([balance, smoothing], [u, rho], [clamp])
    reduced = fo.ReducedFunctional(load * u[2] * tip, pde, fo.Control(q, lower=0, upper=1))
    volume = fo.Functional(q * dx) <= 2 * large.VOLUME_FRACTION
    with warnings.catch_warnings(action="ignore"):  # it is stopped early on purpose
        result = fo.minimize(
            reduced, method="mma", constraints=[volume], max_iterations=job.steps, progress=False
        )
    return {"value": result.value, "units": result.iterations, **work_done(result.counts)}


def flow(job: Job, mesh: Mesh) -> Figures:
    """Stokes flow in a box with one open side, or Navier–Stokes through a duct at Re 20."""
    V, Q = fem.functionspace(mesh, ("Lagrange", 2, (3,))), fem.functionspace(mesh, ("Lagrange", 1))
    u, p, v, w = fem.Function(V), fem.Function(Q), ufl.TestFunction(V), ufl.TestFunction(Q)
    q = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (3,))))
    q.interpolate(large.body_force)
    momentum = inner(grad(u), grad(v))
    if job.name == "stokes":
        walls = fo.Dirichlet(V, (0.0, 0.0, 0.0), on=large.off_the_outlet)
    else:
        momentum = fem.Constant(mesh, 1 / 20) * momentum + inner(grad(u) * u, v)
        _, y, z = ufl.SpatialCoordinate(mesh)
        inflow = ufl.as_vector([16 * y * (1 - y) * z * (1 - z), 0, 0])
        walls = fo.Dirichlet(V, inflow, on=_on_inlet_or_sides)
    pde = fo.PDE([(momentum - p * div(v) - inner(q, v)) * dx, -w * div(u) * dx], [u, p], [walls])
    reduced = fo.ReducedFunctional(inner(u, u) / 2 * dx, pde, q)
    return evaluate(reduced, q, large.probe(q.function_space))


def _on_inlet_or_sides(x: np.ndarray) -> np.ndarray:
    return (x[0] < 1e-9) | (np.abs(x[1:] - 0.5).max(axis=0) > 0.5 - 1e-9)


def convection(job: Job, mesh: Mesh) -> Figures:
    s = large.convection(mesh)
    V = s.u.function_space
    reduced = fo.ReducedFunctional(s.cost, fo.PDE(s.residual, s.u, [fo.Dirichlet(V, 0.0)]), s.q)
    return evaluate(reduced, s.q, large.probe(V))


def burgers(job: Job, mesh: Mesh) -> Work:
    s, times = large.burgers(mesh), large.TIME_STEP * np.arange(job.steps + 1)
    V = s.u.function_space
    F = inner(fo.Dt(s.u), ufl.TestFunction(V)) * dx + s.residual
    pde = fo.TransientPDE(F, s.u, [fo.Dirichlet(V, (0.0, 0.0))], times=times, initial=s.q)
    reduced, direction = (
        fo.ReducedFunctional(fo.at_time(s.cost, times[-1]), pde, s.q),
        large.probe(V),
    )
    reduced.gradient()
    s.q.x.array[:] *= large.NUDGE
    return lambda: evaluate(reduced, s.q, direction)


def waveform(job: Job, mesh: Mesh) -> Work:
    V, t, times = (
        fem.functionspace(mesh, ("Lagrange", 1)),
        fem.Constant(mesh, 0.0),
        waves.times(job),
    )
    u, v, m, direction = fem.Function(V), ufl.TestFunction(V), waves.model(V), waves.direction(V)
    F = m * fo.Dt(fo.Dt(u)) * v * dx(scheme="vertex") + inner(grad(u), grad(v)) * dx
    F -= fo.point_value(fo.TimeSeries(times, waves.wavelet(times), t) * v, waves.SHOT)
    pde = fo.TransientPDE(F, u, times=times, initial=0, time=t, scheme="central-difference")
    silence = np.zeros((job.steps, len(waves.RECEIVERS)))
    J = fo.point_misfit(u, waves.RECEIVERS, silence, times=times[1:])
    reduced = fo.ReducedFunctional(J, pde, m)
    reduced.gradient()

    def value_and_gradient() -> Figures:
        m.x.array[:] *= 1 + 1e-12  # so that it is new
        return evaluate(reduced, m, direction)

    return value_and_gradient


def tiny(job: Job, mesh: Mesh) -> Figures:
    """The time to build the inversion up to its first value, and that of each further value."""
    start = time.perf_counter()
    s = state("inversion", mesh)
    reduced = fo.ReducedFunctional(s.cost, fo.PDE(s.residual, s.u, s.bcs), s.q)
    reduced.value()
    build_seconds = time.perf_counter() - start
    samples = np.random.default_rng(0).normal(scale=0.3, size=(_SAMPLES, s.q.x.array.size))
    start = time.perf_counter()
    for sample in samples:
        s.q.x.array[:] = sample
        value = reduced.value()
    seconds = (time.perf_counter() - start) / _SAMPLES
    return {"value": value, "seconds": seconds, "build_seconds": build_seconds}


WORKLOADS = {
    **dict.fromkeys(("poisson", "bounded", "semilinear", "inversion", "drag"), whole(optimise)),
    **dict.fromkeys(("cube", "cube-bounded", "cube-semilinear"), whole(optimise)),
    **dict.fromkeys(("stokes", "navier-stokes"), whole(flow)),
    **dict.fromkeys(LOADS, loads),
    "heat": heat,
    "cantilever": whole(cantilever),
    "convection": whole(convection),
    "burgers": burgers,
    "waveform": waveform,
    "tiny": whole(tiny),
}

if __name__ == "__main__":
    WITHIN, ACROSS = fo.split_ranks(MPI.COMM_WORLD.size if requested_job().name in LOADS else 1)
    measure(WORKLOADS, WITHIN)
