"""Solving with one matrix and its transpose, and noticing when that goes wrong."""

import numpy as np
from petsc4py import PETSc

from fe_opt.assembly.garbage import empty_queue
from fe_opt.assembly.scales import FieldPartition
from fe_opt.assembly.sparse import SparseMatrix
from fe_opt.assembly.storage import stored_rows
from fe_opt.interrupts import check_signals
from fe_opt.parallel import Array, anywhere
from fe_opt.solvers.choice import MatrixTraits, is_absolute, is_worth_lagging
from fe_opt.solvers.config import SolverConfig
from fe_opt.solvers.fallback import FallbackSolver
from fe_opt.solvers.scaled_matrix import ScaledMatrix

_TOLERANCES = ("ksp_rtol", "ksp_atol", "ksp_max_it")


class LinearSolver:
    """Solves with a matrix whose values may change, as long as `update` is called then.

    A factorisation serves the transposed matrix too. Every method is collective, and raises
    `ConvergenceError` when every candidate solver has failed.
    """

    def __init__(
        self, mat: PETSc.Mat, config: SolverConfig, approximation: PETSc.Mat | None = None
    ) -> None:
        self._mat, self._config, self.approximation = mat, config, approximation
        self._sparse = SparseMatrix(mat)
        self._comm = mat.comm.tompi4py()
        self._forward = FallbackSolver(config, config.options)
        self._adjoint: FallbackSolver | None = None
        self._solves = config.solves
        stored = approximation or mat
        self._has_long_rows = (
            stored.getType() != "python" and stored.getInfo()["nz_used"] > 50 * stored.size[0]
        )
        self.update()
        self._solves = 1  # A matrix that changes once will change again.

    def update(self) -> None:
        """Take note of new values in the matrix."""
        empty_queue(self._comm)
        config, size = self._config, self._mat.getLocalSize()[0]
        self._diagonal = self._if_diagonal()
        self.matrix = matrix = ScaledMatrix(
            self._sparse,
            config.fields or FieldPartition.single(self._comm, size),
            np.ones(size, dtype=bool) if config.free is None else config.free,
            may_scale=config.fields is not None
            and not is_absolute({**config.options, **config.adjoint_options}),
            approximation=self.approximation,
        )
        self._traits = MatrixTraits(
            size=(count := self._mat.getSize()[0]),
            ranks=self._comm.size,
            dimension=config.dimension,
            symmetric=matrix.is_symmetric,
            positive_diagonal=matrix.has_positive_diagonal,
            multigrid_parts=(len(config.parts) or 1) * config.suits_multigrid,
            is_time_step=config.is_time_step,
            is_fleeting=config.is_time_step and self._solves == 1 and is_worth_lagging(count),
            has_approximation=self.approximation is not None,
            has_long_rows=self._has_long_rows,
            solves=self._solves,
            matrix_free=matrix.is_matrix_free,
        )
        self._forward.update(matrix, self._traits)
        self._adjoint_is_current = False

    @property
    def is_iterative(self) -> bool:
        """Whether less accuracy would save work."""
        return self._diagonal is None and self._forward.candidate.is_relaxable

    def solve(self, b: Array) -> Array:
        """A⁻¹·b."""
        if self._diagonal is None:
            return self._forward.solve(b)
        check_signals(self._comm)
        self._config.counts["linear_solves"] += 1
        return b / self._diagonal

    def solve_transposed(self, b: Array) -> Array:
        """A⁻ᵀ·b."""
        if self._diagonal is not None:
            return self.solve(b)
        if not self._config.adjoint_options:
            if self._traits.symmetric:
                return self._forward.solve(b)
            if self._forward.candidate.solves_transposed:
                return self._forward.solve(b, transposed=True)
        if not self._adjoint_is_current:
            self._update_adjoint()
        assert self._adjoint is not None
        return self._adjoint.solve(b)

    def _if_diagonal(self) -> Array | None:
        """The entries of a lumped mass, which an explicit step only divides by."""
        config = self._config
        is_ours = not (config.options or config.adjoint_options or self.approximation)
        if not (config.is_time_step and is_ours) or self._mat.getType() == "python":
            return None
        diagonal = self._sparse.diagonal()
        filled = sum(np.count_nonzero(rows.values) for rows in stored_rows(self._mat))
        is_other = filled != len(diagonal) or not diagonal.all()
        return None if anywhere(self._comm, is_other) else diagonal

    def _update_adjoint(self) -> None:
        """Few of PETSc's preconditioners can be transposed, so the adjoint gets its own."""
        options = dict(self._config.options)
        if "pc_type" in self._config.adjoint_options:
            options = {name: value for name, value in options.items() if name in _TOLERANCES}
        options |= self._config.adjoint_options
        self._adjoint = FallbackSolver(self._config, options)
        self._adjoint.update(self.matrix.transposed(), self._traits)
        self._adjoint_is_current = True
