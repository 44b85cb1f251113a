"""Trying candidate solvers on a matrix until one proves itself."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from fe_opt import shortcuts
from fe_opt.assembly.scales import ratio
from fe_opt.errors import ConvergenceError, OutOfMemoryError
from fe_opt.interrupts import check_signals
from fe_opt.parallel import Array, largest
from fe_opt.solvers import accuracy, iterative_refinement
from fe_opt.solvers.candidate import Candidate
from fe_opt.solvers.choice import (
    MatrixTraits,
    candidates,
    has_package,
    is_absolute,
    only_saves_memory,
    package_of,
    price_of_factors,
)
from fe_opt.solvers.config import SolverConfig
from fe_opt.solvers.failure import SINGULAR, Failure
from fe_opt.solvers.null_vectors import has_plain_null_vector
from fe_opt.solvers.options import Options
from fe_opt.solvers.scaled_matrix import ScaledMatrix

_ACCURATE = 1e-11  # The backward error above which factors are refined, unless less has paid.


class FallbackSolver:
    """Solves with the first candidate that has not failed, and checks what it finds."""

    candidate: Candidate

    def __init__(self, config: SolverConfig, options: Options) -> None:
        self._config, self._given = config, options
        self._is_absolute = is_absolute(options)
        self._traits: MatrixTraits | None = None
        self._choices: list[dict[str, Any]] = []
        self._index: int = 0
        self._is_proven = self._refines = self._has_warned = False
        self._goal = _ACCURATE
        # An iterative candidate that has made way for factors, until the matrix changes.
        self._set_aside: tuple[int, Candidate] | None = None
        self._may_set_aside = True

    def update(self, matrix: ScaledMatrix, traits: MatrixTraits) -> None:
        """Take note of new values."""
        fitting = self._choices if traits == self._traits else candidates(traits, self._given)
        self._matrix, self._scaling, self._fields = matrix, matrix.scaling, matrix.scaling.fields
        self._comm, self._is_fresh, self._traits = self._fields.comm, True, traits
        set_aside, self._set_aside = self._set_aside, None
        if fitting == self._choices:
            self._index, self.candidate = set_aside or (self._index, self.candidate)
            self.candidate.update(matrix)
        else:
            self._choices = fitting
            self._take(0)

    def solve(self, b: Array, transposed: bool = False) -> Array:
        """For one right-hand side, or for each row of a block."""
        if b.ndim == 2:
            return np.array(self._solve_rows(b, transposed))
        check_signals(self._comm)
        size = largest(self._comm, b)
        if size == 0:
            return np.zeros_like(b)
        if size == np.inf:
            raise ConvergenceError("A right-hand side holds NaN or infinite entries")
        is_indifferent = self._is_absolute or (self.candidate.is_direct and not self._is_fresh)
        if is_indifferent and 1e-100 < size < 1e100:
            return self._first_success(b, transposed)
        return self._shifted(self._first_success, b, transposed)

    def _solve_rows(self, rows: Array, transposed: bool) -> list[Array]:
        """Factors that the first row has proved take the others in one pass."""
        done: list[Array] = []
        while self._is_fresh and len(done) < len(rows):
            done.append(self.solve(rows[len(done)], transposed))
        rest = rows[len(done) :]
        if len(rest) < 2 or self._refines or not (self.candidate.is_direct and shortcuts.allowed()):
            return done + [self.solve(b, transposed) for b in rest]
        try:
            block = self.candidate.run(rest, transposed)
        except Failure:
            return done + [self.solve(b, transposed) for b in rest]
        for b, x in zip(rest, block, strict=True):
            size = self._fields.largest(b).max()
            is_safe = size == 0 or (1e-100 < size < 1e100 and not self._is_uneven(x, transposed))
            done.append(x if is_safe else self.solve(b, transposed))
        return done

    def _shifted(self, solve: Callable[[Array, bool], Array], b: Array, transposed: bool) -> Array:
        """Solve with a right-hand side of size one, safe from underflow and absolute tests."""
        shifts = self._matrix.shifts(self._fields.largest(b), transposed)
        inward, outward = shifts if self._fields.count == 1 else map(self._fields.spread, shifts)
        x = solve(np.ldexp(b, -inward), transposed)
        with np.errstate(over="ignore"):
            return np.ldexp(x, outward)

    def _take(self, index: int) -> None:
        assert self._traits is not None
        known = self._given, self._config, self._matrix, self._traits.is_fleeting
        self._index, self._is_fresh = index, True
        self.candidate = Candidate(self._choices[index], *known)

    def _first_success(self, b: Array, transposed: bool) -> Array:
        self._factorise_if_cheaper()
        while True:
            try:
                return self._checked_solve(b, transposed)
            except (Failure, OutOfMemoryError) as failure:
                if self._set_aside:
                    (self._index, self.candidate), self._set_aside = self._set_aside, None
                    self._may_set_aside, self._is_fresh = False, True
                    continue
                later = range(self._index + (not self.candidate.is_stale), len(self._choices))
                is_short = isinstance(failure, OutOfMemoryError)
                left = [i for i in later if is_short or not only_saves_memory(self._choices[i])]
                self._take(left[0] if left else 0)
                if left and self._traits and self._traits.has_approximation:
                    self._warn_if_dropped(failure)
                if not left and is_short:
                    raise
                if not left:
                    raise ConvergenceError(f"A linear solve failed: {failure}") from None

    def _warn_if_dropped(self, failure: Exception) -> None:
        if self.candidate.is_direct and not self._has_warned:
            self._has_warned = True
            cause = str(failure).partition(". ")[0]
            warnings.warn(
                f"The form given as preconditioner has not helped ({cause}). The Jacobian is "
                "factorised instead.",
                stacklevel=2,
            )

    def _factorise_if_cheaper(self) -> None:
        """Once slow iterations with one matrix have cost as much as its factors would."""
        assert self._traits is not None
        is_slow = self.candidate.is_relaxable and self.candidate.surplus > price_of_factors(
            self._traits
        )
        if is_slow and self._may_set_aside and has_package("mumps"):
            self._set_aside = self._index, self.candidate
            self._take([each["ksp_type"] for each in self._choices].index("preonly"))

    def _checked_solve(self, b: Array, transposed: bool) -> Array:
        candidate, improve = self.candidate, functools.partial(self._accurate, b, transposed)
        if not self._is_fresh:
            return candidate.solve(b, transposed, improve)
        candidate.set_up()
        if not self._is_proven and candidate.is_exact:
            self._prove_factors()
        x = candidate.solve(b, transposed, improve)
        if candidate.chosen["ksp_type"] == "preonly":
            self._check_defect(b, x, transposed)
        if not self._is_proven:
            if not candidate.is_exact and has_plain_null_vector(self._matrix, self._config.parts):
                raise Failure(SINGULAR)
            candidate.options.warn_of_unused(self._given)
        self._is_proven, self._is_fresh = True, False
        return x

    def _check_defect(self, b: Array, x: Array, transposed: bool) -> None:
        """New values may have made the matrix singular, which leaves part of the load over."""
        scaling = self._scaling
        weights = (
            self._fields.spread(scaling.columns) * scaling.free if transposed else scaling.weights
        )
        defect = b - self._matrix.apply(x, transposed)
        left = ratio(largest(self._comm, weights * defect), largest(self._comm, weights * b))
        if not self.candidate.is_direct and not left <= 1e-4:
            raise Failure("preonly needs an exact pc_type")
        if self.candidate.is_direct and not left <= 1e-8:
            # Only factors with pivoting, or the last, are given the benefit of ill-conditioning.
            is_last = self._index == len(self._choices) - 1
            package = package_of(self.candidate.chosen)
            if left == np.inf or (package == "petsc" and not is_last):
                raise Failure(SINGULAR)
            if self._is_proven:
                self._prove_factors()

    def _prove_factors(self) -> None:
        """A singular system with a consistent right-hand side is solved without complaint."""
        sizes = self._fields.spread(self._scaling.columns)
        known = sizes * np.random.default_rng(self._comm.rank).uniform(1, 2, len(sizes))
        image = self._matrix.apply(known)
        x = self.candidate.run(image, False)
        error = largest(self._comm, (x - known) / sizes)
        if error > 1e-8:
            # Poor pivots cost the factors digits, which further solves regain.
            refined = self._refined(image, x, False, iterative_refinement.ROUND_OFF)[0]
            gained = largest(self._comm, (refined - known) / sizes)
            if gained < error / 100:
                self._refines, self._goal = True, iterative_refinement.ROUND_OFF
            error = min(error, gained)
        if not error < 1e-3:
            raise Failure(SINGULAR)

    def _accurate(self, b: Array, transposed: bool, x: Array) -> Array:
        """A solution that meets each equation, also those that are small beside the others."""
        ksp = self.candidate.ksp
        if self.candidate.is_direct:
            is_checked = self._is_fresh or self._refines or self._is_uneven(x, transposed)
            goal, allowed = self._goal, _ACCURATE
        else:
            is_checked = ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_RTOL
            goal = allowed = iterative_refinement.goal_for(ksp.getTolerances()[0])
        if not is_checked:
            return x
        refined, error = self._refined(b, x, transposed, goal)
        self._refines |= self._is_fresh and refined is not x
        if error < np.inf and iterative_refinement.is_missed(error, allowed):
            raise Failure(
                f"{ksp.getType()} with {ksp.getPC().getType()} leaves some equations "
                f"unmet by {error:.1g} of their terms. The matrix may be singular, or need "
                "another solver"
            )
        # In time, what is tiny at first would be solved for again at every step.
        if self.candidate.is_relaxable and not (accuracy.tolerance() or self._config.is_time_step):
            apply = functools.partial(self._matrix.apply, transposed=transposed)
            solve = functools.partial(self._shifted, self.candidate.run, transposed=transposed)
            return iterative_refinement.resolved(refined, b, apply, solve, self._comm)
        return refined

    def _is_uneven(self, x: Array, transposed: bool) -> bool:
        """Whether pivoting may have mixed the round-off of one field into a far smaller one."""
        if self._fields.count == 1:
            return False
        scaling = self._scaling
        sizes = self._fields.largest(x) / (scaling.rows if transposed else scaling.columns)
        return bool(sizes.max() > 1e5 * sizes[sizes > 0].min(initial=np.inf))

    def _refined(self, b: Array, x: Array, transposed: bool, goal: float) -> tuple[Array, float]:
        return iterative_refinement.refined(
            x,
            lambda x: b - self._matrix.apply(x, transposed),
            lambda defect: self._shifted(self.candidate.correct, defect, transposed),
            self._scaling,
            goal,
            transposed,
        )
