"""Trying candidate solvers on a matrix until one proves itself."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from petsc4py import PETSc

from fe_opt.algebra.options import Options, Prefixed, message_of, reason_name
from fe_opt.algebra.solver_choice import Traits, candidates
from fe_opt.algebra.sparse import Sparse, through
from fe_opt.errors import ConvergenceError
from fe_opt.interrupts import heed_signals
from fe_opt.parallel import Array, largest

_SINGULAR = (
    "the matrix is singular. Usually a Dirichlet condition is missing, a constant or a pressure "
    "is left undetermined (declare it with nullspace=...), or a coefficient vanishes"
)


@dataclass(frozen=True)
class Setting:
    """All that a solver needs to know besides the matrix."""

    dimension: int
    single_lagrange_field: bool = False
    solves: int = 1
    options: Options = field(default_factory=dict)
    adjoint_options: Options = field(default_factory=dict)
    # Tells a configured KSP about fields and rigid motions.
    describe: Callable[[PETSc.KSP], None] = lambda ksp: None
    counts: Counter[str] = field(default_factory=Counter)


class _Failure(Exception):
    """One candidate solver has failed."""


class Attempts:
    """A KSP for the first candidate that has not failed."""

    def __init__(self, matrix: Sparse, setting: Setting, options: Options) -> None:
        self._matrix, self._setting, self._given = matrix, setting, options
        self._comm = matrix.mat.comm.tompi4py()
        self._x, self._b = matrix.mat.createVecs()
        self._candidates: list[dict[str, object]] = []
        self._index = 0
        self._ksp: PETSc.KSP | None = None
        self._is_proven = self._refines = False
        self._is_fresh = True

    @property
    def is_direct(self) -> bool:
        options = self._candidates[self._index]
        return options["ksp_type"] == "preonly" and options["pc_type"] in ("lu", "cholesky")

    def update(self, traits: Traits) -> None:
        fitting = candidates(traits, self._given)
        if fitting != self._candidates:
            self._candidates, self._index, self._ksp = fitting, 0, None
        self._is_fresh = True

    def solve(self, b: Array, transposed: bool = False) -> Array:
        heed_signals(self._comm)
        size = largest(self._comm, b)
        if size == 0:
            return np.zeros_like(b)
        if not np.isfinite(size):
            raise ConvergenceError("A right-hand side holds NaN or infinite entries")
        while True:
            try:
                return self._checked_solve(b, size, transposed)
            except _Failure as failure:
                self._ksp, self._is_fresh = None, True
                self._index = (self._index + 1) % len(self._candidates)
                if self._index == 0:
                    raise ConvergenceError(f"A linear solve failed: {failure}") from None

    def _checked_solve(self, b: Array, size: float, transposed: bool) -> Array:
        if not self._is_fresh:
            return self._accurate(b, transposed)
        if self._ksp is None:
            self._create()
        self._factorise()
        if not self._is_proven and self.is_direct:
            self._prove_factors()
        x = self._accurate(b, transposed)
        if self._candidates[self._index]["ksp_type"] == "preonly":
            # Only the last candidate is given the benefit of ill-conditioning.
            allowed = 1e-4 if self._index == len(self._candidates) - 1 else 1e-8
            if not largest(self._comm, self._defect(b, x, transposed)) <= allowed * size:
                raise _Failure(_SINGULAR if self.is_direct else "preonly needs an exact pc_type")
        if not self._is_proven:
            if not self.is_direct:
                self._look_for_constants()
            self._options.warn_of_unused(self._given)
        self._is_proven, self._is_fresh = True, False
        return x

    def _prove_factors(self) -> None:
        """A singular system with a consistent right-hand side is solved without complaint."""
        known, image = self._known_pair()
        x = self._run(image, False)
        error = largest(self._comm, x - known)
        if error > 1e-8:
            # Equations of very different sizes cost the factors digits, which one more solve
            # regains.
            refined = largest(
                self._comm, x + self._run(self._defect(image, x, False), False) - known
            )
            self._refines, error = refined < error / 100, min(error, refined)
        if not error < 1e-3:
            raise _Failure(_SINGULAR)

    def _look_for_constants(self) -> None:
        """An extra iterative solve is too dear, so look only for the commonest null vector."""
        known, image = self._known_pair()
        constants = self._matrix.apply(np.ones_like(known))
        if largest(self._comm, constants) <= 1e-13 * largest(self._comm, image):
            raise _Failure(_SINGULAR)

    def _known_pair(self) -> tuple[Array, Array]:
        known = np.random.default_rng(self._comm.rank).uniform(1, 2, self._x.getLocalSize())
        return known, self._matrix.apply(known)

    def _accurate(self, b: Array, transposed: bool) -> Array:
        x = self._run(b, transposed)
        return x + self._run(self._defect(b, x, transposed), transposed) if self._refines else x

    def _defect(self, b: Array, x: Array, transposed: bool) -> Array:
        return b - (self._matrix.apply_transposed if transposed else self._matrix.apply)(x)

    def _create(self) -> None:
        self._options = Prefixed(self._candidates[self._index])
        ksp = PETSc.KSP().create(self._comm)
        ksp.setOperators(self._matrix.mat)
        self._options.configure(ksp)
        self._setting.describe(ksp)
        self._ksp = ksp

    def _factorise(self) -> None:
        assert self._ksp is not None
        self._setting.counts["factorizations"] += 1
        self._ksp.setOperators(self._matrix.mat)  # Or PETSc would put it off until the solve.
        try:
            self._ksp.setUp()
        except PETSc.Error as error:
            raise _Failure(message_of(error)) from error

    def _run(self, b: Array, transposed: bool) -> Array:
        ksp, counts = self._ksp, self._setting.counts
        assert ksp is not None
        try:
            x = through(ksp.solveTranspose if transposed else ksp.solve, b, self._b, self._x)
        except PETSc.Error as error:
            raise _Failure(message_of(error)) from error
        counts["linear_solves"] += 1
        counts["linear_iterations"] += ksp.getIterationNumber()
        if (reason := ksp.getConvergedReason()) < 0:
            if self.is_direct:
                raise _Failure(_SINGULAR)
            raise _Failure(
                f"{ksp.getType()} with {ksp.getPC().getType()} stopped after "
                f"{ksp.getIterationNumber()} iterations "
                f"({reason_name(PETSc.KSP.ConvergedReason, reason)}). The preconditioner may not "
                "suit this matrix, or the matrix is singular. Try the default solver"
            )
        return x.copy()
