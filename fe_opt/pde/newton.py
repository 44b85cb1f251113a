"""Newton's method with a line search, on SNES."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fe_opt.errors import ConvergenceError
from fe_opt.parallel import Array, Operator, anywhere
from fe_opt.pde.newton_step import Linearisation, NewtonStep
from fe_opt.solvers import accuracy
from fe_opt.solvers.callbacks import Callbacks
from fe_opt.solvers.options import Options, PrefixedOptions, reason_name

_REASON = PETSc.SNES.ConvergedReason
_DEFAULTS = {"snes_type": "newtonls", "snes_max_it": 50, "snes_max_funcs": 10**9}
#: What an iterative solver may leave of a Newton system. The next step takes that up.
FORCING = 1e-4
_STEEP = 0.03
_TOLERANCES = ("snes_rtol", "snes_atol", "snes_stol")
# PETSc tells these apart by a test that depends on units.
_STALLED = (_REASON.DIVERGED_LINE_SEARCH, _REASON.DIVERGED_LOCAL_MIN)


@dataclass(frozen=True)
class SolveReport:
    """How a successful state solve went. A linear problem takes one iteration."""

    iterations: int
    residual_norms: tuple[float, ...]


@dataclass(frozen=True)
class NonlinearSystem:
    """The equation residual(x) = 0, and its Jacobian at any x.

    With `may_lag`, a Jacobian is kept as long as the residual falls steeply; and one that is
    left from an `earlier` system is tried first.
    """

    comm: MPI.Comm
    residual: Operator
    linearise: Callable[[Array], Linearisation]
    may_lag: bool = False
    earlier: Linearisation | None = None


class Newton:
    """The options of a nonlinear solver.

    By default it iterates until the *error* is at round-off, as judged by the Newton correction.
    Derivatives assume a solved equation, and a residual norm depends on scaling and on the first
    guess. Any of snes_rtol, snes_atol and snes_stol selects PETSc's own test and line search
    instead. A solve that fails with a lagged Jacobian is repeated with the exact one.
    """

    def __init__(self, options: Options) -> None:
        self.given = options
        self.has_own_test = not any(name in options for name in _TOLERANCES)
        self.has_own_search = (
            self.has_own_test
            and options.get("snes_type", "newtonls") == "newtonls"
            and not any(name.startswith("snes_linesearch_") for name in options)
        )
        defaults = _DEFAULTS | {"snes_linesearch_type": "basic" if self.has_own_search else "bt"}
        if self.has_own_test:
            defaults["snes_stol"] = 0  # Or a failed line search would apply it.
        self.options = PrefixedOptions(defaults | dict(options))
        exact = {name: value for name, value in options.items() if not name.startswith("snes_lag_")}
        self._exact = Newton(exact) if len(exact) < len(options) else None

    def solve(self, system: NonlinearSystem, guess: Array) -> tuple[Array, SolveReport]:
        """The solution nearest to `guess`. Collective."""
        try:
            return _NewtonRun(self, system, guess).solve()
        except ConvergenceError:
            if self._exact is None and system.earlier is None:
                raise
        return (self._exact or self).solve(replace(system, may_lag=False, earlier=None), guess)


class _NewtonRun:
    """One solve. Linear solves reach SNES as its preconditioner, so that adjoints share them."""

    def __init__(self, newton: Newton, system: NonlinearSystem, guess: Array) -> None:
        self._newton, self._system, self._comm = newton, system, system.comm
        self._guess, self._callbacks = guess, Callbacks()
        self._norms: list[float] = []
        self._step: NewtonStep | None = None
        # What the line search has found: the residual at its end, and perhaps the solution.
        self._found: Array | None = None
        self._solution: Array | None = None
        self._has_stalled = self._is_lagged = False

    def solve(self) -> tuple[Array, SolveReport]:
        x = self._x = PETSc.Vec().createWithArray(self._guess.copy(), comm=self._comm)
        with self._callbacks:
            snes = self._callbacks.own(PETSc.SNES().create(self._comm))
            self._configure(snes, x)
            self._callbacks.run(lambda: snes.solve(None, x))
            reason, iterations = snes.getConvergedReason(), snes.getIterationNumber()
        if reason in _STALLED and self._step is not None and self._step.is_noise():
            self._solution = self._step.x
        elif reason < 0:
            raise ConvergenceError(self._explain(reason, iterations))
        if iterations:
            self._newton.options.warn_of_unused(self._newton.given)
        solution = x.array_r.copy() if self._solution is None else self._solution
        return solution, SolveReport(iterations, tuple(self._norms))

    def _configure(self, snes: PETSc.SNES, x: PETSc.Vec) -> None:
        filling, guarded = self._callbacks.filling, self._callbacks.guarded
        snes.setFunction(filling(self._residual), x.duplicate())
        shell = SimpleNamespace(mult=filling(lambda v: self._jacobian.apply(v)))
        snes.setJacobian(guarded(self._linearise), self._callbacks.shell(x, shell))
        ksp = self._callbacks.own(snes.getKSP())
        ksp.setType(PETSc.KSP.Type.PREONLY)
        self._callbacks.precondition(ksp, self._correct)
        snes.setMonitor(lambda _, __, size: self._norms.append(size))
        if self._newton.has_own_test:
            snes.setConvergenceTest(guarded(self._test, _REASON.DIVERGED_INNER))
        self._newton.options.configure(snes)

    def _residual(self, x: Array) -> Array:
        found, self._found = self._found, None
        return self._system.residual(x) if found is None else found

    def _linearise(self, _: PETSc.SNES, x: PETSc.Vec, *__: PETSc.Mat) -> None:
        step, may_lag = self._step, self._system.may_lag and self._newton.has_own_search
        if step is None and may_lag and self._system.earlier:
            self._jacobian, self._is_lagged = self._system.earlier, True
            return
        self._is_lagged = (
            may_lag and step is not None and step.fall < _STEEP and not step.is_shrinking
        )
        if not self._is_lagged:
            self._jacobian = self._system.linearise(x.array_r.copy())

    def _correct(self, value: Array) -> Array:
        """The Newton correction. Our line search shortens it here, and SNES takes all of that."""
        x = self._x.array_r.copy()
        known = self._system.residual, self._jacobian, x, value, self._step
        if not self._newton.has_own_search:
            with accuracy.relaxed(0.0):
                self._step = NewtonStep(*known)
            return self._step.correction
        forcing = _STEEP / 10 if self._is_lagged else FORCING
        # Zero is recognised only by how fast it is approached.
        with accuracy.relaxed(0.0 if self._step and self._step.is_shrinking else forcing):
            self._step = NewtonStep(*known)
            correction, outcome = self._step.correction, self._step.search()
        self._has_stalled = outcome is None and not self._is_lagged
        length, self._found, self._solution = outcome or (0.0, value, None)
        return length * correction if length else np.zeros_like(x)

    def _test(self, snes: PETSc.SNES, _: int, norms: tuple[float, float, float]) -> int:
        value = snes.getFunction()[0].array_r
        if not np.isfinite(norms[2]):
            return _REASON.DIVERGED_FUNCTION_NANORINF
        if self._has_stalled:
            return _REASON.DIVERGED_LINE_SEARCH
        if norms[2] == 0 and not anywhere(self._comm, value.any()):
            return _REASON.CONVERGED_FNORM_ABS
        if self._step is not None and not self._newton.has_own_search:
            self._solution = self._step.solution(self._x.array_r.copy(), value.copy())
        if self._solution is None:
            return _REASON.CONVERGED_ITERATING
        return _REASON.CONVERGED_SNORM_RELATIVE

    def _explain(self, reason: int, iterations: int) -> str:
        if not self._norms or not np.isfinite(self._norms[0]):
            return (
                "The residual is NaN or infinite at the starting guess. Look for such data, or "
                "for a root, logarithm or division that the guess makes undefined"
            )
        what = {
            **dict.fromkeys(_STALLED, "found no step that lowers the residual"),
            _REASON.DIVERGED_MAX_IT: "reached its limit (snes_max_it)",
        }.get(reason, f"failed with {reason_name(_REASON, reason)}")
        return (
            f"Newton's method {what} after {iterations} iterations; the residual went from "
            f"{self._norms[0]:.3g} to {self._norms[-1]:.3g}. There may be no solution for these "
            "data, or the guess is too far from it: start nearer, or name `loads` to apply in steps"
        )
