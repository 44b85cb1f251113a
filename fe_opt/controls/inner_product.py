"""One control's inner product as a matrix, with exact and rough inverses."""

import functools

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fe_opt.assembly.assembled import AssembledMatrix
from fe_opt.assembly.scales import ratio
from fe_opt.assembly.sparse import (
    SparseMatrix,
    apply_to_array,
    entries_of,
    first_index,
    from_entries,
    summed,
)
from fe_opt.controls.block import ControlBlock
from fe_opt.errors import ConvergenceError, ProblemError
from fe_opt.parallel import Array, Flags, Operator, anywhere, largest
from fe_opt.solvers.config import SolverConfig
from fe_opt.solvers.linear_solver import LinearSolver
from fe_opt.solvers.options import Options, PrefixedOptions

# The condition number of a mass matrix, after Jacobi scaling, does not depend on the mesh.
_MASS = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_norm_type": "natural", "ksp_atol": 0}
# A fixed polynomial is a linear map, as CG needs of its preconditioner.
_ROUGH_MASS = {
    "ksp_type": "chebyshev",
    "pc_type": "jacobi",
    "ksp_max_it": 4,
    "ksp_norm_type": "none",
    "ksp_chebyshev_esteig": "0.95,0,0,1.05",
    "esteig_ksp_type": "cg",
}


class InnerProduct:
    """For the present mesh. With `lengths`, it is repeated for each time step. Collective."""

    def __init__(
        self, block: ControlBlock, form: AssembledMatrix | None, lengths: Array | None
    ) -> None:
        variable = block.variable
        self._comm, self._name = variable.comm, variable.label
        self._is_mass = isinstance(block.inner, str) and block.inner == "L2"
        # A user's form may couple the components; ours leave each to itself.
        self._fields = variable.fields if isinstance(block.inner, str) else None
        size = variable.shape[1]
        if form is None:
            self.matrix = from_entries(
                self._comm, (size, size), np.arange(size), np.arange(size), 1.0
            )
        else:
            self.matrix = summed(form.parts())
        self._unseen = np.zeros(size, dtype=bool)
        if not isinstance(block.inner, str):
            self._check_and_complete()
        if lengths is not None:
            self.matrix = _repeated(self._comm, self.matrix, lengths)
            self._unseen = np.tile(self._unseen, len(lengths))
        self.diagonal = self.matrix.diagonal()
        self._is_diagonal = self.matrix.mat.getInfo()["nz_used"] == self.matrix.mat.getSize()[0]
        is_continuous = variable.space.ufl_element().sobolev_space.name == "H1"
        dimension = variable.space.ufl_domain().topological_dimension
        self._config = SolverConfig(dimension, suits_multigrid=is_continuous, solves=100)
        self._latest: tuple[Flags, Operator] | None = None

    def solve(self, dual: Array, tolerance: float) -> Array:
        """M⁻¹·dual."""
        if largest(self._comm, dual[self._unseen]) > 1e-10 * largest(self._comm, dual):
            raise ProblemError(
                f"The cost depends on dofs of {self._name} that its inner product does not see."
            )
        if isinstance(self._inverse, MassIteration):
            self._inverse.ksp.setTolerances(rtol=tolerance)
        sizes: Array | float = 1.0
        if self._fields and self._fields.count > 1:  # or the largest would decide when to stop
            sizes = self._fields.spread(self._fields.largest(dual))
            dual = ratio(dual, sizes)
        try:
            return sizes * self._inverse(dual)
        except ConvergenceError as error:
            message = f"The inner product of {self._name} is not positive definite."
            raise ProblemError(message) from error

    def preconditioner(self, free: Flags) -> Operator:
        """Nearly the inverse between the `free` entries."""
        if self._latest is None or anywhere(self._comm, (self._latest[0] != free).any()):
            mat = self.matrix.mat
            if anywhere(self._comm, not free.all()):
                mat, fixed = mat.copy(), first_index(self._comm, len(free)) + np.flatnonzero(~free)
                mat.zeroRowsColumns(fixed.astype(PETSc.IntType), largest(self._comm, self.diagonal))
            is_known = mat is self.matrix.mat and not self._is_mass
            inverse = self._inverse if is_known else self._inverse_of(mat, _ROUGH_MASS)
            self._latest = (free.copy(), inverse)
        return self._latest[1]

    @functools.cached_property
    def _inverse(self) -> Operator:
        return self._inverse_of(self.matrix.mat, _MASS)

    def _inverse_of(self, mat: PETSc.Mat, mass_options: Options) -> Operator:
        if self._is_diagonal:
            diagonal = self.diagonal
            return lambda dual: dual / diagonal
        if self._is_mass:
            return MassIteration(mat, mass_options)
        return LinearSolver(mat, self._config).solve

    def _check_and_complete(self) -> None:
        """Put a diagonal on the rows that a user's form does not reach."""
        comm, (rows, columns, values) = self._comm, entries_of(self.matrix.mat)
        diagonal = self.matrix.diagonal()
        size, scale = len(diagonal), largest(comm, diagonal)
        # A basis function that vanishes on a facet does so only up to round-off.
        magnitudes = np.bincount(rows, np.abs(values), minlength=size)
        self._unseen = np.abs(diagonal) <= np.minimum(1e-12 * magnitudes, 1e-24 * scale)
        if anywhere(comm, (diagonal[~self._unseen] <= 0).any()) or not 0 < scale < np.inf:
            raise ProblemError(f"The inner product of {self._name} is not positive.")
        probe = 1 + np.random.default_rng(comm.rank).random(size)
        skew = self.matrix.apply(probe) - self.matrix.apply_transposed(probe)
        if largest(comm, skew / np.where(self._unseen, scale, diagonal)) > 1e-10:
            raise ProblemError(f"The inner product of {self._name} is not symmetric.")
        first = first_index(comm, size)
        own, filling = first + np.arange(size), scale * self._unseen
        entries = np.append(first + rows, own), np.append(columns, own), np.append(values, filling)
        self.matrix = from_entries(comm, (size, size), *entries)


def _repeated(comm: MPI.Comm, matrix: SparseMatrix, lengths: Array) -> SparseMatrix:
    """The matrix times each length, for arrays in which each rank has its rows step by step."""
    rows, columns, values = entries_of(matrix.mat)
    starts = matrix.mat.getOwnershipRanges().astype(np.int64)
    sizes, steps = np.diff(starts), np.arange(len(lengths))[:, None]
    owners = np.searchsorted(starts[1:], columns, side="right")
    return from_entries(
        comm,
        (int(sizes[comm.rank]) * len(lengths),) * 2,
        starts[comm.rank] * len(lengths) + steps * sizes[comm.rank] + rows,
        columns + starts[owners] * (len(lengths) - 1) + steps * sizes[owners],
        lengths[:, None] * values,
    )


class MassIteration:
    """A KSP for a matrix on which it cannot fail."""

    def __init__(self, mat: PETSc.Mat, options: Options) -> None:
        self._options = PrefixedOptions(options)
        self.ksp = PETSc.KSP().create(mat.comm)
        self.ksp.setOperators(mat)
        self._options.configure(self.ksp)
        self._x, self._b = mat.createVecs()

    def __call__(self, b: Array) -> Array:
        return apply_to_array(self.ksp.solve, b, self._b, self._x).copy()
