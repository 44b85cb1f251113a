"""A matrix as PETSc's solvers see it: scaled by a power of two for each field."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from fe_opt.assembly.scales import FieldPartition
from fe_opt.assembly.sparse import SparseMatrix, scale
from fe_opt.errors import ConvergenceError
from fe_opt.parallel import Array, Flags, Indices, anywhere
from fe_opt.solvers.equilibration import Equilibration


class ScaledMatrix:
    """Turns `mat`, which holds A, into diag(left)·A·diag(right). Every method is collective.

    Args:
        mat: It is scaled in place, which is exact and needs no memory.
        fields: The field of each row and column.
        free: Other rows and columns are those of the identity, and stay so.
        may_scale: If not, the matrix is only measured.
        approximation: What to build preconditioners from, in place of `mat`. It is scaled alike.

    Attributes:
        row_factors: `left`, as it would be if all rows were free.
    """

    def __init__(
        self,
        mat: PETSc.Mat,
        fields: FieldPartition,
        free: Flags,
        may_scale: bool,
        approximation: PETSc.Mat | None = None,
    ) -> None:
        self.approximation = approximation or mat
        self.mat, self._sparse = mat, SparseMatrix(mat)
        self.is_matrix_free = mat.getType() == PETSc.Mat.Type.PYTHON
        self.left: Array | float = 1.0
        self.right: Array | float = 1.0
        self.row_factors: Array | float = 1.0
        diagonal = mat.getDiagonal().array_r.copy()
        self.has_positive_diagonal = not anywhere(fields.comm, (diagonal <= 0).any())
        if not np.isfinite(fields.largest(self.apply(np.ones(len(free))))).all():
            raise ConvergenceError("The Jacobian holds NaN or infinite entries")
        if self.is_matrix_free:
            self.scaling = Equilibration.of_action(self.apply, fields, free)
        else:
            self.scaling = Equilibration.of_matrix(mat, fields, free)
        self.is_symmetric = self._looks_symmetric(diagonal)
        self._exponents = (np.zeros(fields.count, dtype=int),) * 2
        self._subsystems = self.scaling.subsystems()
        self._is_scaled = may_scale
        if may_scale:
            self._exponents = self.scaling.powers_of_two(self.is_symmetric)
            left, right = (np.ldexp(1.0, each) for each in self._exponents)
            self.right = fields.spread(right) if fields.count > 1 else float(right[0])
            self.row_factors = fields.spread(left) if fields.count > 1 else float(left[0])
            self.left = np.where(free, self.row_factors, 1 / self.right)
            for each in filter(None, (mat, approximation)):
                scale(each, self.left, self.right)

    def _looks_symmetric(self, diagonal: Array) -> bool:
        """A test on the numbers also finds symmetry that the form hides, or holds only for now."""
        comm, sizes = self.scaling.fields.comm, self.scaling.fields.spread(self.scaling.columns)
        probe = sizes * np.random.default_rng(comm.rank).uniform(1, 2, (2, len(sizes)))
        image = self.apply(probe[0])
        terms = np.abs(image) + np.abs(self.apply(probe[1])) + np.abs(diagonal) * sizes
        skew = np.abs(image - self.apply(probe[0], transposed=True)) > 1e-13 * terms
        return not anywhere(comm, skew.any())

    def apply(self, x: Array, transposed: bool = False) -> Array:
        """A·x, or Aᵀ·x."""
        if transposed:
            product = self._sparse.apply_transposed(x / self.left) / self.right
        else:
            product = self._sparse.apply(x / self.right) / self.left
        self.raise_failure()
        return product

    def raise_failure(self) -> None:
        """Raise what went wrong in the Python code of a matrix-free product."""
        if self.is_matrix_free:
            self.mat.getPythonContext().raise_failure()

    def shifts(self, sizes: Array, transposed: bool) -> tuple[Indices, Indices]:
        """For a right-hand side with fields of `sizes`, its exponents and those of the solution.

        The matrix cannot compare subsystems that are not coupled, so each gets its own.
        """
        rows, columns = self._subsystems[:: -1 if transposed else 1]
        exponents = np.frexp(sizes)[1] + self._exponents[transposed]
        lowest = exponents[sizes > 0].min(initial=0)
        largest = np.full(2 * len(sizes), lowest)
        np.maximum.at(largest, rows, np.where(sizes > 0, exponents, lowest))
        return largest[rows], largest[columns]

    def has_scales_of(self, other: ScaledMatrix) -> bool:
        """Whether both are scaled by the same factors."""
        return np.array_equal(self._exponents, other._exponents)

    def is_scaled_like(self, other: ScaledMatrix) -> bool:
        """Whether the unknowns of both are scaled alike, but for one factor."""
        return not np.ptp(self._exponents[1] - other._exponents[1])

    def transposed(self) -> ScaledMatrix:
        """Aᵀ, in a matrix of its own."""
        if self.is_matrix_free:
            mat = self.mat.getPythonContext().transposed()
        else:
            mat = self.mat.transpose(PETSc.Mat())
        other = (
            None if self.approximation is self.mat else self.approximation.transpose(PETSc.Mat())
        )
        for each in filter(None, (mat, other)):
            scale(each, 1 / self.right, 1 / self.left)
        return ScaledMatrix(mat, self.scaling.fields, self.scaling.free, self._is_scaled, other)
