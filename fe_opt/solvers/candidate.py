"""One set of options as a KSP, which is set up, kept and started as cheaply as it can be."""

from collections.abc import Callable

from petsc4py import PETSc

from fe_opt import shortcuts
from fe_opt.assembly.sparse import apply_to_array, apply_to_rows
from fe_opt.parallel import Array, Operator
from fe_opt.solvers import accuracy, memory
from fe_opt.solvers.choice import is_factorisation, leaves_choice, package_of
from fe_opt.solvers.config import SolverConfig
from fe_opt.solvers.failure import SINGULAR, Failure
from fe_opt.solvers.guess import Guesses, Offsets
from fe_opt.solvers.lagging import Lag
from fe_opt.solvers.options import Options, PrefixedOptions, message_of, reason_name
from fe_opt.solvers.scaled_matrix import ScaledMatrix
from fe_opt.solvers.structured import setup

_WORTH_GUESSING = 1e-5  # Rougher solves are for corrections, which are unlike one another.
# What factors cost, in iterations with them.
_PRICES = {"bjacobi": 8, "lu": 25, "cholesky": 25}
_SOLVE_WITH_FACTORS = 12


class Candidate:
    """It makes none of the checks of a solution. Every method is collective.

    Args:
        chosen: The options, of which the user has `given` some.
        matrix: The first. `is_fleeting` says that like ones will follow, each for a few solves.

    Attributes:
        is_exact: Whether new factors solve at once; `is_direct`, whether nothing iterates on them.
        is_relaxable: Whether it iterates, to a tolerance of our own.
        surplus: By how many iterations its solves with this matrix were dearer than with factors.
    """

    surplus = 0

    def __init__(
        self,
        chosen: Options,
        given: Options,
        config: SolverConfig,
        matrix: ScaledMatrix,
        is_fleeting: bool,
    ) -> None:
        self.chosen, self._config, self._matrix = chosen, config, matrix
        self.is_direct = chosen["ksp_type"] == "preonly" and is_factorisation(chosen)
        is_shell = matrix.is_matrix_free and matrix.approximation is matrix.mat
        self._is_own = leaves_choice(given) and not (self.is_direct or is_shell)
        self.is_relaxable = self._is_own and not {"ksp_rtol", "ksp_atol"} & set(given)
        price = _PRICES.get(str(chosen.get("pc_type"))) if self._is_own and is_fleeting else None
        self._lag = Lag(price) if price else None
        self.is_exact = self.is_direct or (is_factorisation(chosen) and bool(self._lag))
        self._guesses = Guesses(transposed=False), Guesses(transposed=True)
        self._ksp: PETSc.KSP | None = None
        self._offsets: Offsets | None = None

    @property
    def solves_transposed(self) -> bool:
        """PETSc's SuperLU_DIST, for one, returns a wrong solution and no error."""
        if is_factorisation(self.chosen) and package_of(self.chosen) not in ("mumps", "petsc"):
            return False
        return self.is_direct or self._is_own

    @property
    def is_stale(self) -> bool:
        """Whether its preconditioner is that of an earlier matrix."""
        return self._lag is not None and self._lag.is_stale

    @property
    def ksp(self) -> PETSc.KSP:
        """There is one after `set_up`."""
        assert self._ksp is not None
        return self._ksp

    def update(self, matrix: ScaledMatrix) -> None:
        """Take note of new values."""
        if self._lag and not matrix.has_scales_of(self._matrix):
            self._lag.expire()
        elif not (self.is_direct or matrix.is_scaled_like(self._matrix)):
            self._ksp = None  # Multigrid would keep the interpolation of the old scales.
        self._matrix, self.surplus, self._offsets = matrix, 0, None

    def set_up(self) -> None:
        """For the present values, unless what there is will do."""
        matrix = self._matrix
        operators = matrix.mat, matrix.mat if self.is_direct else matrix.approximation
        if self._ksp is None:
            self._create(*operators)
        if self._lag:
            self.ksp.getPC().setReusePreconditioner(self._lag.keeps())
        if not self.is_stale:
            self._config.counts["factorizations"] += 1
            self.ksp.setOperators(*operators)  # Or PETSc would put it off until the solve.
            if self._complete:
                self._call(self._complete, matrix)
            self._call(self.ksp.setUp)

    def solve(self, b: Array, transposed: bool, improve: Operator) -> Array:
        """As exactly as the caller needs. `improve` is given what the KSP has found."""
        if not self.is_relaxable:
            return improve(self.run(b, transposed))
        guesses, matrix = self._guesses[transposed], self._matrix
        rtol = max(accuracy.tolerance(), float(str(self.chosen["ksp_rtol"])))
        self.ksp.setTolerances(rtol=rtol)
        if rtol > _WORTH_GUESSING:
            return improve(self.run(b, transposed))
        if shortcuts.allowed() and (x := guesses.multiple(matrix, b, rtol)) is not None:
            return x
        offset = None
        if not transposed:
            self._offsets = self._offsets or Offsets(matrix)
            offset = self._offsets.of(b)
        # Outside a time loop, an exact result must not depend on what was solved before.
        may_guess = accuracy.tolerance() or (self._config.is_time_step and shortcuts.allowed())
        guess = guesses.best(matrix, b) if may_guess else None
        if offset is None:
            x = improve(self.run(b, transposed, guess))
        else:
            rest = b - matrix.apply(offset)
            x = improve(offset + self.run(rest, False, None if guess is None else guess - offset))
        guesses.add(matrix, b, x, rtol)
        return x

    def correct(self, defect: Array, transposed: bool) -> Array:
        """A step of iterative refinement, which needs only a few digits."""
        if not self.is_relaxable:
            return self.run(defect, transposed)
        rtol = self.ksp.getTolerances()[0]
        self.ksp.setTolerances(rtol=max(rtol, _WORTH_GUESSING))
        try:
            return self.run(defect, transposed)
        finally:
            self.ksp.setTolerances(rtol=rtol)

    def run(self, b: Array, transposed: bool, guess: Array | None = None) -> Array:
        """One solve by the KSP as it stands, or one for each row of a block."""
        ksp, counts, matrix = self.ksp, self._config.counts, self._matrix
        inward, outward = (matrix.right, matrix.left) if transposed else (matrix.left, matrix.right)
        if self.is_relaxable:
            ksp.setInitialGuessNonzero(guess is not None)
            self._x.array_w[:] = 0.0 if guess is None else guess / outward
        if b.ndim == 1:
            solve = ksp.solveTranspose if transposed else ksp.solve
            x = self._call(apply_to_array, solve, inward * b, self._b, self._x)
        else:
            solve = ksp.matSolveTranspose if transposed else ksp.matSolve
            x = self._call(apply_to_rows, solve, inward * b, matrix.scaling.fields.comm)
        counts["linear_solves"] += len(b) if b.ndim == 2 else 1
        counts["linear_iterations"] += (iterations := ksp.getIterationNumber())
        self.surplus += max(iterations - _SOLVE_WITH_FACTORS, 0)
        if self._lag:
            self._lag.note(iterations, ksp.getTolerances()[0])
        if (reason := ksp.getConvergedReason()) < 0:
            memory.check_factors(ksp)
            if self.is_direct:
                raise Failure(SINGULAR)
            raise Failure(
                f"{ksp.getType()} with {ksp.getPC().getType()} stopped after {iterations} "
                f"iterations ({reason_name(PETSc.KSP.ConvergedReason, reason)}). The "
                "preconditioner may not suit this matrix, or the matrix is singular. Try the "
                "default solver"
            )
        return outward * x

    def _create(self, mat: PETSc.Mat, approximation: PETSc.Mat) -> None:
        config, matrix = self._config, self._matrix
        self.options, ksp = PrefixedOptions(self.chosen), PETSc.KSP().create(mat.comm)
        ksp.setOperators(mat, approximation)
        self.options.configure(ksp)
        self._complete: setup.SetUp | None = None
        if self._is_own:
            ksp.addConvergenceTest(_give_up_early, prepend=False)
            known = config.parts, matrix, self.options, self.chosen, config.unconstrained
            self._complete = self._call(setup.install, ksp.getPC(), *known)
        else:
            setup.describe(ksp.getPC(), config.parts, matrix)
        if self._lag:
            self._lag.expire()
        self._x, self._b = mat.createVecs()
        self._ksp = ksp

    def _call[**P, T](self, action: Callable[P, T], *given: P.args, **named: P.kwargs) -> T:
        try:
            return action(*given, **named)
        except (MemoryError, PETSc.Error) as error:
            if self._ksp is not None and action is apply_to_array and not self.is_direct:
                # PETSc crashes on destroying a cycle that an error has cut short.
                self._ksp.incRef()
            memory.raise_if_short(error)
            raise Failure(message_of(error)) from error
        finally:
            self._matrix.raise_failure()


def _give_up_early(ksp: PETSc.KSP, iteration: int, size: float) -> int:
    """Another candidate follows, so stop if a quarter of the iterations have gained little."""
    if iteration == 0:
        ksp.setAttr("first", size)
    is_slow = 4 * iteration >= ksp.getTolerances()[3] and size > 1e-2 * ksp.getAttr("first")
    return int(PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT) if is_slow else 0
