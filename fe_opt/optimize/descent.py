"""Driving an objective to a minimum, with the same stopping test for every method."""

from collections.abc import Callable

import numpy as np

from fe_opt.assembly.scales import ratio
from fe_opt.optimize.monitor import Stop, Tolerance
from fe_opt.optimize.objective import Objective
from fe_opt.optimize.optimality import ABSOLUTE, check_optimality
from fe_opt.optimize.scaled_objective import ScaledObjective
from fe_opt.parallel import Array
from fe_opt.solvers import accuracy

# Iterations without a change in the cost or a gain in the gradient, before we give up.
_PATIENCE = 30
# Likewise for those that get no nearer to the constraints, if none has met them yet; and
# for those that do not move at all, as while a trust region shrinks.
_PATIENCE_OUTSIDE = 100
# A method whose cost has all but stood still for so many gets the help of a Newton step.
_LAP = 50
# The tolerances of iterative state solves while the cost still changes much.
_ROUGH = (1e-6, 1e-8)

type Method = Callable[[ScaledObjective, "Descent"], str]


class _Interruption(Exception):
    """Ends one run of a method, but not necessarily the descent."""


class Descent:
    """Runs a method from the objective's current iterate, whose scales are fitted. Collective.

    A method calls `report_iterate` after it has accepted each iterate, and ignores its own stopping
    tests; if it gives up, it returns the reason. It is started afresh as long as it makes
    progress, whenever a callback changes the problem under it, and when its scales are outdated.

    Args:
        objective: What to minimise.
        tolerance: The user's.
        record: Called at each new iterate.
        check_limit: Called before each step. It may raise `Stop`.
        target: For a subproblem: norms of the gradient that are enough, with no `confirm`.
    """

    _scaled: ScaledObjective

    def __init__(
        self,
        objective: Objective,
        tolerance: Tolerance,
        record: Callable[[], None],
        check_limit: Callable[[], None],
        target: Array | None = None,
    ) -> None:
        self._objective, self._tolerance, self._target = objective, tolerance, target
        self._record, self._check_limit = record, check_limit
        self._last = here = objective.current
        self._first, self._start = here.gradient_norms, here.control
        tolerance.anchor(here.gradient_norms)
        self._lowest, self._origin = here.gradient_norm, here.control
        self._idle = self._standing = self._stranded = self._iterations = 0
        self._nearest, self._next_rescale = self._distance(), 1
        self._is_outdated, self._lap_value = False, here.value
        self._may_relax, self._is_rough, self._rtol = True, False, 0.0
        self._measure_cost_gradient()

    @property
    def target(self) -> float:
        """The norm of the projected gradient at which to stop, in the scaled metric."""
        norms = self._tolerance.target(self._cost_norms) if self._target is None else self._target
        return self._objective.metric.joined(norms)

    @property
    def is_done(self) -> bool:
        """Whether the current iterate is feasible, and its gradient small enough."""
        return self._is_feasible and self._tolerance.is_met(self._objective.current, self.target)

    def start(self) -> None:
        """Report the first iterate."""
        self._announce()

    def run(self, method: Method) -> bool:
        """Go on to a minimum. Return whether the gradient met the target, rather than round-off.

        Raises:
            Stop: Neither could be reached.
        """
        while not (self.is_done and (self._target is not None or self.confirm())):
            if not self.is_done and self._ends_at_round_off(method):
                return False
        return True

    def confirm(self) -> bool:
        """Whether the iterate, whose gradient is small, is a minimum for each control.

        If not, the gradient was no guide. So less of it is allowed from now on, and any better
        point that has turned up is taken.
        """
        objective, here, rtol = self._objective, self._objective.current, self._tolerance.relative
        is_absolute = here.gradient_norm > self.target
        verdict = check_optimality(objective, ABSOLUTE if is_absolute else rtol, self._start)
        if verdict.is_minimum:
            return True
        self._take(verdict.better)
        norms = np.maximum(here.gradient_norms, objective.current.gradient_norms)
        self._tolerance.lower_to(0.3 * norms / np.clip(verdict.step_ratio, 1, 10))
        if verdict.better is None and not norms.any():
            raise Stop("the gradient vanishes, but the point is a saddle. Start from another")
        return False

    def allow_rough_states(self) -> None:
        """A method whose work is in values and gradients may call this as it starts."""
        self._is_rough = self._may_relax and self._objective.problem.may_relax

    def report_iterate(self) -> None:
        """Take note of the objective's new iterate. May raise, which ends the method's run."""
        objective, old = self._objective, self._last
        new, self._standing = objective.current, 0
        before, distance = objective.constraints.distance(old.constraint_values), self._distance()
        is_blocked = not self._is_feasible and abs(distance - before) < 1e-3 * before
        has_moved = abs(new.value - old.value) > (1e-3 if is_blocked else 1e-13) * abs(old.value)
        has_gained = new.gradient_norm < 0.9 * self._lowest or distance < 0.9 * before
        self._idle = 0 if has_moved or has_gained else self._idle + 1
        self._last, self._lowest = new, min(self._lowest, new.gradient_norm)
        if distance < 0.99 * self._nearest:
            self._nearest, self._stranded = distance, 0
        self._stranded += self._nearest > self._tolerance.feasibility and not self._is_feasible
        self._measure_cost_gradient()
        self._rtol = self._rtol or (0.0 if self._is_rough else accuracy.FULL)
        if self._is_rough and not self.is_done:
            self._fit_accuracy(float(ratio(abs(new.value - old.value), abs(old.value))))
        if self._announce() or self.is_done or self._idle >= _PATIENCE:
            raise _Interruption
        self._check_limit()
        if self._stranded >= _PATIENCE_OUTSIDE:
            raise Stop(self._obstacle(None))
        is_spent = self._scaled.is_spent and self._is_feasible and not self._idle
        self._is_outdated = self._has_outgrown_scales() or is_spent
        if self._iterations % _LAP == 0:
            self._is_crawling = abs(new.value - self._lap_value) < 1e-8 * abs(new.value)
            self._lap_value = new.value
        if self._is_outdated or self._is_crawling:
            raise _Interruption
        if self._idle % 3 == 2 and objective.is_at_round_off():
            raise _Interruption

    def stood_still(self) -> None:
        """Take note of an iteration that has not moved. Some methods would repeat it for ever."""
        self._standing += 1
        if self._standing > _PATIENCE_OUTSIDE:
            raise _Interruption

    def forcing(self) -> float:
        """The relative tolerance of a Newton system: no tighter than the next iterate needs."""
        objective, here = self._objective, self._objective.current
        now, first = here.gradient_norm, objective.metric.joined(self._first)
        is_one_step = objective.problem.is_quadratic and not objective.box.is_bounded
        useful = 1e-12 if is_one_step else min(0.03, (now / (first or now)) ** 0.5)
        enough = max(self.target / now, self._tolerance.absolute / here.plain_norm)
        return min(max(useful, 0.8 * enough), 0.5)

    def _ends_at_round_off(self, method: Method) -> bool:
        """Run the method once. If it has stalled, find out why."""
        objective, start, distance = self._objective, self._objective.current, self._distance()
        self._check_limit()
        self._origin, self._origin_value, self._is_outdated = start.control, start.value, False
        self._is_crawling = False
        try:
            self._scaled, self._standing = ScaledObjective(objective), 0
            reason = method(self._scaled, self)
        except _Interruption:
            reason = "no progress"
        finally:
            was_rough, self._is_rough, self._rtol = self._rtol > accuracy.FULL, False, 0.0
            objective.problem.relax(0.0)
        failure = objective.failure
        objective.restore()
        if was_rough:  # Verdicts are on exact values, and so is a second try after a stall.
            self._may_relax = self._is_outdated
            self._last = objective.accept(objective.current.multipliers)
            return False
        if self.is_done or (self._is_outdated and not self._is_crawling):
            return False
        is_stuck = objective.current is start or self._idle >= _PATIENCE
        if not self._is_feasible:
            is_stuck |= self._distance() > 0.99 * distance and not self._is_crawling
        elif is_stuck or self._is_crawling or (self._idle and objective.is_at_round_off()):
            verdict = check_optimality(objective, self._tolerance.relative, None)
            if verdict.is_minimum:
                return True
            if verdict.better is not None:
                self._take(verdict.better)
                return False
        if self._rescale() or not is_stuck:
            return False
        raise Stop(f"it found no better point ({reason}): {self._obstacle(failure)}")

    def _fit_accuracy(self, change: float) -> None:
        """Errors have to stay far below the last `change` of the cost, and below the gradient."""
        first = self._objective.metric.joined(self._first)
        fall = float(ratio(self._objective.current.gradient_norm, first))
        wanted = min(1e-3 * change, 1e-3 * fall, self._rtol or 1.0)
        # Each new value has the iterate solved once more, so there are few.
        self._rtol = next((each for each in _ROUGH if each <= wanted), accuracy.FULL)

    def _take(self, control: Array | None) -> None:
        """Go to a point that the method has not found, if there is one."""
        objective = self._objective
        if control is not None:
            self._check_limit()
            objective.try_value(control)
            self._last, self._idle = objective.accept(), 0
            self._rescale()
            self._lowest = objective.current.gradient_norm
            self._measure_cost_gradient()
            self._announce()

    def _has_outgrown_scales(self) -> bool:
        """Curvatures take a Hessian action each, and so are checked ever more seldom."""
        metric, control = self._objective.metric, self._objective.current.control
        is_far = metric.has_shrunk(self._origin, control) or metric.has_grown(self._origin, control)
        # An interior-point method may stray uphill, and would do so again if started afresh.
        is_far &= self._objective.current.value < self._origin_value or not self._is_feasible
        is_new = metric.groups.spread(metric.sizes(self._origin) == 0)
        self._origin = np.where(is_new, control, self._origin)
        self._iterations += 1
        if is_far or self._iterations >= self._next_rescale:
            self._next_rescale = self._iterations + (self._iterations + 1) // 2
            objective = self._objective
            is_quadratic = objective.problem.is_quadratic and not len(objective.constraints)
            return (not is_quadratic and self._rescale()) or is_far
        return False

    def _rescale(self) -> bool:
        if is_changed := self._objective.rescale():
            self._last = self._objective.current
            self._lowest = self._last.gradient_norm
        return is_changed

    def _obstacle(self, failure: Exception | None) -> str:
        if failure is not None:
            return f"the state solve fails at trial points. {failure}"
        if not self._is_feasible:
            return "the constraints seem to be infeasible"
        return "the cost may not be smooth, or the state not accurate enough for this rtol"

    def _announce(self) -> bool:
        """Report the current iterate, and return whether a callback has changed the problem."""
        inputs = self._objective.inputs()
        self._objective.problem.relax(0.0)
        self._record()
        self._objective.problem.relax(self._rtol)
        if is_changed := self._objective.inputs() != inputs:
            self._objective.accept()
        return is_changed

    def _distance(self) -> float:
        return self._objective.constraints.distance(self._objective.current.constraint_values)

    @property
    def _is_feasible(self) -> bool:
        return self._objective.current.infeasibility <= self._tolerance.feasibility

    def _measure_cost_gradient(self) -> None:
        objective, here = self._objective, self._objective.current
        self._cost_norms = np.zeros_like(here.gradient_norms)
        if len(objective.constraints):
            projected = objective.box.projected(here.control, here.derivative)
            self._cost_norms = objective.metric.plain.dual_norms(projected)
