"""A cost under bounds as optimisers see it: trial points may fail, and accepted ones are kept."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from fe_opt.algebra.workspace import Stamp, stamp
from fe_opt.errors import ConvergenceError
from fe_opt.optimize.box import Box
from fe_opt.optimize.limits import Limits
from fe_opt.parallel import Array, anywhere, dot, norm
from fe_opt.reduced.metric import Metric
from fe_opt.reduced.simulation import Memento
from fe_opt.reduced.sweeps import Sweeps


@dataclass(frozen=True)
class Iterate:
    """An accepted point. `gradient_norm` is that of the Lagrangian's projected gradient."""

    control: Array
    value: float
    derivative: Array
    gradient_norm: float
    excess: Array
    normals: Array
    multipliers: Array
    infeasibility: float
    memento: Memento


class Objective:
    """Every method is collective.

    Attributes:
        limits: The constraints that the optimiser itself has to meet.
        current: The last accepted iterate.
        failure: Why a trial point since then could not be evaluated, if one could not.
    """

    current: Iterate

    def __init__(
        self, sweeps: Sweeps, metric: Metric, box: Box, limits: Limits | None = None
    ) -> None:
        self.sweeps, self.metric, self.box = sweeps, metric, box
        self._simulation = sweeps.simulation
        self.limits = limits or Limits(self._simulation, metric, ())
        self.comm = self._simulation.workspace.comm
        self.failure: ConvergenceError | None = None
        self._position: Array | None = None
        self._curvature = 0.0

    def accept(self, multipliers: Array | None = None) -> Iterate:
        """Take the present controls as the next iterate. A failure here is raised."""
        self._position = control = self._simulation.controls.read()
        value, excess, limits = self._value(), self.limits.excess(), self.limits
        derivative, normals = self.sweeps.derivative(), limits.normals()
        limits.widen_sizes()
        # A multiplier on a slack constraint counts as a gradient that could undo the slack.
        reach = (self.metric.norm(control) or 1.0) if len(limits) else 1.0
        slack = np.where(limits.is_equality, 0.0, np.minimum(excess, 0.0)) / reach
        if multipliers is None and len(limits):
            weights = self.box.freedom(control).min(axis=0)
            multipliers = limits.fit_multipliers(weights * derivative, weights * normals, slack)
        multipliers = np.zeros(0) if multipliers is None else multipliers
        residual = self.box.projected(control, derivative + multipliers @ normals)
        size = float(np.linalg.norm([self.metric.dual_norm(residual), *(multipliers * slack)]))
        if hasattr(self, "current") and (moved := self.metric.norm(control - self.current.control)):
            step, change = control - self.current.control, derivative - self.current.derivative
            self._curvature = dot(self.comm, step, change) / moved**2
        self.current = Iterate(
            *(control, value, derivative, size, excess, normals, multipliers),
            limits.infeasibility(excess),
            self._simulation.remember(),
        )
        self.failure = None
        return self.current

    def try_value(self, control: Array) -> float | None:
        """Move to a trial point, starting from the accepted state. None if that fails."""
        if self._is_elsewhere(control, self._position):
            self.go_back(to=control)
        return self._attempt(self._value)

    def try_derivative(self) -> Array | None:
        """The derivative at the trial point, or None."""
        return self._attempt(self.sweeps.derivative)

    def go_back(self, to: Array | None = None) -> None:
        """Restore the accepted state, and its controls or others."""
        if not hasattr(self, "current"):
            return
        self._simulation.recall(self.current.memento)
        self._position = self.current.control if to is None else to
        self._simulation.controls.write(self._position)

    def is_new(self, control: Array) -> bool:
        """Whether this is not the accepted point."""
        return self._is_elsewhere(control, self.current.control)

    def inputs(self) -> Stamp:
        """Changes if anything in the problem does."""
        return stamp(w for each in (self.sweeps, *self.limits.sweeps) for w in each.cost.watches)

    def is_at_round_off(self) -> bool:
        """Whether changing the last bits of the controls changes the gradient as much as it is."""
        here = self.current
        jitter = 4e-15 * np.random.default_rng(self.comm.rank).random(len(here.control))
        nearby = self.box.clip(here.control * (1 + jitter))
        derivative = None if self.try_value(nearby) is None else self.try_derivative()
        self.go_back()
        if derivative is None:
            return False
        change = self.box.freedom(here.control).min(axis=0) * (derivative - here.derivative)
        return self.metric.dual_norm(change) > here.gradient_norm / 4

    def likely_step(self, violations: Iterable[tuple[float, Array]]) -> tuple[float, float]:
        """A guess at the distance to the optimum, and at how much the cost changes on the way.

        The start may minimise the cost, and then only the constraints can tell: they are given as
        pairs of a violation and its derivative.
        """
        here, metric = self.current, self.metric
        slope = here.gradient_norm
        if len(self.limits):
            slope = metric.dual_norm(self.box.projected(here.control, here.derivative))
        size, length = metric.norm(here.control), 2 * abs(here.value) / slope if slope else 0.0
        if self._curvature > 0 and slope:
            length = slope / self._curvature
        elif size:
            length = min(max(length, 1e-3 * size), size)
        diameter = norm(self.comm, np.sqrt(metric.diagonal()) * (self.box.upper - self.box.lower))
        length = min(length or 1.0, diameter or np.inf)
        change = length * slope
        for violation, normal in violations:
            if violation and (rate := metric.dual_norm(normal)):
                step = violation / rate**2 * metric.riesz(normal)
                trial = self.box.clip(here.control - step)
                if (value := self.try_value(trial)) is not None and abs(
                    value - here.value
                ) > change:
                    length, change = metric.norm(trial - here.control), abs(value - here.value)
                self.go_back()
        return length, change or 1.0

    def _value(self) -> float:
        """The cost, after one pass along the trajectory that serves the constraints too."""
        every = (self.sweeps, *self.limits.sweeps)
        self._simulation.update([term for each in every for term in each.cost.sums])
        self.limits.excess()
        return self.sweeps.value()

    def _is_elsewhere(self, control: Array, place: Array | None) -> bool:
        return place is None or anywhere(self.comm, not np.array_equal(control, place))

    def _attempt[T](self, compute: Callable[[], T]) -> T | None:
        try:
            return compute()
        except ConvergenceError as error:
            self.failure = error
            self.go_back()
            return None
