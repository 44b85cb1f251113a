"""Recording iterates, showing them, and the limits that hold for every method."""

from collections.abc import Callable
from dataclasses import dataclass

from fe_opt.interrupts import heed_signals
from fe_opt.reduced.reduced_functional import ReducedFunctional
from fe_opt.stopping import calling_user

type Callback = Callable[[dict[str, float]], object]


class Stop(Exception):
    """Ends an optimisation at its last accepted iterate. The message is the reason."""


@dataclass
class Tolerance:
    """The user's `rtol` and `atol`, and the `first` gradient's norm once that is known."""

    relative: float
    absolute: float
    first: float | None = None

    def anchor(self, gradient_norm: float) -> float:
        """The first norm: this one, unless the run is a resumed one."""
        self.first = gradient_norm if self.first is None else self.first
        return self.first

    @property
    def feasibility(self) -> float:
        """The relative violation of constraints that is allowed."""
        return min(max(self.relative, 1e-12), 1e-4) if self.relative else 1e-8

    def target(self, first: float) -> float:
        """The norm of the projected gradient at which to stop, given its first."""
        return max(self.relative * first, self.absolute)


class Monitor:
    """Keeps the history, prints it from rank 0, and calls the user's callback. Collective."""

    def __init__(
        self,
        reduced: ReducedFunctional,
        max_iterations: int,
        callback: Callback | None,
        progress: bool,
    ) -> None:
        self._reduced, self._callback = reduced, callback
        self._max_iterations = max_iterations
        self._prints = progress and reduced.comm.rank == 0
        self._counts_before = reduced.counts
        self.history: list[dict[str, float]] = []
        self.save: Callable[[], None] = lambda: None
        self._earlier_solves = 0.0

    def go_on_from(self, history: list[dict[str, float]]) -> None:
        """Take on an earlier run's history. Its last iterate will be recorded again."""
        self.history, self._earlier_solves = history[:-1], history[-1]["linear_solves"]

    @property
    def counts(self) -> dict[str, int]:
        """The work since the start."""
        return {name: n - self._counts_before[name] for name, n in self._reduced.counts.items()}

    def record(self, objective: float, gradient_norm: float, **more: float) -> None:
        """Note an accepted iterate, which the controls and states must hold."""
        row = {
            "iteration": len(self.history),
            "objective": objective,
            "gradient_norm": gradient_norm,
            "linear_solves": int(self._earlier_solves) + self.counts["linear_solves"],
        } | more
        self.history.append(row)
        self.save()
        if self._prints:
            extra = "".join(f"  {name} {value:.2e}" for name, value in more.items())
            print(
                f"iteration {row['iteration']:3}  objective {objective:.10e}  "
                f"gradient {gradient_norm:.2e}{extra}  solves {row['linear_solves']}",
                flush=True,
            )
        if self._callback is not None:
            with calling_user(self._reduced.comm):
                self._callback(dict(row))
            self._reduced._simulation.workspace.refresh()
        heed_signals(self._reduced.comm)

    def check_limit(self) -> None:
        """Stop if no further step is allowed."""
        if len(self.history) > self._max_iterations:
            raise Stop(
                f"it reached the limit of {self._max_iterations} iterations (max_iterations)"
            )
