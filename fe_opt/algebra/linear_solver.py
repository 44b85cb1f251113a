"""Solving with one matrix and its transpose, and noticing when that goes wrong."""

import numpy as np
from petsc4py import PETSc

from fe_opt.algebra.attempts import Attempts, Setting
from fe_opt.algebra.garbage import empty_queue
from fe_opt.algebra.solver_choice import Traits
from fe_opt.algebra.sparse import Sparse
from fe_opt.errors import ConvergenceError
from fe_opt.parallel import Array, anywhere, largest

_TOLERANCES = ("ksp_rtol", "ksp_atol", "ksp_max_it")


class LinearSolver:
    """Solves with a matrix whose values may change, as long as `update` is called then.

    A factorisation serves the transposed matrix too. Every method is collective, and raises
    `ConvergenceError` when every candidate solver has failed.
    """

    def __init__(self, mat: PETSc.Mat, setting: Setting) -> None:
        self._matrix, self._setting = Sparse(mat), setting
        self._comm = mat.comm.tompi4py()
        self._forward = Attempts(self._matrix, setting, setting.options)
        self._adjoint: Attempts | None = None
        self._solves = setting.solves
        self.update()
        self._solves = 1  # A matrix that changes once will change again.

    def update(self) -> None:
        """Take note of new values in the matrix."""
        empty_queue(self._comm)
        mat = self._matrix.mat
        diagonal = mat.getDiagonal().array_r
        # A test on the numbers also finds symmetry that the form hides, or holds only for now.
        probe = np.random.default_rng(self._comm.rank).uniform(1, 2, (2, len(diagonal)))
        image = self._matrix.apply(probe[0])
        if not np.isfinite(largest(self._comm, image)):
            raise ConvergenceError("The Jacobian holds NaN or infinite entries")
        scale = np.abs(image) + np.abs(self._matrix.apply(probe[1])) + np.abs(diagonal)
        skew = np.abs(image - self._matrix.apply_transposed(probe[0])) > 1e-13 * scale
        self._traits = Traits(
            size=mat.getSize()[0],
            ranks=self._comm.size,
            dimension=self._setting.dimension,
            symmetric=not anywhere(self._comm, skew.any()),
            positive_diagonal=not anywhere(self._comm, (diagonal <= 0).any()),
            single_lagrange_field=self._setting.single_lagrange_field,
            solves=self._solves,
            matrix_free=mat.getType() == PETSc.Mat.Type.PYTHON,
        )
        self._forward.update(self._traits)
        self._adjoint_is_current = False

    def solve(self, b: Array) -> Array:
        """A⁻¹·b."""
        return self._forward.solve(b)

    def solve_transposed(self, b: Array) -> Array:
        """A⁻ᵀ·b."""
        if not self._setting.adjoint_options:
            if self._traits.symmetric:
                return self._forward.solve(b)
            if self._forward.is_direct:
                return self._forward.solve(b, transposed=True)
        if not self._adjoint_is_current:
            self._update_adjoint()
        assert self._adjoint is not None
        return self._adjoint.solve(b)

    def _update_adjoint(self) -> None:
        """Few preconditioners can be applied transposed, so the adjoint gets its own."""
        mat = self._matrix.mat
        if self._traits.matrix_free:
            transposed = mat.getPythonContext().transposed()
        else:
            transposed = mat.transpose(PETSc.Mat())
            transposed.setNearNullSpace(mat.getNearNullSpace())
        options = dict(self._setting.options)
        if "pc_type" in self._setting.adjoint_options:
            options = {name: value for name, value in options.items() if name in _TOLERANCES}
        options |= self._setting.adjoint_options
        self._adjoint = Attempts(Sparse(transposed), self._setting, options)
        self._adjoint.update(self._traits)
        self._adjoint_is_current = True
