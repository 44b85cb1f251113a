"""One control's inner product as a matrix, with exact and rough inverses."""

import functools
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from ufl import classes

from fe_opt.assembly.assembled import AssembledMatrix
from fe_opt.assembly.scales import FieldPartition, ratio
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
from fe_opt.parallel import Array, Flags, Indices, Operator, anywhere, largest
from fe_opt.solvers.config import SolverConfig
from fe_opt.solvers.linear_solver import LinearSolver
from fe_opt.solvers.options import Options, PrefixedOptions
from fe_opt.symbolic.structure import find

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
# With rates, the role of the diagonal goes to the couplings of each dof with itself in time. Those
# lie on one rank, and ILU(0) is exact for them.
_LINES = {
    "pc_type": "bjacobi",
    "sub_pc_type": "ilu",
    "sub_pc_factor_zeropivot": 0,
    "sub_pc_factor_shift_type": "none",
}

# Only the values tell the size of what is constant in time. This leaves them three digits.
_LEAST_SHARE = 1e3 * np.finfo(float).eps
_REASON = PETSc.KSP.ConvergedReason
_NOT_POSITIVE = (_REASON.DIVERGED_INDEFINITE_MAT, _REASON.DIVERGED_INDEFINITE_PC)


class InnerProduct:
    """For the present mesh, and over all steps of a per-step control. Collective.

    `forms` are that of the values, and perhaps that of their rates. A Constant has none.
    """

    def __init__(self, block: ControlBlock, forms: Sequence[AssembledMatrix]) -> None:
        variable, comm = block.variable, block.variable.comm
        self._comm, self._name = comm, variable.label
        is_named = isinstance(block.inner, str)
        self._is_mass = is_named and (block.inner == "L2" or not forms)
        # A user's form may couple the components; ours leave each to itself.
        self._fields = variable.fields if is_named else None
        self._width = size = variable.shape[1]
        matrices = [summed(form.parts()) for form in forms]
        if not forms:
            matrices = [from_entries(comm, (size, size), np.arange(size), np.arange(size), 1.0)]
        self.matrix, self._unseen = matrices[0], np.zeros(size, dtype=bool)
        if not is_named:
            self._unseen = self._check_and_complete()
        self._has_rates = len(forms) > 1 or (not forms and block.inner == "H1")
        if block.per_step and block.timeline:
            lengths, steps = block.timeline.lengths, np.arange(len(block.timeline.lengths))
            self.matrix = _in_time(comm, self.matrix, len(steps), steps, steps, lengths)
            self._unseen = np.tile(self._unseen, len(steps))
            if self._has_rates:
                factor = 1.0 if forms else lengths.sum() ** 2
                self._add_rates(matrices[-1], factor / block.timeline.gaps)
            if self._has_rates and forms:
                self._check_and_complete()
                if _are_masses(forms) and not _couples(self.matrix, variable.fields):
                    self._is_mass, self._fields = True, variable.fields
        self.diagonal = self.matrix.diagonal()
        self._is_diagonal = self.matrix.mat.getInfo()["nz_used"] == self.matrix.mat.getSize()[0]
        is_continuous = variable.space.ufl_element().sobolev_space.name == "H1"
        dimension = variable.space.ufl_domain().topological_dimension
        dimension = min(dimension + self._has_rates, 3)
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
        if self._is_mass and self._has_rates:
            return MassIteration(
                mat, {**mass_options, **_LINES}, _lines(self._comm, mat, self._width)
            )
        if self._is_mass:
            return MassIteration(mat, mass_options)
        return LinearSolver(mat, self._config).solve

    def _add_rates(self, matrix: SparseMatrix, weights: Array) -> None:
        shape = (len(weights) + 1, self._width)
        rates = _in_time(self._comm, matrix, shape[0], *_differences(weights))
        kept, added = (each.diagonal().reshape(shape).sum(axis=0) for each in (self.matrix, rates))
        if anywhere(self._comm, (added < -_LEAST_SHARE * kept).any()):
            raise ProblemError(f"The inner product of {self._name} is not positive in the rates.")
        if anywhere(self._comm, (kept < _LEAST_SHARE * added).any()):
            raise ProblemError(
                f"In the inner product of {self._name}, the values are lost in the round-off of "
                "the rates: some steps are too short, or the term with Dt is too large."
            )
        self.matrix = summed([(1.0, self.matrix), (1.0, rates)])

    def _check_and_complete(self) -> Flags:
        """Put a diagonal on the rows that a user's form does not reach, and return those."""
        comm, (rows, columns, values) = self._comm, entries_of(self.matrix.mat)
        diagonal = self.matrix.diagonal()
        size, scale = len(diagonal), largest(comm, diagonal)
        # A basis function that vanishes on a facet does so only up to round-off.
        magnitudes = np.bincount(rows, np.abs(values), minlength=size)
        unseen = np.abs(diagonal) <= np.minimum(1e-12 * magnitudes, 1e-24 * scale)
        if anywhere(comm, (diagonal[~unseen] <= 0).any()) or not 0 < scale < np.inf:
            raise ProblemError(f"The inner product of {self._name} is not positive.")
        probe = 1 + np.random.default_rng(comm.rank).random(size)
        skew = self.matrix.apply(probe) - self.matrix.apply_transposed(probe)
        if largest(comm, skew / np.where(unseen, scale, diagonal)) > 1e-10:
            raise ProblemError(f"The inner product of {self._name} is not symmetric.")
        first = first_index(comm, size)
        own, filling = first + np.arange(size), scale * unseen
        entries = np.append(first + rows, own), np.append(columns, own), np.append(values, filling)
        self.matrix = from_entries(comm, (size, size), *entries)
        return unseen


def _in_time(
    comm: MPI.Comm, matrix: SparseMatrix, count: int, one: Indices, other: Indices, factors: Array
) -> SparseMatrix:
    """The matrix times each factor, between `one` and the `other` of `count` steps.

    It is for arrays in which each rank has its rows step by step.
    """
    rows, columns, values = entries_of(matrix.mat)
    starts = matrix.mat.getOwnershipRanges().astype(np.int64)
    sizes, owners = np.diff(starts), np.searchsorted(starts[1:], columns, side="right")
    return from_entries(
        comm,
        (int(sizes[comm.rank]) * count,) * 2,
        starts[comm.rank] * count + one[:, None] * sizes[comm.rank] + rows,
        columns + starts[owners] * (count - 1) + other[:, None] * sizes[owners],
        factors[:, None] * values,
    )


def _differences(weights: Array) -> tuple[Indices, Indices, Array]:
    """The rows, columns and entries of the matrix of Σ wₙ (qₙ₊₁ − qₙ)²."""
    n = np.arange(len(weights))
    entries = np.concatenate([weights, weights, -weights, -weights])
    return np.r_[n, n + 1, n, n + 1], np.r_[n, n + 1, n + 1, n], entries


def _lines(comm: MPI.Comm, mat: PETSc.Mat, width: int) -> PETSc.Mat:
    """The entries that join a dof with itself, if this rank has `width` dofs in each step."""
    (rows, columns, values), (first, end) = entries_of(mat), mat.getOwnershipRange()
    rows = rows + first
    kept = (first <= columns) & (columns < end) & ((columns - rows) % max(width, 1) == 0)
    return from_entries(comm, (end - first,) * 2, rows[kept], columns[kept], values[kept]).mat


def _are_masses(forms: Sequence[AssembledMatrix]) -> bool:
    return not any(find(each.form, (classes.Grad, classes.Restricted)) for each in forms)


def _couples(matrix: SparseMatrix, fields: FieldPartition) -> bool:
    masks = (fields.numbers == field for field in range(fields.count))
    probe = 1 + np.random.default_rng(fields.comm.rank).random(len(fields.numbers))
    return any(anywhere(fields.comm, matrix.apply(own * probe)[~own].any()) for own in masks)


class MassIteration:
    """A KSP that cannot fail on a positive matrix. Its preconditioner is that of `like`."""

    def __init__(self, mat: PETSc.Mat, options: Options, like: PETSc.Mat | None = None) -> None:
        self._options = PrefixedOptions(options)
        self.ksp = PETSc.KSP().create(mat.comm)
        self.ksp.setOperators(mat, like)
        self._options.configure(self.ksp)
        self._x, self._b = mat.createVecs()

    def __call__(self, b: Array) -> Array:
        x = apply_to_array(self.ksp.solve, b, self._b, self._x).copy()
        if self.ksp.getConvergedReason() in _NOT_POSITIVE:
            raise ConvergenceError("An inner product is not positive definite.")
        return x
