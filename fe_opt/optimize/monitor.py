"""Recording iterates, showing them, and the limits that hold for every method."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fe_opt.assembly.scales import ratio
from fe_opt.interrupts import check_signals
from fe_opt.optimize.objective import Iterate
from fe_opt.parallel import Array, fail_together
from fe_opt.reduced.interface import ReducedProblem
from fe_opt.stopping import calling_user

type Callback = Callable[[dict[str, float]], object]

# The number of iterations over which the change of the cost is taken.
_WINDOW = 5


class Stop(Exception):
    """Ends an optimisation at its last accepted iterate. The message is the reason."""


class CostSettled(Stop):
    """Ends an optimisation as converged, because its cost has stopped changing."""


@dataclass
class Tolerance:
    """The user's `rtol` and `atol`.

    Attributes:
        first: What `relative` refers to: the norm of the first gradient in each field, until that
            proves to be no guide.
        first_norm: The root sum of their squares, where a checkpoint holds no more than that.
    """

    relative: float
    absolute: float
    first: Array | None = None
    first_norm: float | None = None
    _is_lowered: bool = False

    def anchor(self, gradient_norms: Array) -> None:
        """Take these norms as `first`, unless the run is a resumed one."""
        if self.first is None or len(self.first) != len(gradient_norms):
            now = float(np.linalg.norm(gradient_norms))
            self.first = gradient_norms * (self.first_norm / now if self.first_norm and now else 1)

    def reference(self, cost_gradient_norms: Array) -> Array:
        """Under constraints the start may minimise the cost, so its present slopes count too."""
        assert self.first is not None
        return self.first if self._is_lowered else np.maximum(self.first, cost_gradient_norms)

    def target(self, cost_gradient_norms: Array) -> Array:
        """The norms of the projected gradient at which to stop."""
        return self.relative * self.reference(cost_gradient_norms)

    def is_met(self, iterate: Iterate, target: float) -> bool:
        """Whether the gradient is below `target` in the scaled metric, or else below `atol`."""
        return iterate.gradient_norm <= target or iterate.plain_norm <= self.absolute

    def lower_to(self, gradient_norms: Array) -> None:
        """Ask for gradients of this size from now on."""
        self.first, self._is_lowered = gradient_norms / (self.relative or 1.0), True
        self.absolute = min(self.absolute, float(np.linalg.norm(gradient_norms)))

    @property
    def feasibility(self) -> float:
        """The relative violation of constraints that is allowed."""
        return min(max(self.relative, 1e-12), 1e-4) if self.relative else 1e-8


class Monitor:
    """Keeps the history, prints it from rank 0, and calls the user's callback. Collective."""

    def __init__(
        self,
        problem: ReducedProblem,
        max_iterations: int,
        callback: Callback | None,
        progress: bool,
        ftol: float | None,
    ) -> None:
        self._problem, self._callback = problem, callback
        self._max_iterations, self._ftol = max_iterations, ftol
        self._shows_progress = progress
        self._counts_before = problem.work()
        self.history: list[dict[str, float]] = []
        self.save: Callable[[], None] = lambda: None
        self._earlier_solves = 0.0

    def go_on_from(self, history: list[dict[str, float]]) -> None:
        """Take on an earlier run's history. Its last iterate will be recorded again."""
        self.history, self._earlier_solves = history[:-1], history[-1]["linear_solves"]

    @property
    def counts(self) -> dict[str, int]:
        """The work since the start, of all groups of ranks together."""
        own = {name: n - self._counts_before[name] for name, n in self._problem.work().items()}
        groups = self._problem.across.allgather(own)
        return {name: sum(each[name] for each in groups) for name in own}

    def record(self, objective: float, gradient_norm: float, **more: float) -> None:
        """Note an accepted iterate, which the controls and states must hold."""
        row = {
            "iteration": len(self.history),
            "objective": objective,
            "gradient_norm": gradient_norm,
            "linear_solves": int(self._earlier_solves) + self.counts["linear_solves"],
        } | more
        self.history.append(row)
        with fail_together(self._problem.across):
            self._announce(row, more)

    def check_limit(self, is_feasible: bool) -> None:
        """Stop if the cost has settled, or no further step is allowed."""
        costs = [row["objective"] for row in self.history[-_WINDOW - 1 :]]
        change = float(ratio(max(costs) - min(costs), abs(costs[-1])))
        if self._ftol is not None and is_feasible and len(costs) > _WINDOW and change < self._ftol:
            raise CostSettled(f"the cost changed by less than ftol over {_WINDOW} iterations")
        if len(self.history) > self._max_iterations:
            reason = f"it reached the limit of {self._max_iterations} iterations (max_iterations)"
            if len(costs) > 1:
                span = f"last {len(costs) - 1} iterations" if len(costs) > 2 else "last iteration"
                amount = f"{change:.2g} of its value" if costs[-1] else f"{np.ptp(costs):.2g}"
                reason += f"; the cost was still changing, by {amount} over the {span}"
            raise Stop(reason)

    def _announce(self, row: dict[str, float], more: dict[str, float]) -> None:
        is_first_group = self._problem.across.rank == 0
        if is_first_group:
            self.save()
        if self._shows_progress and is_first_group and self._problem.comm.rank == 0:
            extra = "".join(f"  {name} {value:.2e}" for name, value in more.items())
            print(
                f"iteration {row['iteration']:3}  objective {row['objective']:.10e}  "
                f"gradient {row['gradient_norm']:.2e}{extra}  solves {row['linear_solves']}",
                flush=True,
            )
        if self._callback is not None:
            with calling_user(self._problem.comm):
                self._callback(dict(row))
            self._problem.refresh()
        check_signals(self._problem.comm)
