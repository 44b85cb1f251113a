"""Newton's method with a line search, on SNES."""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fe_opt.algebra.attempts import Setting
from fe_opt.algebra.callbacks import Callbacks
from fe_opt.algebra.linear_solver import LinearSolver
from fe_opt.algebra.options import Options, Prefixed, reason_name
from fe_opt.algebra.sparse import Sparse
from fe_opt.errors import ConvergenceError
from fe_opt.parallel import Array, norm

type Solve = Callable[[Array], Array]

_REASON = PETSc.SNES.ConvergedReason
_DEFAULTS = {"snes_type": "newtonls", "snes_linesearch_type": "bt", "snes_max_it": 50}
_TOLERANCES = ("snes_rtol", "snes_atol", "snes_stol")
# Relative sizes of a Newton correction: one whose square is round-off, and the largest that
# we put down to round-off when the line search can make no progress with it.
_SMALL, _NOISE = 1e-8, 1e-6


@dataclass(frozen=True)
class SolveReport:
    """How a successful state solve went. A linear problem takes one iteration."""

    iterations: int
    residual_norms: tuple[float, ...]


@dataclass(frozen=True)
class System:
    """The equation residual(x) = 0. `linearise(x)` gives the Jacobian's matrix and its solve."""

    comm: MPI.Comm
    residual: Callable[[Array], Array]
    linearise: Callable[[Array], tuple[PETSc.Mat, Solve]]


class Newton:
    """The options of a nonlinear solver.

    By default it iterates until the *error* is at round-off, as judged by the Newton correction.
    Derivatives assume a solved equation, and a residual norm depends on scaling and on the first
    guess. Any of snes_rtol, snes_atol and snes_stol selects PETSc's own test instead. A solve that
    fails with a lagged Jacobian is repeated with the exact one.
    """

    def __init__(self, options: Options, finite_differences: Setting | None) -> None:
        self.given = options
        self.options = Prefixed(_DEFAULTS | {"snes_max_funcs": 10**9} | dict(options))
        self.finite_differences = finite_differences
        exact = {name: value for name, value in options.items() if not name.startswith("snes_lag_")}
        self._exact = Newton(exact, finite_differences) if len(exact) < len(options) else None

    def solve(self, system: System, guess: Array) -> tuple[Array, SolveReport]:
        """The solution nearest to `guess`. Collective."""
        try:
            return _Run(self, system, guess).solve()
        except ConvergenceError:
            if self._exact is None:
                raise
        return self._exact.solve(system, guess)


class _Run:
    """One solve. Linear solves reach SNES as its preconditioner, so that adjoints share them."""

    def __init__(self, newton: Newton, system: System, guess: Array) -> None:
        self._newton, self._system, self._comm = newton, system, system.comm
        self._guess, self._guess_norm = guess, norm(system.comm, guess)
        self._callbacks = Callbacks()
        self._norms: list[float] = []
        self._correction = np.inf
        self._final_correction: Array | float = 0.0
        self._differenced: LinearSolver | None = None

    def solve(self) -> tuple[Array, SolveReport]:
        x = PETSc.Vec().createWithArray(self._guess.copy(), comm=self._comm)
        with self._callbacks:
            snes = self._callbacks.own(PETSc.SNES().create(self._comm))
            self._configure(snes, x)
            self._callbacks.run(lambda: snes.solve(None, x))
            reason, iterations = snes.getConvergedReason(), snes.getIterationNumber()
        stalled_at_round_off = self._correction <= _NOISE * self._scale(x)
        if reason < 0 and not (reason == _REASON.DIVERGED_LINE_SEARCH and stalled_at_round_off):
            raise ConvergenceError(self._explain(reason, iterations))
        if iterations:
            self._newton.options.warn_of_unused(self._newton.given)
        return x.array_r - self._final_correction, SolveReport(iterations, tuple(self._norms))

    def _configure(self, snes: PETSc.SNES, x: PETSc.Vec) -> None:
        filling, guarded = self._callbacks.filling, self._callbacks.guarded
        snes.setFunction(filling(self._system.residual), x.duplicate())
        if self._newton.finite_differences:
            snes.setJacobian(None, self._system.linearise(self._guess)[0].copy())
            snes.setUseFD(True)
        else:
            shell = SimpleNamespace(mult=filling(lambda v: Sparse(self._mat).apply(v)))
            snes.setJacobian(guarded(self._linearise), self._callbacks.shell(x, shell))
        ksp = self._callbacks.own(snes.getKSP())
        ksp.setType(PETSc.KSP.Type.PREONLY)
        self._callbacks.precondition(ksp, self._apply, self._set_up)
        snes.setMonitor(lambda _, __, size: self._norms.append(size))
        if not any(name in self._newton.given for name in _TOLERANCES):
            snes.setConvergenceTest(guarded(self._test, _REASON.DIVERGED_INNER))
        self._newton.options.configure(snes)

    def _linearise(self, _: PETSc.SNES, x: PETSc.Vec, *__: PETSc.Mat) -> None:
        self._mat, self._solve = self._system.linearise(x.array_r.copy())

    def _set_up(self, pc: PETSc.PC) -> None:
        if setting := self._newton.finite_differences:
            if self._differenced is None:
                self._differenced = LinearSolver(pc.getOperators()[1], setting)
            self._differenced.update()
            self._solve = self._differenced.solve

    def _apply(self, residual: Array) -> Array:
        correction = self._solve(residual)
        self._correction = norm(self._comm, correction)
        return correction

    def _scale(self, x: PETSc.Vec) -> float:
        # The guess sets the scale when the solution is zero.
        return max(x.norm(), _NOISE * self._guess_norm)

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        size, previous = norms[2], self._norms[iteration - 1] if iteration else 0.0
        if not np.isfinite(size):
            return _REASON.DIVERGED_FUNCTION_NANORINF
        if size == 0:
            return _REASON.CONVERGED_FNORM_ABS
        if iteration:
            small = _SMALL * self._scale(snes.getSolution())
            if self._correction <= small:
                return _REASON.CONVERGED_SNORM_RELATIVE
            # The old factors tell the size of the next correction, and save a factorisation.
            if self._correction * size <= 0.1 * small * previous:
                correction = self._solve(snes.getFunction()[0].array_r.copy())
                if norm(self._comm, correction) <= 0.1 * small:
                    self._final_correction = correction
                    return _REASON.CONVERGED_SNORM_RELATIVE
        return _REASON.CONVERGED_ITERATING

    def _explain(self, reason: int, iterations: int) -> str:
        if not self._norms or not np.isfinite(self._norms[0]):
            return (
                "The residual is NaN or infinite at the starting guess. Look for such data, or "
                "for a root, logarithm or division that the guess makes undefined"
            )
        what = {
            _REASON.DIVERGED_LINE_SEARCH: "found no step that lowers the residual",
            _REASON.DIVERGED_MAX_IT: "reached its limit (snes_max_it)",
        }.get(reason, f"failed with {reason_name(_REASON, reason)}")
        return (
            f"Newton's method {what} after {iterations} iterations; the residual went from "
            f"{self._norms[0]:.3g} to {self._norms[-1]:.3g}. There may be no solution for these "
            "data, or the guess is too far from it: start nearer, or name `loads` to apply in steps"
        )
