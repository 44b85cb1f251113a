"""Solving the linearised optimality system, directly or by MINRES with multigrid."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from petsc4py import PETSc

from fe_opt.assembly.sparse import SparseMatrix, first_index, scale
from fe_opt.errors import OutOfMemoryError, ProblemError
from fe_opt.optimize.kkt import block_preconditioner
from fe_opt.optimize.kkt.system import OptimalitySystem
from fe_opt.parallel import Array, Flags, Operator, largest
from fe_opt.solvers import choice, iterative_refinement, memory
from fe_opt.solvers.callbacks import Callbacks
from fe_opt.solvers.equilibration import Equilibration
from fe_opt.solvers.options import Options, PrefixedOptions

# GMRES adds the terms of low rank that the matrix lacks; without any, it takes one iteration.
_GMRES: dict[str, Any] = {"ksp_type": "gmres", "ksp_rtol": 1e-10, "ksp_max_it": 200}
_MUMPS = {
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_13": 1,  # Otherwise the inertia is not counted on several ranks.
    # A small α delays many pivots. This is Ipopt's setting; GMRES restores the accuracy.
    "mat_mumps_cntl_1": 1e-6,
    # Scaling by the entries is as good here as a matching, which is slow to find.
    "mat_mumps_icntl_6": 0,
    "mat_mumps_icntl_8": 8,
}


class KKTSolver:
    """With `pc_type` "fieldsplit" among the options it iterates, and otherwise it factorises.

    Either way the system is equilibrated by field, so units play no part.
    """

    def __init__(self, system: OptimalitySystem, options: Options) -> None:
        self._system, self._unchecked = system, list(options)
        self._is_split = options.get("pc_type") == "fieldsplit"
        if self._is_split and system.lagrangian.has_coupled_conditions:
            raise ProblemError(
                "The block preconditioner of kkt does not suit ties, or controls in Dirichlet "
                "values. Leave out pc_type, to use the direct solver."
            )
        if self._is_split:
            defaults = block_preconditioner.options(system.problem.controls.has_mass_metric)
            choices = [defaults | dict(options)]
        else:
            choices = _factorisations(system, options)
        self._choices = list(map(PrefixedOptions, choices))
        self._may_scale = not choice.is_absolute(options)

    def solve(self, matrix: PETSc.Mat, shift: Array, fixed: Flags, load: Array) -> Array | None:
        """Solve with Hessian + diag(shift) for the unknowns that are not `fixed`.

        None if that fails, or if the factors show that the solution is no minimum.
        """
        if not np.isfinite(matrix.norm(PETSc.NormType.INFINITY) + largest(self._system.comm, load)):
            return None
        while True:
            try:
                with Callbacks() as callbacks, memory.named():
                    return self._solve(callbacks, matrix, shift, fixed, ~fixed * load)
            except OutOfMemoryError:
                if len(self._choices) == 1:
                    raise
                del self._choices[0]

    def _solve(
        self, callbacks: Callbacks, matrix: PETSc.Mat, shift: Array, fixed: Flags, load: Array
    ) -> Array | None:
        system = self._system
        ksp = callbacks.own(PETSc.KSP().create(system.comm))
        scaling, factors, apply = self._set_operators(ksp, callbacks, matrix, shift, fixed)
        self._choices[0].configure(ksp)
        if self._is_split:
            block_preconditioner.install(ksp, system, scaling, self._choices[0].prefix, callbacks)
        x, b = map(callbacks.own, matrix.createVecs())

        def run(right: Array) -> Array:
            size = (largest(system.comm, factors * right) if self._may_scale else 0.0) or 1.0
            b.array_w[:] = factors * right / size
            callbacks.run(lambda: ksp.solve(b, x))
            system.problem.counts["linear_solves"] += 1
            system.problem.counts["linear_iterations"] += ksp.getIterationNumber()
            if ksp.getConvergedReason() < 0:
                memory.check_factors(ksp)
                return np.full_like(right, np.nan)
            return ~fixed * factors * size * x.array_r

        step = run(load)
        if ksp.getConvergedReason() < 0 or self._is_saddle(ksp, callbacks, fixed):
            return None
        if ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_RTOL:
            goal = iterative_refinement.goal_for(ksp.getTolerances()[0])
            step, error = iterative_refinement.refined(
                step, lambda v: load - apply(v), run, scaling, goal
            )
            if iterative_refinement.is_missed(error, goal):
                return None
        self._choices[0].warn_of_unused(self._unchecked)
        self._unchecked = []
        return step

    def _set_operators(
        self, ksp: PETSc.KSP, callbacks: Callbacks, matrix: PETSc.Mat, shift: Array, fixed: Flags
    ) -> tuple[Equilibration, Array, Operator]:
        """Give the KSP the scaled system. Returns the units, the scaling and the plain product."""
        system = self._system
        operator = explicit = callbacks.own(self._restricted(matrix.copy(), shift, fixed))

        def apply(v: Array) -> Array:
            if system.lagrangian.is_explicit:
                return SparseMatrix(operator).apply(v / factors) / factors
            return np.where(fixed, v, system.apply(~fixed * v) + shift * v)

        if system.lagrangian.is_explicit:
            scaling = Equilibration.of_matrix(explicit, system.fields, ~fixed)
        else:
            scaling = Equilibration.of_action(apply, system.fields, ~fixed)
        exponents = scaling.powers_of_two(is_symmetric=True)[0] * self._may_scale
        factors: Array = np.where(fixed, 1.0, system.fields.spread(np.ldexp(1.0, exponents)))
        scale(explicit, factors, factors)
        if self._is_split and not system.problem.is_quadratic:
            # The PDE's curvature can make the blocks indefinite, which MINRES cannot bear.
            flat = self._restricted(system.matrix(with_pde_curvature=False), shift, fixed)
            explicit = callbacks.own(scale(flat, factors, factors))
        if not system.lagrangian.is_explicit:
            shell = SimpleNamespace(mult=callbacks.filling(lambda v: factors * apply(factors * v)))
            operator = callbacks.shell(callbacks.own(explicit.createVecRight()), shell)
        ksp.setOperators(operator, explicit)
        return scaling, factors, apply

    def _restricted(self, mat: PETSc.Mat, shift: Array, fixed: Flags) -> PETSc.Mat:
        diagonal = mat.createVecLeft()
        diagonal.array_w[:] = shift
        mat.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        rows = first_index(self._system.comm, self._system.size) + np.flatnonzero(fixed)
        mat.zeroRowsColumns(rows.astype(PETSc.IntType))
        return mat

    def _is_saddle(self, ksp: PETSc.KSP, callbacks: Callbacks, fixed: Flags) -> bool:
        """At a minimum, there is one negative eigenvalue for each equation of the PDE."""
        system, pc = self._system, callbacks.own(ksp.getPC())
        if not system.lagrangian.is_explicit or pc.getType() != PETSc.PC.Type.CHOLESKY:
            return False
        if pc.getFactorSolverType() != PETSc.Mat.SolverType.MUMPS:
            return False
        negative = callbacks.own(pc.getFactorMatrix()).getMumpsInfog(12)
        return negative > system.comm.allreduce(np.count_nonzero(~fixed[system.adjoint]))


def _factorisations(system: OptimalitySystem, given: Options) -> list[dict[str, Any]]:
    """Sets of PETSc options. A later one is tried when an earlier one lacks memory."""
    package = given.get("pc_factor_mat_solver_type")
    choice.require_package(package)
    is_factorised = choice.is_factorisation({"pc_type": "lu", **given})
    if package is None and is_factorised and not choice.has_package("mumps"):
        rest = {name: value for name, value in given.items() if name != "pc_type"}
        return [_GMRES | choice.lu_without_mumps(system.comm.size)[0] | rest]
    direct = _GMRES | _MUMPS | ({"mat_mumps_icntl_7": 2} if system.lagrangian.dimension < 3 else {})
    if package not in (None, "mumps"):
        direct["pc_type"] = "lu"
    return [direct | {"mat_mumps_icntl_14": margin} | dict(given) for margin in (1000, 4000)]
