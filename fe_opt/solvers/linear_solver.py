"""Solving with one matrix and its transpose, and noticing when that goes wrong."""

import numpy as np
from petsc4py import PETSc

from fe_opt.assembly.garbage import empty_queue
from fe_opt.assembly.scales import Fields
from fe_opt.parallel import Array
from fe_opt.solvers.choice import Traits, is_absolute
from fe_opt.solvers.fallback import Attempts, Setting
from fe_opt.solvers.scaled_matrix import ScaledMatrix

_TOLERANCES = ("ksp_rtol", "ksp_atol", "ksp_max_it")


class LinearSolver:
    """Solves with a matrix whose values may change, as long as `update` is called then.

    A factorisation serves the transposed matrix too. Every method is collective, and raises
    `ConvergenceError` when every candidate solver has failed.
    """

    def __init__(self, mat: PETSc.Mat, setting: Setting) -> None:
        self._mat, self._setting = mat, setting
        self._comm = mat.comm.tompi4py()
        self._forward = Attempts(setting, setting.options)
        self._adjoint: Attempts | None = None
        self._solves = setting.solves
        self.update()
        self._solves = 1  # A matrix that changes once will change again.

    def update(self) -> None:
        """Take note of new values in the matrix."""
        empty_queue(self._comm)
        setting, size = self._setting, self._mat.getLocalSize()[0]
        self.matrix = matrix = ScaledMatrix(
            self._mat,
            setting.fields or Fields.single(self._comm, size),
            np.ones(size, dtype=bool) if setting.free is None else setting.free,
            may_scale=setting.fields is not None
            and not is_absolute({**setting.options, **setting.adjoint_options}),
        )
        self._traits = Traits(
            size=self._mat.getSize()[0],
            ranks=self._comm.size,
            dimension=setting.dimension,
            symmetric=matrix.is_symmetric,
            positive_diagonal=matrix.has_positive_diagonal,
            single_lagrange_field=setting.single_lagrange_field,
            solves=self._solves,
            matrix_free=matrix.is_matrix_free,
        )
        self._forward.update(matrix, self._traits)
        self._adjoint_is_current = False

    def solve(self, b: Array) -> Array:
        """A⁻¹·b."""
        return self._forward.solve(b)

    def solve_transposed(self, b: Array) -> Array:
        """A⁻ᵀ·b."""
        if not self._setting.adjoint_options:
            if self._traits.symmetric:
                return self._forward.solve(b)
            if self._forward.solves_transposed:
                return self._forward.solve(b, transposed=True)
        if not self._adjoint_is_current:
            self._update_adjoint()
        assert self._adjoint is not None
        return self._adjoint.solve(b)

    def _update_adjoint(self) -> None:
        """Few preconditioners can be applied transposed, so the adjoint gets its own."""
        options = dict(self._setting.options)
        if "pc_type" in self._setting.adjoint_options:
            options = {name: value for name, value in options.items() if name in _TOLERANCES}
        options |= self._setting.adjoint_options
        self._adjoint = Attempts(self._setting, options)
        self._adjoint.update(self.matrix.transposed(), self._traits)
        self._adjoint_is_current = True
