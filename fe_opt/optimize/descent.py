"""Driving an objective to a stationary point, with the same stopping test for every method."""

from collections.abc import Callable

from fe_opt.optimize.monitor import Stop, Tolerance
from fe_opt.optimize.objective import Objective
from fe_opt.optimize.scaled import Scaled

# Iterations without a change in the cost or a gain in the gradient, before we give up.
_PATIENCE = 30
# Likewise for those that get no nearer to the constraints, if none has met them yet.
_PATIENCE_OUTSIDE = 100

type Method = Callable[[Scaled, "Descent"], str]


class _Interruption(Exception):
    """Ends one run of a method, but not necessarily the descent."""


class Descent:
    """Runs a method from the objective's current iterate. Collective.

    A method calls `advanced` after it has accepted each iterate, and ignores its own stopping
    tests; if it gives up, it returns the reason. It is started afresh as long as it makes
    progress, and whenever a callback changes the problem under it.
    """

    def __init__(
        self, objective: Objective, tolerance: Tolerance, report: Callable[[bool], None]
    ) -> None:
        """`report(is_done)` is called at each new iterate, and may raise `Stop`."""
        self._objective, self._tolerance, self._report = objective, tolerance, report
        self._last = objective.current
        self._lowest = self._last.gradient_norm
        self._reference = self._first = tolerance.anchor(self._lowest)
        self._idle = self._stranded = 0
        self._nearest = self._last.infeasibility
        self._set_reference()

    @property
    def target(self) -> float:
        """The norm of the projected gradient at which to stop."""
        return self._tolerance.target(self._reference)

    @property
    def is_done(self) -> bool:
        """Whether the current iterate passes the stopping test."""
        return self._is_feasible and self._objective.current.gradient_norm <= self.target

    def start(self) -> None:
        """Report the first iterate."""
        self._announce()

    def run(self, method: Method) -> bool:
        """Return whether the test was passed; if not, the gradient is at round-off.

        Raises:
            Stop: Neither could be reached.
        """
        objective = self._objective
        while not self.is_done:
            start = objective.current
            try:
                reason = method(Scaled(objective), self)
            except _Interruption:
                reason = "no progress"
            failure = objective.failure
            objective.go_back()
            is_stuck = objective.current is start or self._idle >= _PATIENCE
            if not self._is_feasible:
                is_stuck |= objective.current.infeasibility > 0.99 * start.infeasibility
            if self.is_done or not (is_stuck or self._idle):
                continue
            if self._is_feasible and objective.is_at_round_off():
                return False
            if is_stuck:
                raise Stop(f"it found no better point ({reason}): {self._obstacle(failure)}")
        return True

    def advanced(self) -> None:
        """Take note of the objective's new iterate. May raise, which ends the method's run."""
        objective, old = self._objective, self._last
        new = objective.current
        is_blocked = (
            not self._is_feasible and abs(new.infeasibility / (old.infeasibility or 1) - 1) < 1e-3
        )
        has_moved = abs(new.value - old.value) > (1e-3 if is_blocked else 1e-13) * abs(old.value)
        has_gained = (
            new.gradient_norm < 0.9 * self._lowest or new.infeasibility < 0.9 * old.infeasibility
        )
        self._idle = 0 if has_moved or has_gained else self._idle + 1
        self._last, self._lowest = new, min(self._lowest, new.gradient_norm)
        if new.infeasibility < 0.99 * self._nearest:
            self._nearest, self._stranded = new.infeasibility, 0
        self._stranded += self._nearest > self._tolerance.feasibility and not self._is_feasible
        self._set_reference()
        if self._announce() or self.is_done or self._idle >= _PATIENCE:
            raise _Interruption
        if self._stranded >= _PATIENCE_OUTSIDE:
            raise Stop(self._obstacle(None))
        if self._idle % 3 == 2 and objective.is_at_round_off():
            raise _Interruption

    def forcing(self) -> float:
        """The relative tolerance of a Newton system: no tighter than the next iterate needs."""
        objective = self._objective
        now = objective.current.gradient_norm
        is_one_step = objective.sweeps.is_quadratic and not objective.box.is_bounded
        useful = 1e-12 if is_one_step else min(0.03, (now / (self._first or now)) ** 0.5)
        return min(max(useful, 0.8 * self.target / now), 0.5)

    def _obstacle(self, failure: Exception | None) -> str:
        if failure is not None:
            return f"the state solve fails at trial points. {failure}"
        if not self._is_feasible:
            return "the constraints seem to be infeasible"
        return "the cost may not be smooth, or the state not accurate enough for this rtol"

    def _announce(self) -> bool:
        """Report the current iterate, and return whether a callback has changed the problem."""
        inputs = self._objective.inputs()
        self._report(self.is_done)
        if is_changed := self._objective.inputs() != inputs:
            self._objective.accept()
        return is_changed

    @property
    def _is_feasible(self) -> bool:
        return self._objective.current.infeasibility <= self._tolerance.feasibility

    def _set_reference(self) -> None:
        """Under constraints the start may minimise the cost; the scale is set by what they cost."""
        objective, here = self._objective, self._objective.current
        if len(objective.limits):
            projected = objective.box.projected(here.control, here.derivative)
            self._reference = max(self._first, objective.metric.dual_norm(projected))
