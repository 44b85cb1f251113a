"""The workloads in dolfinx-adjoint at its best.

That is with an outside Newton–CG in the control's norm, a factorised Riesz map, MUMPS with the
ordering that fe_opt uses, and factors reused wherever the matrix cannot change.
"""

import itertools
from collections.abc import Callable
from typing import Any

from mpi4py import MPI  # noqa: F401

import dolfinx_adjoint as da
import numpy as np
import pyadjoint
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from dolfinx.mesh import Mesh
from petsc4py import PETSc
from workloads import ALPHA, HEAT_STEPS, LOADS, RTOL, Statement, measure, state, under_loads

_MUMPS = {"ksp_type": "preonly", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 2}
_CHOLESKY = _MUMPS | {"pc_type": "cholesky"}
_REUSED = _CHOLESKY | {"ksp_reuse_preconditioner": True}
_NEWTON = {"snes_rtol": 1e-10, "snes_atol": 1e-13, "snes_error_if_not_converged": True}


def solver_options(state_options: dict[str, Any], linear: dict[str, Any]) -> dict[str, Any]:
    return {
        "petsc_options": state_options,
        "adjoint_petsc_options": linear,
        "tlm_petsc_options": linear,
    }


def linear_problem(s: Statement, residual: ufl.Form, options: dict[str, Any]) -> Any:
    form = ufl.replace(residual, {s.u: ufl.TrialFunction(s.u.function_space)})
    return da.LinearProblem(*ufl.system(form), u=s.u, bcs=s.bcs, **solver_options(options, options))


def riesz_map(s: Statement) -> Callable[[np.ndarray], np.ndarray]:
    a, b = ufl.TrialFunction(s.q.function_space), ufl.TestFunction(s.q.function_space)
    product = ufl.inner(a, b) + (ufl.inner(ufl.grad(a), ufl.grad(b)) if s.is_h1 else 0)
    matrix = assemble_matrix(fem.form(product * ufl.dx))
    matrix.assemble()
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setOptionsPrefix("riesz_")
    for option, value in _CHOLESKY.items():
        PETSc.Options("riesz_")[option] = value
    ksp.setFromOptions()
    x, load = matrix.createVecs()

    def solve(dual: np.ndarray) -> np.ndarray:
        load.array_w[:] = dual
        ksp.solve(load, x)
        return x.array_r.copy()

    return solve


def optimise(name: str, mesh: Mesh) -> dict[str, float]:
    pyadjoint.set_working_tape(pyadjoint.Tape())
    s = state(name, mesh, da.Function)
    if name in ("poisson", "inversion"):
        problem = linear_problem(s, s.residual, _REUSED if name == "poisson" else _CHOLESKY)
    else:
        linear = _MUMPS | {"pc_type": "lu"} if name == "drag" else _CHOLESKY
        options = solver_options(linear | _NEWTON, linear)
        problem = da.NonlinearProblem(s.residual, s.u, bcs=s.bcs, **options)
    problem.solve()
    value = da.assemble_scalar(s.cost)
    reduced = pyadjoint.ReducedFunctional(value, pyadjoint.Control(s.q))
    with pyadjoint.stop_annotating():
        return {"value": newton_cg(reduced, float(value), s, name == "poisson")}


def newton_cg(reduced: Any, value: float, s: Statement, is_quadratic: bool) -> float:
    riesz, q = riesz_map(s), np.zeros_like(s.q.x.array)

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


def heat(mesh: Mesh) -> Callable[[], dict[str, float]]:
    pyadjoint.set_working_tape(pyadjoint.Tape())
    s, k = state("heat", mesh, da.Function), 1 / HEAT_STEPS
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

    def value_and_gradient(keep: Any = problem) -> dict[str, float]:
        value = float(reduced(s.target))
        return {"value": value, "slope": reduced.derivative().x.array @ s.target.x.array}

    return value_and_gradient


def loads(name: str, mesh: Mesh) -> Callable[[], dict[str, float]]:
    """It cannot know that the matrix is the same for all loads, but another for each design."""
    pyadjoint.set_working_tape(pyadjoint.Tape())
    statement, values = under_loads(name, mesh, da.Function)
    u, load, design = (da.Function(values[0].function_space) for _ in range(3))
    s, cost = statement(u, load), 0.0
    problem = linear_problem(s, s.residual, _CHOLESKY)
    for value in values:
        da.assign(value, load)
        problem.solve()
        cost += da.assemble_scalar(s.cost)
    reduced = pyadjoint.ReducedFunctional(cost, pyadjoint.Control(s.q))
    designs = itertools.count(1)

    def value_and_gradient(keep: Any = problem) -> dict[str, float]:
        design.x.array[:] = s.target.x.array * next(designs) / 50
        value = float(reduced(design))
        return {"value": value, "slope": reduced.derivative().x.array @ s.target.x.array}

    return value_and_gradient


def prepare(name: str, mesh: Mesh) -> Callable[[], dict[str, float]]:
    if name in LOADS:
        return loads(name, mesh)
    return heat(mesh) if name == "heat" else lambda: optimise(name, mesh)


if __name__ == "__main__":
    measure(prepare)
