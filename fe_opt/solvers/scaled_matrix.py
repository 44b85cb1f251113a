"""A matrix as PETSc's solvers see it: scaled by a power of two for each field."""

from __future__ import annotations

import functools

import numpy as np
from petsc4py import PETSc

from fe_opt.assembly.scales import FieldPartition
from fe_opt.assembly.sparse import SparseMatrix, magnitudes_by_field, scale
from fe_opt.errors import ConvergenceError
from fe_opt.parallel import Array, Flags, Indices, anywhere, largest
from fe_opt.solvers.equilibration import Equilibration


class ScaledMatrix:
    """Turns a matrix, which holds A, into diag(left)·A·diag(right). Every method is collective.

    Args:
        sparse: It is scaled in place, which is exact and needs no memory.
        fields: The field of each row and column.
        free: Other rows and columns are those of the identity, and stay so.
        may_scale: If not, the matrix is only measured.
        approximation: What to build preconditioners from, instead. It is scaled alike.

    Attributes:
        row_factors: `left`, as it would be if all rows were free.
    """

    def __init__(
        self,
        sparse: SparseMatrix,
        fields: FieldPartition,
        free: Flags,
        may_scale: bool,
        approximation: PETSc.Mat | None = None,
    ) -> None:
        self._sparse, self.mat = sparse, (mat := sparse.mat)
        self.approximation = approximation or mat
        self.is_matrix_free = mat.getType() == PETSc.Mat.Type.PYTHON
        self.left: Array | float = 1.0
        self.right: Array | float = 1.0
        self.row_factors: Array | float = 1.0
        is_negative = np.count_nonzero(sparse.diagonal() <= 0)
        self.has_positive_diagonal = not anywhere(fields.comm, is_negative)
        if self.is_matrix_free:
            _require_finite(fields, self.apply(np.ones(len(free))))
            self.scaling = Equilibration.of_action(self.apply, fields, free)
        else:
            _require_finite(fields, magnitudes := magnitudes_by_field(mat, fields))
            self.scaling = Equilibration(fields, magnitudes, free)
        self.is_symmetric = self._looks_symmetric()
        self._exponents = (np.zeros(fields.count, dtype=int),) * 2
        self._subsystems = self.scaling.subsystems()
        self._is_scaled = may_scale
        if may_scale:
            self._exponents = self.scaling.powers_of_two(self.is_symmetric)
            left, right = (np.ldexp(1.0, each) for each in self._exponents)
            self.right = fields.spread(right) if fields.count > 1 else float(right[0])
            self.row_factors = fields.spread(left) if fields.count > 1 else float(left[0])
            self.left = np.where(free, self.row_factors, 1 / self.right)
            sparse.scale(self.left, self.right)
            if approximation:
                scale(approximation, self.left, self.right)

    def _looks_symmetric(self) -> bool:
        """A test on the numbers also finds symmetry that the form hides, or holds only for now."""
        scaling, fields = self.scaling, self.scaling.fields
        probe = fields.spread(scaling.columns) * _noise(fields.comm.rank, len(fields.numbers))
        skew = np.abs(self.apply(probe) - self.apply(probe, transposed=True))
        is_skew = skew > 2e-13 * scaling.terms(scaling.columns)
        return not anywhere(fields.comm, np.count_nonzero(is_skew))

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
        if len(sizes) == 1 and sizes[0] > 0:
            return exponents, exponents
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
        fields, free = self.scaling.fields, self.scaling.free
        return ScaledMatrix(SparseMatrix(mat), fields, free, self._is_scaled, other)


def _require_finite(fields: FieldPartition, sums: Array) -> None:
    if largest(fields.comm, sums) == np.inf:
        raise ConvergenceError("The Jacobian holds NaN or infinite entries")


@functools.lru_cache(4)
def _noise(rank: int, size: int) -> Array:
    """It is kept, as seeding takes longer than factorising a small matrix."""
    return np.random.default_rng(rank).uniform(1, 2, size)
