"""Solving a variational inequality, as the PDE whose active dofs are prescribed by their bounds."""

import contextlib
import zlib
from dataclasses import replace

import numpy as np

from fe_opt.assembly.dependency_cache import name_nonfinite
from fe_opt.assembly.tracking import Versions, merged, versions
from fe_opt.errors import ConvergenceError, ProblemError
from fe_opt.parallel import Array, Indices, anywhere, largest
from fe_opt.pde.equation_solver import EquationSolver, SolverOptions
from fe_opt.pde.inequality.bounds import LOWER, UPPER, DofBounds
from fe_opt.pde.inequality.complementarity import Complementarity
from fe_opt.pde.inequality.projected_newton import DEFAULTS, ProjectedNewton
from fe_opt.pde.monolithic import MonolithicSolver
from fe_opt.pde.newton import SolveReport
from fe_opt.pde.newton_step import Linearisation
from fe_opt.pde.residual import Residual
from fe_opt.solvers import accuracy
from fe_opt.solvers.failure import SINGULAR
from fe_opt.solvers.linear_solver import LinearSolver
from fe_opt.solvers.options import PrefixedOptions, user_options

_MOST_PIVOTS = 500
_UNHELD = " If only the bounds hold the solution in place, the load has to press it against them."


class ActiveSetSolver(EquationSolver):
    """Its `residual` knows of no bounds; that of `on_active_set()` does.

    Attributes:
        last: The sides and the states of the last solution. They serve only as a first guess.
    """

    def __init__(self, residual: Residual, bounds: DofBounds, options: SolverOptions) -> None:
        super().__init__(residual)
        self._bounds, self._problem = bounds, Complementarity(residual, bounds)
        self._comm, self._counts = residual.layout.comm, options.counts
        self._options, self._search_options = _split(options)
        self.dependencies = merged(self.dependencies, bounds.dependencies)
        # The set follows the states, so K does too.
        states = map(residual.cache.track, self._layout.variables)
        self.operator_dependencies = merged(self._problem.operator_dependencies, states)
        self.last: tuple[Indices, Array] | None = None
        self._held: tuple[Indices, MonolithicSolver] | None = None
        self._active: tuple[Versions, Indices] | None = None

    @property
    def is_iterative(self) -> bool:
        return False  # A rough solve would not tell the set.

    def compile(self) -> None:
        self._holding(np.zeros(self._layout.size, dtype=int)).compile()

    def on_active_set(self) -> MonolithicSolver:
        """The PDE that the present states solve. The set is read off them, so it is never stale."""
        now = versions(self.dependencies)
        if self._active is None or self._active[0] != now:
            self._active = now, self._problem.active()
        return self._holding(self._active[1])

    def solve_tangent(self, b: Array) -> Array:
        return self.on_active_set().solve_tangent(b)

    def solve_adjoint(self, b: Array, *, free_only: bool = False) -> Array:
        return self.on_active_set().solve_adjoint(b, free_only=free_only)

    def solve(self) -> SolveReport:
        start = self._layout.read()
        try:
            with np.errstate(all="ignore"), accuracy.relaxed(0.0):
                return self._solve()
        except BaseException:
            self.assign(start)
            raise

    def _solve(self) -> SolveReport:
        problem = self._problem
        problem.check_data()
        guess = self._first_guess()
        signs = problem.clear_signs()
        newton = ProjectedNewton(problem, signs, self._linearise)
        try:
            sides = newton.search(self._search_options)
        except ConvergenceError:
            # A body that only the bounds can hold has no stiffness until it lies on them.
            problem.place(guess)
            lower, upper = problem.box()
            nearer = np.where(guess - lower <= upper - guess, LOWER, UPPER)
            sides = nearer * (np.isfinite(lower) | np.isfinite(upper))
        searched = newton.report
        self._counts["nonlinear_iterations"] += searched.iterations
        if newton.is_cut_short:
            raise ConvergenceError(
                f"The search for the active set reached its limit (snes_max_it) after "
                f"{searched.iterations} iterations. Finer meshes need more."
            )
        sides, iterations = self._settle(sides, signs)
        problem.place(np.clip(problem.read(), *problem.box()))
        problem.check_solution()
        if anywhere(self._comm, (problem.signs() != signs).any()):
            raise ConvergenceError(
                "The diagonal of the Jacobian has changed its sign since the first guess, so it "
                "is unclear which way the bounds push. Start nearer to the solution."
            )
        self.last = sides, problem.read()
        return SolveReport(searched.iterations + iterations, searched.residual_norms)

    def _first_guess(self) -> Array:
        """Place one that meets all conditions.

        Dofs that were held follow their bounds. A linear step spreads out that move, and those of
        Dirichlet values, which would else fold cells and release the set.
        """
        problem, free = self._problem, self.residual.free
        start, (lower, upper) = problem.read(), problem.box()
        sides = problem.reached()
        if self.last:
            sides = np.where((start == self.last[1]) & (self.last[0] != 0), self.last[0], sides)
        sides *= np.isfinite(self._bounds.on(sides))
        written = np.where(free, start, self.residual.prescribed())
        written = np.where(sides == 0, written, self._bounds.on(sides))
        guesses = [written]
        if anywhere(self._comm, (written != start).any()):
            solver = self._holding(sides)
            defect = solver.residual.value() if self.residual.is_linear else start - written
            with contextlib.suppress(ConvergenceError):
                step = self.residual.ties.untie(solver.solve_tangent(defect))
                guesses.insert(0, np.where(solver.residual.free, start - step, written))
        for guess in guesses:
            problem.place(inside := np.clip(guess, lower, upper))
            if np.isfinite(largest(self._comm, self.residual.interior())):
                return inside
        raise ConvergenceError(
            "The residual is NaN or infinite at the starting guess, once that is within the bounds."
            + name_nonfinite(self._comm, self.residual.dependencies)
        )

    def _settle(self, sides: Indices, signs: Array) -> tuple[Indices, int]:
        """Solve on the set and correct it, until it is right: the primal-dual active set method.

        If a set comes round again, only the first wrong dof is changed from then on. That is
        Murty's rule, which ends for every positive definite Jacobian.
        """
        seen: set[tuple[int, ...]] = set()
        iterations = pivots = 0
        while pivots <= _MOST_PIVOTS:
            try:
                iterations += self._holding(sides).solve().iterations
            except ConvergenceError as error:
                held = self._comm.allreduce(np.count_nonzero(sides))
                advice = _UNHELD * (SINGULAR in str(error))
                raise ConvergenceError(f"With {held} dofs on bounds: {error}{advice}") from None
            # Round-off is the likeliest cause of a cycle.
            new = self._problem.corrected(sides, signs, 100.0 if pivots else 1.0)
            wrong = np.flatnonzero(new != sides)
            if not anywhere(self._comm, len(wrong)):
                return sides, iterations
            seen.add(self._fingerprint(sides))
            if pivots or self._fingerprint(new) in seen:
                pivots += 1
                is_first = np.flatnonzero(self._comm.allgather(len(wrong)))[0] == self._comm.rank
                new[wrong[int(is_first) :]] = sides[wrong[int(is_first) :]]
            sides = new
        raise ConvergenceError(
            "The active set does not settle. The inequality may have no solution, as can happen "
            "if the Jacobian is not positive definite."
        )

    def _fingerprint(self, sides: Indices) -> tuple[int, ...]:
        return tuple(self._comm.allgather(zlib.crc32(sides.astype(np.int8).tobytes())))

    def _holding(self, sides: Indices) -> MonolithicSolver:
        """The last one is kept, with its factors."""
        bounds, plain, sources = self._bounds, self.residual, self._bounds.sources(sides)
        if self._held is None or anywhere(self._comm, (sources != self._held[0]).any()):
            residual = plain.holding(
                sides != 0,
                bounds.terms(sources),
                lambda: np.where(sides == 0, plain.prescribed(), bounds.on(sides)),
            )
            self._held = sources, MonolithicSolver(residual, self._options)
        return self._held[1]

    def _linearise(self, sides: Indices) -> Linearisation:
        solver = self._holding(sides).free_solver()
        assert isinstance(solver, LinearSolver)
        return Linearisation(solver.matrix.apply, solver.solve, solver.matrix.scaling)


def _split(options: SolverOptions) -> tuple[SolverOptions, PrefixedOptions]:
    """Those for the PDE on one set, and those for the search."""
    unsupported = {
        "a `nullspace`: pin a point in each direction in which they do not hold the solution": (
            options.nullspace is not None and options.nullspace not in ((), [])
        ),
        f"jacobian={options.jacobian!r}: the active set is judged by an assembled one": (
            options.jacobian != "assembled"
        ),
        "a `preconditioner` form: choose one with `petsc_options`": (
            options.preconditioner is not None
        ),
    }
    for what in (what for what, is_given in unsupported.items() if is_given):
        raise ProblemError(f"Bounds on the state cannot be combined with {what}.")
    given = user_options(options.petsc_options, ("snes_",))
    if (kind := given.pop("snes_type", DEFAULTS["snes_type"])) != DEFAULTS["snes_type"]:
        raise ProblemError(f"With bounds on the state, snes_type is vinewtonrsls, not {kind}.")
    own = ("snes_vi_monitor", "snes_max_it", "snes_monitor")
    search = {name: given[name] for name in own if name in given}
    given.pop("snes_vi_monitor", None)
    return replace(options, petsc_options=given, solves=1), PrefixedOptions(DEFAULTS | search)
