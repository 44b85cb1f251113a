"""Static condensation: solving with [A B; C D] by S = A − B·D⁻¹·C, for a block-diagonal D."""

import contextlib
import functools
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from fe_opt.assembly.scales import ratio
from fe_opt.assembly.sparse import SparseMatrix, empty_matrix, first_index
from fe_opt.errors import ConvergenceError
from fe_opt.parallel import Array, Indices, rowwise
from fe_opt.pde.condensed.internal_variables import InternalVariables, fields_among
from fe_opt.solvers import iterative_refinement
from fe_opt.solvers.choice import leaves_choice
from fe_opt.solvers.config import SolverConfig
from fe_opt.solvers.linear_solver import LinearSolver
from fe_opt.solvers.scaled_matrix import ScaledMatrix
from fe_opt.solvers.structured.parts import Part
from fe_opt.solvers.structured.setup import suit_multigrid

# Where B·D⁻¹·C is so much larger than A, as a penalty is, their sum loses digits of A.
_SWAMPED = 100.0
_ACCURATE = 1e-11  # The backward error that refinement has to reach then.


@dataclass(frozen=True, eq=False)
class _KeptPart(Part):
    """A part whose dofs follow one another from `first`, among the unknowns that are kept."""

    first: int = 0
    size: int = 0

    @functools.cached_property
    def dofs(self) -> Indices:
        return np.arange(self.first, self.first + self.size)


class CondensedSolver:
    """As `LinearSolver`, which it falls back on for a matrix that cannot be condensed.

    Attributes:
        kept: The unknowns of S, in the array of all; and which of them are `free`.
        is_leading: Which belong to the displacement: the first vector, or else the first part.
        schur: The solver for S, unless it has fallen back.
    """

    approximation = None

    def __init__(self, mat: PETSc.Mat, config: SolverConfig, internal: InternalVariables) -> None:
        assert config.fields is not None and config.free is not None
        self._mat, self._config, self.internal = mat, config, internal
        parts = [part for part in config.parts if part not in internal.parts]
        self.kept = np.concatenate([part.dofs for part in parts])
        self.is_leading = np.isin(self.kept, max(parts, key=lambda part: part.is_vector).dofs)
        self.free, self._fields = config.free[self.kept], fields_among(config.fields, self.kept)
        self._reduced = self._reduced_config(parts)
        self._block_size = parts[0].components if len(parts) == 1 else 1
        comm, size = internal.comm, len(internal.dofs)
        first = first_index(comm, mat.getLocalSize()[0])
        self._sets = [
            PETSc.IS().createGeneral((first + dofs).astype(PETSc.IntType), comm)
            for dofs in (self.kept, internal.dofs)
        ]
        first = first_index(comm, size)
        rows, columns = first + internal.rows, first + internal.columns
        self._inverse = SparseMatrix(empty_matrix(comm, (size, size), rows, columns))
        self._products: list[PETSc.Mat | None] = [None] * 5
        self._known: dict[bool, tuple[PETSc.Mat, LinearSolver]] = {}
        self.update()

    def _reduced_config(self, parts: list[Part]) -> SolverConfig:
        config, kept = self._config, self.kept
        firsts = np.cumsum([0, *(len(part.dofs) for part in parts)]).tolist()
        moved = [
            _KeptPart(part.state, part.space, part.start, part.is_tied, first, len(part.dofs))
            for part, first in zip(parts, firsts, strict=False)
        ]
        size, apply = self._mat.getLocalSize()[0], config.unconstrained

        def unconstrained(x: Array) -> Array:
            """A alone: only the force on a uniform vector is asked for, which strains nothing."""
            assert apply is not None
            whole = np.zeros(size)
            whole[kept] = x
            return apply(whole)[kept]

        return replace(
            config,
            parts=moved,
            suits_multigrid=suit_multigrid(moved),
            unconstrained=unconstrained,
            fields=self._fields,
            free=self.free,
        )

    def update(self) -> None:
        """Take note of new values in the matrix, which is that of the present state."""
        self.schur: LinearSolver | None = None
        self._whole: LinearSolver | None = None
        self._measured: ScaledMatrix | None = None
        local = self.internal.jacobian()
        if not local.is_regular:
            return
        self._inverse.mat.setValuesCOO(local.inverse)
        (kept, own), (a, b, c, solved, through) = self._sets, self._products
        a = self._mat.createSubMatrix(kept, kept, a)
        b = self._mat.createSubMatrix(kept, own, b)
        c = self._mat.createSubMatrix(own, kept, c)
        solved = self._inverse.mat.matMult(c, solved)
        through = b.matMult(solved, through)
        self._products = [a, b, c, solved, through]
        self._coupling, self._solved = SparseMatrix(b), SparseMatrix(solved)

        fields, free = self._fields, self.free
        added, direct = (fields.sums(free * np.abs(m.getDiagonal().array_r)) for m in (through, a))
        is_swamped = ratio(added, direct) > _SWAMPED
        self._refines = bool(is_swamped.any()) or local.gain > _SWAMPED
        # A DG pressure is there to avoid that very sum; and a flux alone has no multigrid.
        loses_multigrid = self._config.suits_multigrid and not self._reduced.suits_multigrid
        if self.internal.is_at_points or not (loses_multigrid or (is_swamped & (direct > 0)).any()):
            self.schur = self._solver_for(0.0)

    def stiffened(self, share: float) -> LinearSolver:
        """A solver for (1 − share)·S + share·A. It lasts until the next call."""
        return self._solver_for(share)

    def _solver_for(self, share: float) -> LinearSolver:
        """Its matrix stays the same object, so that the analysis is reused."""
        direct, *_, through = self._products
        assert direct is not None
        if known := self._known.pop(bool(share), None):
            mat, solver = known
            mat.zeroEntries()
            mat.axpy(1.0, direct, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
            mat.axpy(share - 1, through, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
            solver.update()
        else:
            mat = direct.copy()
            mat.axpy(share - 1, through, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            mat.setBlockSizes(self._block_size, self._block_size)
            solver = LinearSolver(mat, self._reduced)
        self._known[bool(share)] = mat, solver
        return solver

    @property
    def matrix(self) -> ScaledMatrix:
        """The whole one, which is only measured."""
        if self._measured is None:
            fields, free = self._config.fields, self._config.free
            assert fields is not None and free is not None
            self._measured = ScaledMatrix(SparseMatrix(self._mat), fields, free, may_scale=False)
        return self._measured

    @property
    def is_iterative(self) -> bool:
        """Whether less accuracy would save work."""
        solver = self._whole or self.schur
        return solver is not None and solver.is_iterative

    def solve(self, b: Array) -> Array:
        """K⁻¹·b."""
        x = self._attempt(b, transposed=False)
        return self._fallback().solve(b) if x is None else x

    def solve_transposed(self, b: Array) -> Array:
        """K⁻ᵀ·b."""
        x = self._attempt(b, transposed=True)
        return self._fallback().solve_transposed(b) if x is None else x

    def _fallback(self) -> LinearSolver:
        self._whole = self._whole or LinearSolver(self._mat.copy(), self._config)
        return self._whole

    def _attempt(self, b: Array, transposed: bool) -> Array | None:
        if self._whole or not self.schur:
            return None
        solve = functools.partial(self._refined if self._refines else self._eliminated, transposed)
        options = {**self._config.options, **self._config.adjoint_options}
        # A user's preconditioner may suit only the whole matrix.
        may_fail = self._refines or not leaves_choice(options)
        with contextlib.suppress(*[ConvergenceError] * may_fail):
            return rowwise(solve, b)
        return None

    def _eliminated(self, transposed: bool, b: Array) -> Array:
        assert self.schur is not None
        kept, own, x = self.kept, self.internal.dofs, np.empty_like(b)
        if transposed:
            x[kept] = self.schur.solve_transposed(b[kept] - self._solved.apply_transposed(b[own]))
            rest = b[own] - self._coupling.apply_transposed(x[kept])
            x[own] = self._inverse.apply_transposed(rest)
        else:
            local = self._inverse.apply(b[own])
            x[kept] = self.schur.solve(b[kept] - self._coupling.apply(local))
            x[own] = local - self._solved.apply(x[kept])
        return x

    def _refined(self, transposed: bool, b: Array) -> Array:
        solve = functools.partial(self._eliminated, transposed)
        x = solve(b)
        if self.is_iterative:  # Its tolerance leaves more than round-off does.
            return x
        x, error = iterative_refinement.refined(
            x,
            lambda x: b - self.matrix.apply(x, transposed),
            solve,
            self.matrix.scaling,
            100 * iterative_refinement.ROUND_OFF,
            transposed,
        )
        if error > _ACCURATE:
            raise ConvergenceError("The Schur complement has lost too many digits")
        return x
