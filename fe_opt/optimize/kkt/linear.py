"""Solving the linearised optimality system, directly or by MINRES with multigrid."""

from types import SimpleNamespace

import numpy as np
from petsc4py import PETSc

from fe_opt.algebra.callbacks import Callbacks
from fe_opt.algebra.options import Options, Prefixed
from fe_opt.algebra.sparse import first_index
from fe_opt.errors import ProblemError
from fe_opt.optimize.kkt import block_preconditioner
from fe_opt.optimize.kkt.system import System
from fe_opt.parallel import Array, Flags

# GMRES adds the terms of low rank that the matrix lacks; without any, it takes one iteration.
_DIRECT = {
    "ksp_type": "gmres",
    "ksp_rtol": 1e-10,
    "ksp_max_it": 200,
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_13": 1,  # Otherwise the inertia is not counted on several ranks.
    # A small α delays many pivots. These are Ipopt's settings; GMRES restores the accuracy.
    "mat_mumps_icntl_14": 1000,
    "mat_mumps_cntl_1": 1e-6,
    # Scaling by the entries is as good here as a matching, which is slow to find.
    "mat_mumps_icntl_6": 0,
    "mat_mumps_icntl_8": 8,
}


class LinearSolver:
    """With `pc_type` "fieldsplit" among the options it iterates, and otherwise it factorises."""

    def __init__(self, system: System, options: Options, has_mass_metric: bool) -> None:
        self._system, self._unchecked = system, list(options)
        self._is_split = options.get("pc_type") == "fieldsplit"
        if self._is_split and system.has_coupled_conditions:
            raise ProblemError(
                "The block preconditioner of kkt does not suit ties, or controls in Dirichlet "
                "values. Leave out pc_type, to use the direct solver."
            )
        direct = _DIRECT | ({"mat_mumps_icntl_7": 2} if system.dimension < 3 else {})
        defaults = block_preconditioner.options(has_mass_metric) if self._is_split else direct
        self._options = Prefixed({**defaults, **options})

    def solve(self, matrix: PETSc.Mat, shift: Array, fixed: Flags, load: Array) -> Array | None:
        """Solve with Hessian + diag(shift) for the unknowns that are not `fixed`.

        None if that fails, or if the factors show that the solution is no minimum.
        """
        system = self._system
        with Callbacks() as callbacks:
            operator = explicit = callbacks.own(self._restricted(matrix.copy(), shift, fixed))
            x, b = map(callbacks.own, explicit.createVecs())
            if self._is_split and not system.is_quadratic:
                # The PDE's curvature can make the blocks indefinite, which MINRES cannot bear.
                flat = system.matrix(with_pde_curvature=False)
                explicit = callbacks.own(self._restricted(flat, shift, fixed))
            if not system.is_explicit:
                product = callbacks.filling(
                    lambda v: np.where(fixed, v, system.apply(~fixed * v) + shift * v)
                )
                operator = callbacks.shell(x, SimpleNamespace(mult=product))
            ksp = callbacks.own(PETSc.KSP().create(system.comm))
            ksp.setOperators(operator, explicit)
            self._options.configure(ksp)
            if self._is_split:
                block_preconditioner.install(ksp, system, fixed, self._options.prefix, callbacks)
            b.array_w[:] = ~fixed * load
            callbacks.run(lambda: ksp.solve(b, x))
            system.counts["linear_solves"] += 1
            system.counts["linear_iterations"] += ksp.getIterationNumber()
            if ksp.getConvergedReason() < 0 or self._is_saddle(ksp, callbacks, fixed):
                return None
            self._options.warn_of_unused(self._unchecked)
            self._unchecked = []
            return ~fixed * x.array_r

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
        if not system.is_explicit or pc.getType() != PETSc.PC.Type.CHOLESKY:
            return False
        if pc.getFactorSolverType() != PETSc.Mat.SolverType.MUMPS:
            return False
        negative = callbacks.own(pc.getFactorMatrix()).getMumpsInfog(12)
        return negative > system.comm.allreduce(np.count_nonzero(~fixed[system.adjoint]))
