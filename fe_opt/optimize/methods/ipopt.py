"""Ipopt's interior-point method, with its limited-memory Hessian."""

from typing import Any

from mpi4py import MPI

import numpy as np

from fe_opt.errors import ProblemError
from fe_opt.optimize.descent import Descent
from fe_opt.optimize.methods.gathered import GatheredObjective
from fe_opt.optimize.scaled_objective import ScaledObjective
from fe_opt.parallel import Array, on_root

_OPTIONS = {
    "hessian_approximation": "limited-memory",
    "limited_memory_max_history": 30,
    "mu_strategy": "adaptive",
    "mu_min": 1e-20,
    "nlp_scaling_method": "none",
    # The state may be undefined beyond a bound, and the start is usually worth keeping.
    "bound_relax_factor": 0.0,
    "bound_push": 1e-6,
    "bound_frac": 1e-3,
    # Or a bound that is decades away would start with the strongest barrier.
    "bound_mult_init_method": "mu-based",
    "tol": 1e-20,
    "acceptable_iter": 0,
    "max_iter": 10**9,
    "print_level": 0,
    "sb": "yes",
}


def require_ipopt(comm: MPI.Comm) -> None:
    """Raise on every rank if Ipopt is not installed."""

    def load() -> None:
        try:
            import cyipopt  # noqa: F401
        except ImportError as error:
            raise ProblemError(
                'method="ipopt" needs the package cyipopt, which is not installed. Install '
                "fe_opt's extra `ipopt`, or run: pip install --pre cyipopt-wheels"
            ) from error

    on_root(comm, load)


def run_ipopt(scaled: ScaledObjective, descent: Descent) -> str:
    """Run Ipopt on rank 0. Collective."""
    problem = GatheredObjective(scaled, descent)
    return problem.lead(lambda: _optimise(problem))


def _optimise(problem: GatheredObjective) -> str:
    import cyipopt

    count = len(problem.is_equality)
    lowest = np.where(problem.is_equality, 0.0, -np.inf)
    bounds = problem.lower, problem.upper, lowest, np.zeros(count)
    solver = cyipopt.Problem(problem.size, count, _Callbacks(problem), *bounds)
    for name, value in _OPTIONS.items():
        solver.add_option(name, value)
    return solver.solve(np.zeros(problem.size))[1]["status_msg"].decode()


class _Callbacks:
    """Ipopt shortens a step that gives NaN. A failure waits in the problem until it has stopped."""

    def __init__(self, problem: GatheredObjective) -> None:
        self._problem, self._count = problem, len(problem.is_equality)
        self._iterate: Array | None = None

    def objective(self, x: Array) -> float:
        is_solvable = self._ask(self._problem.is_solvable, x, False)
        return self._ask(self._problem.value, x, np.nan) if is_solvable else np.nan

    def gradient(self, x: Array) -> Array:
        self._iterate = x.copy()  # Derivatives are asked for only at iterates.
        return self._ask(self._problem.gradient, x, np.zeros_like(x))

    def constraints(self, x: Array) -> Array:
        return self._ask(self._problem.constraint_values, x, np.zeros(self._count))

    def jacobian(self, x: Array) -> Array:
        self._iterate = x.copy()
        rows = self._ask(self._problem.constraint_jacobian, x, np.zeros(self._count * len(x)))
        return rows.ravel()

    def intermediate(self, *_: Any) -> bool:
        if self._iterate is not None:
            self._ask(self._problem.accept, self._iterate, None)
        return self._problem.failure is None

    def _ask(self, question: Any, x: Array, fallback: Any) -> Any:
        try:
            return question(x)
        except BaseException:
            if self._problem.failure is None:
                raise
            return fallback
