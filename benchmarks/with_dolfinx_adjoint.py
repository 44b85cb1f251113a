"""The workloads in dolfinx-adjoint at its best.

That is with an outside Newton–CG in the control's norm, a factorised Riesz map, MUMPS with the
ordering that fe_opt uses, and factors reused wherever the matrix cannot change. On the
cube it has CG with one GAMG set-up, and for Burgers' equation GMRES with ILU.
"""

import itertools
from collections.abc import Callable
from typing import Any

from mpi4py import MPI  # noqa: F401

import dolfinx_adjoint as da
import large_workloads as large
import numpy as np
import pyadjoint
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from dolfinx.mesh import Mesh
from job import Figures, Job
from measure import Work, measure, whole
from petsc4py import PETSc
from workloads import (
    ALPHA,
    HEAT_STEPS,
    LOADS,
    RTOL,
    Statement,
    state,
    under_loads,
    zero_on_boundary,
)

_MUMPS = {"ksp_type": "preonly", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 2}
_CHOLESKY = _MUMPS | {"pc_type": "cholesky"}
_REUSED = _CHOLESKY | {"ksp_reuse_preconditioner": True}
_NEWTON = {"snes_rtol": 1e-10, "snes_atol": 1e-13, "snes_error_if_not_converged": True}
_KRYLOV = {"ksp_rtol": 1e-9, "ksp_error_if_not_converged": True}
_JACOBI = _KRYLOV | {"ksp_type": "cg", "pc_type": "jacobi"}
_GAMG = _JACOBI | {"pc_type": "gamg", "pc_gamg_threshold": 1e-6, "ksp_reuse_preconditioner": True}
_ILU = _KRYLOV | {"ksp_type": "gmres", "pc_type": "ilu", "ksp_rtol": 1e-10}
_LINEAR = {"poisson": _REUSED, "inversion": _CHOLESKY, "cube": _GAMG}


def solver_options(state_options: dict[str, Any], linear: dict[str, Any]) -> dict[str, Any]:
    return {
        "petsc_options": state_options,
        "adjoint_petsc_options": linear,
        "tlm_petsc_options": linear,
    }


def linear_problem(s: Statement, residual: ufl.Form, options: dict[str, Any]) -> Any:
    form = ufl.replace(residual, {s.u: ufl.TrialFunction(s.u.function_space)})
    return da.LinearProblem(*ufl.system(form), u=s.u, bcs=s.bcs, **solver_options(options, options))


def riesz_map(s: Statement, options: dict[str, Any]) -> Callable[[np.ndarray], np.ndarray]:
    a, b = ufl.TrialFunction(s.q.function_space), ufl.TestFunction(s.q.function_space)
    product = ufl.inner(a, b) + (ufl.inner(ufl.grad(a), ufl.grad(b)) if s.is_h1 else 0)
    matrix = assemble_matrix(fem.form(product * ufl.dx))
    matrix.assemble()
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setOptionsPrefix("riesz_")
    for option, value in options.items():
        PETSc.Options("riesz_")[option] = value
    ksp.setFromOptions()
    x, load = matrix.createVecs()

    def solve(dual: np.ndarray) -> np.ndarray:
        load.array_w[:] = dual
        ksp.solve(load, x)
        return x.array_r.copy()

    return solve


def optimise(job: Job, mesh: Mesh) -> Figures:
    pyadjoint.set_working_tape(pyadjoint.Tape())
    name = job.name
    s = large.cube(job, mesh, da.Function) if name == "cube" else state(name, mesh, da.Function)
    if name == "cube":
        s.bcs = zero_on_boundary(s.u.function_space)
    if name in _LINEAR:
        problem = linear_problem(s, s.residual, _LINEAR[name])
    else:
        linear = _MUMPS | {"pc_type": "lu"} if name == "drag" else _CHOLESKY
        options = solver_options(linear | _NEWTON, linear)
        problem = da.NonlinearProblem(s.residual, s.u, bcs=s.bcs, **options)
    problem.solve()
    value = da.assemble_scalar(s.cost)
    reduced = pyadjoint.ReducedFunctional(value, pyadjoint.Control(s.q))
    with pyadjoint.stop_annotating():
        riesz = riesz_map(s, _JACOBI if name == "cube" else _CHOLESKY)
        return {"value": newton_cg(reduced, float(value), s, riesz, name in ("poisson", "cube"))}


def newton_cg(
    reduced: Any,
    value: float,
    s: Statement,
    riesz: Callable[[np.ndarray], np.ndarray],
    is_quadratic: bool,
) -> float:
    q = np.zeros_like(s.q.x.array)

    def function(array: np.ndarray) -> Any:
        result = da.Function(s.q.function_space)
        result.x.array[:] = array
        return result

    first = None
    for _ in range(100):
        derivative = reduced.derivative().x.array.copy()
        residual, direction = -derivative, riesz(-derivative)
        size = residual @ direction
        first = first or size
        if size <= RTOL**2 * first:
            return value
        forcing = 0 if is_quadratic else min(0.03, (size / first) ** 0.25)
        target, step = max(forcing**2 * size, 0.8 * RTOL**2 * first), np.zeros_like(q)
        while size > target:
            action = reduced.hessian(function(direction)).x.array
            if (curvature := direction @ action) <= 0:
                step = step if step.any() else direction
                break
            step, residual = (
                step + size / curvature * direction,
                residual - size / curvature * action,
            )
            gradient, previous = riesz(residual), size
            size = residual @ gradient
            direction = gradient + size / previous * direction
        while not (
            trial := float(reduced(function(q + step)))
        ) <= value + 1e-4 * derivative @ step + 1e-14 * abs(value):
            step = step / 2
        q, value = q + step, trial
    raise RuntimeError("Newton–CG did not converge.")


def heat(job: Job, mesh: Mesh) -> Work:
    pyadjoint.set_working_tape(pyadjoint.Tape())
    s, k = state(job.name, mesh, da.Function), 1 / HEAT_STEPS
    V = s.u.function_space
    old, t = da.Function(V), da.Constant(mesh, 0.0)
    problem = linear_problem(
        s, (s.u - old) / k * ufl.TestFunction(V) * ufl.dx + s.residual, _REUSED
    )
    cost = da.assemble_scalar(ALPHA["heat"] / 2 * s.q**2 * ufl.dx)
    for step in range(1, HEAT_STEPS + 1):
        da.assign(step * k, t)
        problem.solve()
        da.assign(s.u, old)
        cost += da.assemble_scalar(k / 2 * (s.u - t * s.target) ** 2 * ufl.dx)
    reduced = pyadjoint.ReducedFunctional(cost, pyadjoint.Control(s.q))
    reduced.derivative()

    def value_and_gradient(keep: Any = problem) -> Figures:
        value = float(reduced(s.target))
        return {"value": value, "slope": reduced.derivative().x.array @ s.target.x.array}

    return value_and_gradient


def loads(job: Job, mesh: Mesh) -> Work:
    """It cannot know that the matrix is the same for all loads, but another for each design."""
    pyadjoint.set_working_tape(pyadjoint.Tape())
    statement, values = under_loads(job.name, mesh, da.Function)
    u, load, design = (da.Function(values[0].function_space) for _ in range(3))
    s, cost = statement(u, load), 0.0
    problem = linear_problem(s, s.residual, _CHOLESKY)
    for value in values:
        da.assign(value, load)
        problem.solve()
        cost += da.assemble_scalar(s.cost)
    reduced = pyadjoint.ReducedFunctional(cost, pyadjoint.Control(s.q))
    designs = itertools.count(1)

    def value_and_gradient(keep: Any = problem) -> Figures:
        design.x.array[:] = s.target.x.array * next(designs) / 50
        value = float(reduced(design))
        return {"value": value, "slope": reduced.derivative().x.array @ s.target.x.array}

    return value_and_gradient


def burgers(job: Job, mesh: Mesh) -> Work:
    pyadjoint.set_working_tape(pyadjoint.Tape())
    s = large.burgers(mesh, da.Function)
    V = s.u.function_space
    old, nudged, direction = da.Function(V), da.Function(V), large.probe(V)
    nudged.x.array[:] = large.NUDGE * s.q.x.array
    rate = ufl.inner(s.u - old, ufl.TestFunction(V)) / large.TIME_STEP * ufl.dx
    # The tolerances of the hand-tuned script.
    newton = _ILU | _NEWTON | {"ksp_rtol": 1e-4, "snes_atol": 1e-11}
    problem = da.NonlinearProblem(
        rate + s.residual,
        s.u,
        bcs=zero_on_boundary(V),
        jit_options=large.JIT_OPTIONS,
        **solver_options(newton, _ILU),
    )
    da.assign(s.q, s.u)
    for _ in range(job.steps):
        da.assign(s.u, old)
        problem.solve()
    reduced = pyadjoint.ReducedFunctional(da.assemble_scalar(s.cost), pyadjoint.Control(s.q))
    reduced.derivative()

    def value_and_gradient(keep: Any = problem) -> Figures:
        value = float(reduced(nudged))
        return {"value": value, "slope": reduced.derivative().x.array @ direction.x.array}

    return value_and_gradient


WORKLOADS = {
    **dict.fromkeys((*_LINEAR, "semilinear", "drag"), whole(optimise)),
    **dict.fromkeys(LOADS, loads),
    "heat": heat,
    "burgers": burgers,
}

if __name__ == "__main__":
    measure(WORKLOADS)
