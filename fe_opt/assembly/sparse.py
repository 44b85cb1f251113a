"""PETSc matrices that act on NumPy arrays of owned entries."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from fe_opt.assembly.scales import FieldPartition
from fe_opt.assembly.storage import stored_rows
from fe_opt.parallel import Array, Indices

_WORTH_PLACING = 4000  # Fewer entries are copied more quickly than a Vec is pointed at them.


class SparseMatrix:
    """A distributed matrix. Products are collective and return new arrays."""

    def __init__(self, mat: PETSc.Mat) -> None:
        self.mat = mat
        self._right, self._left = mat.createVecs()

    def apply(self, x: Array, factor: float = 1.0) -> Array:
        """factor·A·x."""
        return _product(self.mat.mult, x, factor, self._right, self._left)

    def apply_transposed(self, y: Array, factor: float = 1.0) -> Array:
        """factor·Aᵀ·y."""
        return _product(self.mat.multTranspose, y, factor, self._left, self._right)

    def diagonal(self) -> Array:
        """Its owned entries."""
        return self.mat.getDiagonal(self._left).array_r.copy()

    def scale(self, left: Array | float, right: Array | float) -> None:
        """Turn it into diag(left)·A·diag(right)."""
        self._left.array_w[:], self._right.array_w[:] = left, right
        self.mat.diagonalScale(self._left, self._right)


def _product(
    operation: Callable[[PETSc.Vec, PETSc.Vec], None],
    x: Array,
    factor: float,
    source: PETSc.Vec,
    target: PETSc.Vec,
) -> Array:
    if len(x) + (size := target.local_size) < _WORTH_PLACING:
        return factor * apply_to_array(operation, x, source, target)
    apply_in_place(operation, x, result := np.empty(size), source, target)
    if factor != 1:
        result *= factor
    return result


def apply_in_place(
    operation: Callable[[PETSc.Vec, PETSc.Vec], None],
    x: Array,
    result: Array,
    source: PETSc.Vec,
    target: PETSc.Vec,
) -> None:
    """Apply an operation on Vecs to the memory of two arrays. `result` is contiguous."""
    try:
        source.placeArray(np.asarray(x, dtype=float))
        target.placeArray(result)
        operation(source, target)
    finally:
        source.resetArray()
        target.resetArray()


def apply_to_array(
    operation: Callable[[PETSc.Vec, PETSc.Vec], None],
    x: Array,
    source: PETSc.Vec,
    target: PETSc.Vec,
) -> Array:
    """Apply an operation on Vecs to an array. The result is a view of `target`."""
    source.array_w[:] = x
    operation(source, target)
    return target.array_r


def apply_to_rows(
    operation: Callable[[PETSc.Mat, PETSc.Mat], None], rows: Array, comm: MPI.Comm
) -> Array:
    """Apply an operation on dense matrices to the rows of an array, as their columns."""
    sizes = ((rows.shape[1], PETSc.DETERMINE), (PETSc.DECIDE, len(rows)))
    source, target = (PETSc.Mat().createDense(sizes, comm=comm).setUp() for _ in range(2))
    try:
        source.getDenseArray()[...] = rows.T
        source.assemble()
        target.assemble()
        operation(source, target)
        return target.getDenseArray().T.copy()
    finally:
        source.destroy()
        target.destroy()


def first_index(comm: MPI.Comm, size: int) -> int:
    """The global number of this rank's first entry, when each rank has `size` of them."""
    return sum(comm.allgather(size)[: comm.rank])


def empty_matrix(
    comm: MPI.Comm, shape: tuple[int, int], rows: Indices, columns: Indices, block_size: int = 1
) -> PETSc.Mat:
    """A matrix of local `shape` for `setValuesCOO`. Indices are global; negative ones drop out."""
    mat = PETSc.Mat().create(comm)
    mat.setSizes([(size, PETSc.DETERMINE) for size in shape], bsize=block_size)
    mat.setType(PETSc.Mat.Type.AIJ)
    mat.setPreallocationCOO(*(np.asarray(each, PETSc.IntType).ravel() for each in (rows, columns)))
    return mat


def from_entries(
    comm: MPI.Comm, shape: tuple[int, int], rows: Indices, columns: Indices, values: Array | float
) -> SparseMatrix:
    """A matrix from entries that broadcast together. Any rank may give any, and repeats add up."""
    rows, columns, entries = np.broadcast_arrays(rows, columns, values)
    mat = empty_matrix(comm, shape, rows, columns)
    mat.setValuesCOO(np.array(entries, dtype=np.float64).ravel())
    return SparseMatrix(mat)


def summed(parts: list[tuple[float, SparseMatrix]]) -> SparseMatrix:
    """Σ factor·matrix. A single matrix is not copied."""
    if len(parts) == 1 and parts[0][0] == 1:
        return parts[0][1]
    total = parts[0][1].mat.duplicate()
    for factor, part in parts:
        total.axpy(factor, part.mat, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    return SparseMatrix(total)


def scale(mat: PETSc.Mat, left: Array | float, right: Array | float) -> PETSc.Mat:
    """Turn a matrix into diag(left)·mat·diag(right), in place."""
    SparseMatrix(mat).scale(left, right)
    return mat


def scaled_rows(mat: PETSc.Mat, factors: Array) -> PETSc.Mat:
    """diag(factors)·mat, as a new matrix."""
    return scale(mat.copy(), factors, 1.0)


def entries_of(mat: PETSc.Mat, factor: float = 1.0) -> tuple[Indices, Indices, Array]:
    """This rank's stored entries: local row, global column and value of each."""
    starts, columns, values = mat.getValuesCSR()
    return (
        np.repeat(np.arange(len(starts) - 1, dtype=np.int32), np.diff(starts)),
        columns,
        factor * values,
    )


def at_indices[T: np.generic](comm: MPI.Comm, array: NDArray[T], indices: Indices) -> NDArray[T]:
    """A distributed array at any global `indices`. Collective."""
    if comm.size == 1:
        return array.take(indices, mode="clip")  # which skips a pass to check them
    source = PETSc.Vec().createWithArray(array.astype(float), comm=comm)
    first, last = source.getOwnershipRange()
    others = np.flatnonzero((indices < first) | (indices >= last))
    result = np.append(array, np.zeros(1, array.dtype)).take(indices - first, mode="clip")
    wanted = PETSc.IS().createGeneral(indices[others].astype(PETSc.IntType), PETSc.COMM_SELF)
    target = PETSc.Vec().createSeq(len(others))
    PETSc.Scatter().create(source, wanted, target, None).scatter(source, target)
    result[others] = target.array_r
    return result


def at_columns[T: np.generic](mat: PETSc.Mat, array: NDArray[T], columns: Indices) -> NDArray[T]:
    """The same, for an array that is distributed like a matrix's columns."""
    return at_indices(mat.comm.tompi4py(), array, columns)


def magnitudes_by_field(mat: PETSc.Mat, fields: FieldPartition) -> Array:
    """For each field and owned row, the sum of |entries| in that field's columns. Collective."""
    sums = np.zeros((fields.count, len(fields.numbers)))
    for rows in stored_rows(mat):
        entries = np.abs(rows.values), rows.columns, rows.starts
        if fields.count == 1:
            filled = (rows.starts[1:] > rows.starts[:-1]).nonzero()[0]
            sums[0, filled] += np.add.reduceat(entries[0], rows.starts[filled])
        else:
            import scipy.sparse

            indicators = np.eye(fields.count)[at_columns(mat, fields.numbers, rows.numbers)]
            magnitudes = scipy.sparse.csr_array(entries, (sums.shape[1], len(rows.numbers)))
            sums += (magnitudes @ indicators).T
    return sums


class Concatenation:
    """The global numbering of an array in which each rank holds its parts of several others."""

    def __init__(self, comm: MPI.Comm, sizes: list[int]) -> None:
        table = np.array(comm.allgather(sizes), dtype=np.int64)
        self._ends = np.cumsum(table, axis=0)
        self._shifts = np.cumsum(table).reshape(table.shape) - self._ends
        self.first = int(table[: comm.rank].sum())

    def renumber(self, part: int, numbers: Indices) -> Indices:
        """Global numbers within one of the arrays, as global numbers within the whole."""
        if not self._shifts[:, part].any():
            return numbers
        owners = np.searchsorted(self._ends[:, part], numbers, side="right")
        return (numbers + self._shifts[owners, part]).astype(PETSc.IntType)
