"""Meeting constraints with a method that knows only bounds.

The augmented Lagrangian is a `Functional` like any other, so the method gets its exact Hessian.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from fe_opt.assembly.scales import ratio
from fe_opt.files.archive import Rows
from fe_opt.functionals.functional import Constraint
from fe_opt.functionals.state_bounds import StateBounds, nodal_bounds
from fe_opt.optimize.constraints.box import Box
from fe_opt.optimize.constraints.penalties import FunctionalPenalty, Penalty
from fe_opt.optimize.constraints.state_penalty import StatePenalty
from fe_opt.optimize.descent import Descent, Method
from fe_opt.optimize.monitor import Monitor, Stop, Tolerance
from fe_opt.optimize.objective import Objective
from fe_opt.optimize.result import Multiplier
from fe_opt.parallel import Array
from fe_opt.reduced.interface import SymbolicProblem

_ROUNDS = 60
# A weight grows by this factor whenever its constraint's error has not fallen by it.
_GROWTH = 5.0


class AugmentedLagrangian:
    """Minimises for fixed multipliers and weights, updates them, and repeats. Collective."""

    def __init__(
        self,
        problem: SymbolicProblem,
        box: Box,
        constraints: Sequence[Constraint | StateBounds],
        method: Method,
        monitor: Monitor,
    ) -> None:
        self._monitor, self._cache, self._method = monitor, problem.cache, method
        self._cost = Objective(problem, box)
        self._penalties: list[Penalty] = [
            FunctionalPenalty(problem, each)
            if isinstance(each, Constraint)
            else StatePenalty(problem, nodal_bounds(each))
            for each in constraints
        ]
        merit = sum((penalty.term for penalty in self._penalties), problem.cost)
        self.objective = Objective(problem.with_cost(merit), box)
        self.resumed: dict[str, Array] = {}

    def estimates(self) -> dict[str, Rows]:
        """The multipliers and weights. Those of an earlier run go into `resumed`."""
        weights = Rows(None, np.array([float(penalty.weight) for penalty in self._penalties]))
        multipliers = {f"multiplier {i}": each.rows() for i, each in enumerate(self._penalties)}
        return {"weights": weights} | multipliers

    def value(self) -> float:
        """The cost at the last iterate."""
        return self._cost.problem.value()

    def restore(self) -> None:
        """Leave the last iterate in the states and controls."""
        self.objective.restore()

    def multipliers(self) -> list[Multiplier]:
        """The latest, one for each constraint."""
        return [penalty.multiplier() for penalty in self._penalties]

    def run(self, tolerance: Tolerance) -> bool:
        """As `Descent.run`."""
        objective, cost, penalties = self.objective, self._cost, self._penalties
        self._feasibility = tolerance.feasibility
        tolerance.anchor(cost.accept().gradient_norms)
        rates, reference = self._choose_weights()
        for index, penalty in enumerate(penalties if self.resumed else ()):
            self._cache.assign({penalty.weight: self.resumed["weights"][index : index + 1]})
            penalty.restore(self.resumed[f"multiplier {index}"])
        start = objective.accept().control
        self._record()
        changes, looseness, pull = np.full(len(penalties), np.inf), 0.1, np.zeros_like(reference)
        for _ in range(_ROUNDS):
            objective.accept()
            objective.rescale()
            # Early multipliers are poor, and do not deserve an accurate minimiser.
            rough = np.maximum(looseness * reference, 1e-12 * pull)
            target = np.maximum(tolerance.target(reference), rough)
            descent = Descent(objective, tolerance, self._record, self._check_limit, target)
            is_round_off = not descent.run(self._method)
            here, found = objective.current, tolerance.reference(cost.accept().gradient_norms)
            reference = found if found.any() else reference
            is_small = tolerance.is_met(here, objective.metric.joined(tolerance.target(reference)))
            previous, (changes, sizes) = changes, np.array([p.change() for p in penalties]).T
            error = ratio(changes, sizes).max()
            is_final = (is_small or is_round_off) and error <= tolerance.feasibility
            if is_final and not (is_round_off or descent.confirm()):
                looseness = 0.0
                continue
            for penalty in penalties:
                penalty.update()
            if is_final:
                return is_small
            pull = np.array([penalty.multiplier_norm() for penalty in penalties]) @ rates
            force, push = cost.metric.joined(pull), cost.metric.dual_norm(cost.current.derivative)
            if objective.metric.has_shrunk(start, here.control):
                # The start was far off, and so is all that was estimated there.
                for penalty in penalties if force > 30 * push else ():
                    penalty.restore(0 * penalty.rows().values)
                tolerance.first, start = cost.current.gradient_norms, here.control
                (rates, reference), looseness = self._choose_weights(), 0.1
                continue
            # Huge multipliers that balance only each other, or the bounds, prove a conflict.
            is_stranded = (changes > 0.95 * previous).any() and not self._is_feasible()
            if is_stranded and force > 1e6 * max(cost.metric.joined(reference), push):
                raise Stop("the constraints are infeasible, at least near this point")
            is_slow = changes > np.maximum(previous / _GROWTH, tolerance.feasibility * sizes)
            for penalty in itertools.compress(penalties, is_slow):
                self._cache.set_constant(penalty.weight, _GROWTH * float(penalty.weight))
            looseness = min(looseness / 10, error)
        raise Stop("the multipliers did not settle")

    def _record(self) -> None:
        infeasibility = max(penalty.infeasibility() for penalty in self._penalties)
        value, gradient_norm = self._cost.problem.value(), self.objective.current.plain_norm
        self._monitor.record(value, gradient_norm, infeasibility=infeasibility)

    def _check_limit(self) -> None:
        self._monitor.check_limit(self._is_feasible())

    def _is_feasible(self) -> bool:
        return self._monitor.history[-1]["infeasibility"] <= self._feasibility

    def _choose_weights(self) -> tuple[Array, Array]:
        """Make each term change somewhat more than the cost does, over a likely step.

        Returns how fast each constraint changes with each field, and how fast the cost does.
        """
        cost, metric = self._cost, self._cost.metric
        linearised = [penalty.linearised() for penalty in self._penalties]
        cost.rescale([(abs(size), normal) for size, normal in linearised])
        length, change = cost.likely_step(linearised)
        rates = np.array([metric.plain.dual_norms(normal) for _, normal in linearised])
        for penalty, (violation, _), rate in zip(self._penalties, linearised, rates, strict=True):
            size = max(abs(violation), metric.joined(rate) * length) or penalty.change()[1] or 1.0
            self._cache.set_constant(penalty.weight, 5 * change / size**2)
            if not rate.any():  # No control moves it yet, so any might.
                rate[:] = size / length / metric.scales
        gradient_norms = cost.current.gradient_norms
        if not gradient_norms.any():
            gradient_norms = sum(rate / metric.joined(rate) for rate in rates) / len(rates)
        return rates, gradient_norms * change / length / metric.joined(gradient_norms)
