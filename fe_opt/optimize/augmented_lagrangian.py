"""Meeting constraints with a method that knows only bounds.

The augmented Lagrangian is a `Functional` like any other, so the method gets its exact Hessian.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fe_opt.files.archive import Rows
from fe_opt.optimize.box import Box
from fe_opt.optimize.descent import Descent, Method
from fe_opt.optimize.monitor import Monitor, Stop, Tolerance
from fe_opt.optimize.objective import Objective
from fe_opt.optimize.penalties import FunctionalPenalty, Penalty
from fe_opt.optimize.state_penalty import StatePenalty
from fe_opt.parallel import Array
from fe_opt.reduced.cost import as_cost
from fe_opt.reduced.functional import Constraint
from fe_opt.reduced.reduced_functional import ReducedFunctional
from fe_opt.reduced.state_bounds import StateBounds
from fe_opt.reduced.sweeps import Sweeps

_ROUNDS = 60
# A weight grows by this factor whenever its constraint's error has not fallen by it.
_GROWTH = 5.0


class AugmentedLagrangian:
    """Minimises for fixed multipliers and weights, updates them, and repeats. Collective."""

    def __init__(
        self,
        reduced: ReducedFunctional,
        box: Box,
        constraints: Sequence[Constraint | StateBounds],
        method: Method,
        monitor: Monitor,
    ) -> None:
        simulation, metric = reduced._simulation, reduced._metric
        self._monitor, self._workspace = monitor, simulation.workspace
        self._method = method
        self._cost = Objective(reduced._sweeps, metric, box)
        self._penalties: list[Penalty] = [
            FunctionalPenalty(simulation, metric, each)
            if isinstance(each, Constraint)
            else StatePenalty(simulation, each)
            for each in constraints
        ]
        merit = sum((penalty.term for penalty in self._penalties), reduced._functional)
        self.objective = Objective(Sweeps(simulation, as_cost(simulation, merit)), metric, box)
        self.resumed: dict[str, Array] = {}

    def estimates(self) -> dict[str, Rows]:
        """The multipliers and weights. Those of an earlier run go into `resumed`."""
        weights = Rows(None, np.array([float(penalty.weight) for penalty in self._penalties]))
        return {"weights": weights} | {
            f"multiplier {i}": p.rows() for i, p in enumerate(self._penalties)
        }

    def value(self) -> float:
        """The cost at the last iterate."""
        return self._cost.sweeps.value()

    def go_back(self) -> None:
        """Leave the last iterate in the states and controls."""
        self.objective.go_back()

    def multipliers(self) -> list[Any]:
        """The latest, one for each constraint."""
        return [penalty.multiplier() for penalty in self._penalties]

    def run(self, tolerance: Tolerance) -> bool:
        """As `Descent.run`."""
        objective, cost = self.objective, self._cost
        first = tolerance.anchor(cost.accept().gradient_norm)
        rates, scale = self._choose_weights()
        for index, penalty in enumerate(self._penalties if self.resumed else ()):
            self._workspace.assign({penalty.weight: self.resumed["weights"][index : index + 1]})
            penalty.restore(self.resumed[f"multiplier {index}"])
        objective.accept()
        self._report(True)
        errors, looseness, pull = [math.inf] * len(self._penalties), 0.1, 0.0
        for _ in range(_ROUNDS):
            objective.accept()
            # Early multipliers are poor, and do not deserve an accurate minimiser.
            target = max(tolerance.target(scale), looseness * scale, 1e-12 * pull)
            descent = Descent(objective, Tolerance(0.0, target), self._report)
            if not descent.is_done:
                self._monitor.check_limit()
            is_round_off = not descent.run(self._method)
            scale = max(first, cost.accept().gradient_norm) or scale
            is_stationary = objective.current.gradient_norm <= tolerance.target(scale)
            previous, errors = errors, [penalty.update() for penalty in self._penalties]
            if (is_stationary or is_round_off) and max(errors) <= tolerance.feasibility:
                return is_stationary
            # Huge multipliers that balance only each other, or the bounds, prove a conflict.
            pull = sum(p.multiplier_norm() * r for p, r in zip(self._penalties, rates, strict=True))
            is_unopposed = pull > 1e6 * max(scale, cost.metric.dual_norm(cost.current.derivative))
            if is_unopposed and max(errors) > 0.95 * max(previous):
                raise Stop("the constraints are infeasible, at least near this point")
            for penalty, old, new in zip(self._penalties, previous, errors, strict=True):
                if new > max(old / _GROWTH, tolerance.feasibility):
                    self._workspace.set_constant(penalty.weight, _GROWTH * float(penalty.weight))
            looseness = min(looseness / 10, max(errors))
        raise Stop("the multipliers did not settle")

    def _report(self, is_done: bool) -> None:
        infeasibility = max(penalty.infeasibility() for penalty in self._penalties)
        value, gradient_norm = self._cost.sweeps.value(), self.objective.current.gradient_norm
        self._monitor.record(value, gradient_norm, infeasibility=infeasibility)
        if not is_done:
            self._monitor.check_limit()

    def _choose_weights(self) -> tuple[list[float], float]:
        """Make each term change somewhat more than the cost does, over a likely step.

        Returns how fast each constraint changes with the controls, and how fast the cost does.
        """
        linearised = [penalty.linearised() for penalty in self._penalties]
        length, change = self._cost.likely_step(linearised)
        rates = [self._cost.metric.dual_norm(normal) for _, normal in linearised]
        for penalty, (violation, _), rate in zip(self._penalties, linearised, rates, strict=True):
            size = max(abs(violation), rate * length) or 1.0
            self._workspace.set_constant(penalty.weight, 5 * change / size**2)
        return [rate or 1.0 for rate in rates], change / length
