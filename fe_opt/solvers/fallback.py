"""Trying candidate solvers on a matrix until one proves itself."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from petsc4py import PETSc

from fe_opt import shortcuts
from fe_opt.assembly.scales import FieldPartition, ratio
from fe_opt.assembly.sparse import apply_to_array, apply_to_rows
from fe_opt.errors import ConvergenceError, OutOfMemoryError
from fe_opt.interrupts import check_signals
from fe_opt.parallel import Array, Flags, Operator, largest, norm, total
from fe_opt.solvers import accuracy, iterative_refinement, memory
from fe_opt.solvers.choice import (
    MatrixTraits,
    candidates,
    is_absolute,
    is_factorisation,
    leaves_choice,
    package_of,
)
from fe_opt.solvers.guess import Guesses
from fe_opt.solvers.lagging import Lag
from fe_opt.solvers.options import Options, PrefixedOptions, message_of, reason_name
from fe_opt.solvers.scaled_matrix import ScaledMatrix
from fe_opt.solvers.structured import setup
from fe_opt.solvers.structured.parts import Part

_SINGULAR = (
    "the matrix is singular. Usually a Dirichlet condition is missing, a constant or a pressure "
    "is left undetermined (declare it with nullspace=...), or a coefficient vanishes"
)
_ACCURATE = 1e-11  # The backward error above which factors are refined, unless less has paid.
_WORTH_GUESSING = 1e-5  # Rougher solves are for corrections, which are unlike one another.


@dataclass(frozen=True)
class SolverConfig:
    """All that a solver needs to know besides the matrix."""

    dimension: int
    parts: Sequence[Part] = ()  # of the unknowns, if they are known
    suits_multigrid: bool = False
    is_time_step: bool = False
    solves: int = 1
    options: Options = field(default_factory=dict)
    adjoint_options: Options = field(default_factory=dict)
    unconstrained: Operator | None = None  # The product with the matrix, without conditions.
    counts: Counter[str] = field(default_factory=Counter)
    # Given these, the solver scales the matrix in place. Otherwise it leaves it as it is.
    fields: FieldPartition | None = None
    free: Flags | None = None  # The other rows are those of the identity.


class _Failure(Exception):
    """One candidate solver has failed."""


class FallbackSolver:
    """A KSP for the first candidate that has not failed."""

    _matrix: ScaledMatrix

    def __init__(self, config: SolverConfig, options: Options) -> None:
        self._config, self._given = config, options
        self._is_absolute = is_absolute(options)
        self._candidates: list[dict[str, Any]] = []
        self._index = 0
        self._ksp: PETSc.KSP | None = None
        self._is_proven = self._refines = False
        self._goal = _ACCURATE
        self._lag: Lag | None = None
        self._guesses = Guesses(transposed=False), Guesses(transposed=True)

    @property
    def _chosen(self) -> dict[str, Any]:
        return self._candidates[self._index]

    @property
    def is_direct(self) -> bool:
        options = self._chosen
        return options["ksp_type"] == "preonly" and is_factorisation(options)

    @property
    def is_relaxable(self) -> bool:
        """Whether it iterates, to a tolerance of our own."""
        return self._is_own_iteration and not {"ksp_rtol", "ksp_atol"} & set(self._given)

    @property
    def _is_own_iteration(self) -> bool:
        is_shell = self._matrix.is_matrix_free and self._matrix.approximation is self._matrix.mat
        return leaves_choice(self._given) and not (self.is_direct or is_shell)

    @property
    def _operators(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        return self._matrix.mat, self._matrix.mat if self.is_direct else self._matrix.approximation

    @property
    def solves_transposed(self) -> bool:
        """PETSc's SuperLU_DIST, for one, returns a wrong solution and no error."""
        options = self._chosen
        if is_factorisation(options):
            is_ours = self.is_direct or self._is_own_iteration
            return is_ours and package_of(options) in ("mumps", "petsc")
        return self._is_own_iteration

    def update(self, matrix: ScaledMatrix, traits: MatrixTraits) -> None:
        fitting = candidates(traits, self._given)
        if fitting != self._candidates:
            self._candidates, self._index, self._ksp = fitting, 0, None
        elif self._lag and not matrix.has_scales_of(self._matrix):
            self._lag.expire()
        elif not self.is_direct and not matrix.is_scaled_like(self._matrix):
            self._ksp = None  # Multigrid would keep the interpolation of the old scales.
        self._is_fleeting = traits.is_fleeting
        self._matrix, self._scaling, self._fields = matrix, matrix.scaling, matrix.scaling.fields
        self._comm, self._is_fresh = self._fields.comm, True

    def solve(self, b: Array, transposed: bool = False) -> Array:
        """For one right-hand side, or for each row of a block."""
        if b.ndim == 2:
            return np.array(self._solve_rows(b, transposed))
        check_signals(self._comm)
        sizes = self._fields.largest(b)
        size = sizes.max()
        if size == 0:
            return np.zeros_like(b)
        if size == np.inf:
            raise ConvergenceError("A right-hand side holds NaN or infinite entries")
        is_indifferent = self._is_absolute or (self.is_direct and not self._is_fresh)
        if is_indifferent and 1e-100 < size < 1e100:
            return self._first_success(b, transposed)
        return self._shifted(self._first_success, b, transposed)

    def _solve_rows(self, rows: Array, transposed: bool) -> list[Array]:
        """Factors that the first row has proved take the others in one pass."""
        done: list[Array] = []
        while self._is_fresh and len(done) < len(rows):
            done.append(self.solve(rows[len(done)], transposed))
        rest = rows[len(done) :]
        if len(rest) < 2 or self._refines or not (self.is_direct and shortcuts.allowed()):
            return done + [self.solve(b, transposed) for b in rest]
        try:
            block = self.run_ksp(rest, transposed)
        except _Failure:
            return done + [self.solve(b, transposed) for b in rest]
        for b, x in zip(rest, block, strict=True):
            size = self._fields.largest(b).max()
            is_safe = size == 0 or (1e-100 < size < 1e100 and not self._is_uneven(x, transposed))
            done.append(x if is_safe else self.solve(b, transposed))
        return done

    def _shifted(self, solve: Callable[[Array, bool], Array], b: Array, transposed: bool) -> Array:
        """Solve with a right-hand side of size one, safe from underflow and absolute tests."""
        shifts = self._matrix.shifts(self._fields.largest(b), transposed)
        inward, outward = map(self._fields.spread, shifts)
        x = solve(np.ldexp(b, -inward), transposed)
        with np.errstate(over="ignore"):
            return np.ldexp(x, outward)

    def _first_success(self, b: Array, transposed: bool) -> Array:
        while True:
            try:
                return self._checked_solve(b, transposed)
            except (_Failure, OutOfMemoryError) as failure:
                self._ksp, self._is_fresh = None, True
                if self._lag and self._lag.is_stale:
                    continue
                self._index = (self._index + 1) % len(self._candidates)
                if self._index == 0 and isinstance(failure, _Failure):
                    raise ConvergenceError(f"A linear solve failed: {failure}") from None
                if self._index == 0:
                    raise

    def _checked_solve(self, b: Array, transposed: bool) -> Array:
        if not self._is_fresh:
            return self._accurate(b, transposed)
        if self._ksp is None:
            self._create()
        assert self._ksp is not None
        if self._lag:
            self._ksp.getPC().setReusePreconditioner(self._lag.keeps())
        if not (self._lag and self._lag.is_stale):
            self.factorise()
        is_exact = self.is_direct or (self._lag and is_factorisation(self._chosen))
        if not self._is_proven and is_exact:
            self._prove_factors()
        x = self._accurate(b, transposed)
        if self._chosen["ksp_type"] == "preonly":
            self._check_defect(b, x, transposed)
        if not self._is_proven:
            if not is_exact:
                self._look_for_constants()
            self._options.warn_of_unused(self._given)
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
        if not self.is_direct and not left <= 1e-4:
            raise _Failure("preonly needs an exact pc_type")
        if self.is_direct and not left <= 1e-8:
            # Only factors with pivoting, or the last, are given the benefit of ill-conditioning.
            is_last = self._index == len(self._candidates) - 1
            package = package_of(self._chosen)
            if left == np.inf or (package == "petsc" and not is_last):
                raise _Failure(_SINGULAR)
            if self._is_proven:
                self._prove_factors()

    def _prove_factors(self) -> None:
        """A singular system with a consistent right-hand side is solved without complaint."""
        sizes = self._fields.spread(self._scaling.columns)
        known = sizes * np.random.default_rng(self._comm.rank).uniform(1, 2, len(sizes))
        image = self._matrix.apply(known)
        x = self.run_ksp(image, False)
        error = largest(self._comm, (x - known) / sizes)
        if error > 1e-8:
            # Poor pivots cost the factors digits, which further solves regain.
            refined = self._refined(image, x, False, iterative_refinement.ROUND_OFF)[0]
            gained = largest(self._comm, (refined - known) / sizes)
            if gained < error / 100:
                self._refines, self._goal = True, iterative_refinement.ROUND_OFF
            error = min(error, gained)
        if not error < 1e-3:
            raise _Failure(_SINGULAR)

    def _look_for_constants(self) -> None:
        """An extra iterative solve is too dear, so look only for the commonest null vectors."""
        scaling, fields = self._scaling, self._fields
        counts = fields.sums(scaling.free.astype(float))
        sizes = scaling.free * fields.spread(scaling.columns)
        constants = (sizes * (fields.numbers == number) for number in np.flatnonzero(counts))
        images = np.array([scaling.weights * self._matrix.apply(each) for each in constants])
        weakest = np.linalg.eigh(total(self._comm, np.einsum("fi,gi->fg", images, images)))[1][:, 0]
        if norm(self._comm, np.einsum("f,fi->i", weakest, images)) <= 1e-14 * counts.sum() ** 0.5:
            raise _Failure(_SINGULAR)

    def _accurate(self, b: Array, transposed: bool) -> Array:
        """A solution that meets each equation, also those that are small beside the others."""
        if not self.is_relaxable:
            return self._met(b, self.run_ksp(b, transposed), transposed)
        assert self._ksp is not None
        guesses, matrix = self._guesses[transposed], self._matrix
        rtol = max(accuracy.tolerance(), self._chosen["ksp_rtol"])
        self._ksp.setTolerances(rtol=rtol)
        if rtol > _WORTH_GUESSING:
            return self._met(b, self.run_ksp(b, transposed), transposed)
        if shortcuts.allowed() and (x := guesses.multiple(matrix, b, rtol)) is not None:
            return x
        # Outside a time loop, an exact result must not depend on what was solved before.
        guess = guesses.best(matrix, b) if accuracy.tolerance() or self._lag else None
        x = self._met(b, self.run_ksp(b, transposed, guess), transposed)
        guesses.add(matrix, b, x, rtol)
        return x

    def _met(self, b: Array, x: Array, transposed: bool) -> Array:
        assert self._ksp is not None
        if self.is_direct:
            is_checked = self._is_fresh or self._refines or self._is_uneven(x, transposed)
            goal, allowed = self._goal, _ACCURATE
        else:
            is_checked = self._ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_RTOL
            goal = allowed = iterative_refinement.goal_for(self._ksp.getTolerances()[0])
        if not is_checked:
            return x
        refined, error = self._refined(b, x, transposed, goal)
        self._refines |= self._is_fresh and refined is not x
        if error < np.inf and iterative_refinement.is_missed(error, allowed):
            raise _Failure(
                f"{self._ksp.getType()} with {self._ksp.getPC().getType()} leaves some equations "
                f"unmet by {error:.1g} of their terms. The matrix may be singular, or need "
                "another solver"
            )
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
            lambda defect: self._shifted(self.run_ksp, defect, transposed),
            self._scaling,
            goal,
            transposed,
        )

    def _create(self) -> None:
        config, matrix, chosen = self._config, self._matrix, self._chosen
        self._options, self._lag = PrefixedOptions(chosen), None
        ksp = PETSc.KSP().create(self._comm)
        ksp.setOperators(*self._operators)
        self._options.configure(ksp)
        self._set_up: setup.SetUp = lambda _: None
        if self._is_own_iteration and self._is_fleeting:
            # What factors cost, in iterations.
            price = {"bjacobi": 8, "lu": 25, "cholesky": 25}.get(chosen["pc_type"])
            self._lag = Lag(price) if price else None
        if self._is_own_iteration:
            ksp.addConvergenceTest(_give_up_early, prepend=False)
            known = config.parts, matrix, self._options, chosen, config.unconstrained
            self._set_up = self._call(lambda: setup.install(ksp.getPC(), *known))
        else:
            setup.describe(ksp.getPC(), config.parts, matrix)
        self._x, self._b = matrix.mat.createVecs()
        self._ksp = ksp

    def factorise(self) -> None:
        """Set the KSP up, as `solve` does when it has to."""
        assert self._ksp is not None
        self._config.counts["factorizations"] += 1
        self._ksp.setOperators(*self._operators)  # Or PETSc would put it off.
        self._call(lambda: self._set_up(self._matrix))
        self._call(self._ksp.setUp)

    def _call[T](self, action: Callable[[], T]) -> T:
        try:
            with memory.named():
                return action()
        except PETSc.Error as error:
            raise _Failure(message_of(error)) from error
        finally:
            self._matrix.raise_failure()

    def run_ksp(self, b: Array, transposed: bool, guess: Array | None = None) -> Array:
        """One solve, with none of the checks of `solve`."""
        ksp, counts, matrix = self._ksp, self._config.counts, self._matrix
        assert ksp is not None
        inward, outward = (matrix.right, matrix.left) if transposed else (matrix.left, matrix.right)
        if self.is_relaxable:
            ksp.setInitialGuessNonzero(guess is not None)
            self._x.array_w[:] = 0.0 if guess is None else guess / outward
        if b.ndim == 1:
            solve = ksp.solveTranspose if transposed else ksp.solve
            x = self._call(lambda: apply_to_array(solve, inward * b, self._b, self._x))
        else:
            solve = ksp.matSolveTranspose if transposed else ksp.matSolve
            x = self._call(lambda: apply_to_rows(solve, inward * b, self._comm))
        counts["linear_solves"] += len(b) if b.ndim == 2 else 1
        counts["linear_iterations"] += ksp.getIterationNumber()
        if self._lag:
            self._lag.note(ksp.getIterationNumber(), ksp.getTolerances()[0])
        if (reason := ksp.getConvergedReason()) < 0:
            memory.check_factors(ksp)
            if self.is_direct:
                raise _Failure(_SINGULAR)
            raise _Failure(
                f"{ksp.getType()} with {ksp.getPC().getType()} stopped after "
                f"{ksp.getIterationNumber()} iterations "
                f"({reason_name(PETSc.KSP.ConvergedReason, reason)}). The preconditioner may not "
                "suit this matrix, or the matrix is singular. Try the default solver"
            )
        return outward * x


def _give_up_early(ksp: PETSc.KSP, iteration: int, size: float) -> int:
    """Another candidate follows, so stop if a quarter of the iterations have gained little."""
    if iteration == 0:
        ksp.setAttr("first", size)
    is_slow = 4 * iteration >= ksp.getTolerances()[3] and size > 1e-2 * ksp.getAttr("first")
    return int(PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT) if is_slow else 0
