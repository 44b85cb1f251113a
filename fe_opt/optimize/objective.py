"""A cost under bounds as optimisers see it: trial points may fail, and accepted ones are kept."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fe_opt.assembly.cached_assembly import added
from fe_opt.assembly.scales import ratio
from fe_opt.assembly.tracking import Versions, versions
from fe_opt.errors import ConvergenceError
from fe_opt.optimize.constraints.box import Box
from fe_opt.optimize.constraints.general import Constraints
from fe_opt.optimize.scaled_metric import ScaledMetric
from fe_opt.parallel import Array, anywhere, dot, norm
from fe_opt.reduced.interface import ReducedProblem


@dataclass(frozen=True)
class Iterate:
    """An accepted point.

    Attributes:
        gradient_norms: Of the Lagrangian's projected gradient, for each field in its own units.
        plain_norm: Their root sum of squares, which users see and `atol` refers to.
        gradient_norm: The same in the scaled metric, and so free of the controls' units.
    """

    control: Array
    value: float
    derivative: Array
    gradient_norms: Array
    plain_norm: float
    gradient_norm: float
    constraint_values: Array
    constraint_jacobian: Array
    multipliers: Array
    infeasibility: float
    snapshot: object


class Objective:
    """Every method is collective.

    Attributes:
        constraints: The constraints that the optimiser itself has to meet.
        current: The last accepted iterate.
        failure: Why a trial point since then could not be evaluated, if one could not.
    """

    current: Iterate

    def __init__(
        self, problem: ReducedProblem, box: Box, constraints: Constraints | None = None
    ) -> None:
        self.problem, self.box = problem, box
        self.controls, self.comm = problem.controls, problem.comm
        self.metric = ScaledMetric(self.controls)
        self.constraints = constraints or Constraints(problem, ())
        self.failure: ConvergenceError | None = None
        self._position: Array | None = None
        self._secant: tuple[Array, Array] | None = None

    def accept(self, multipliers: Array | None = None) -> Iterate:
        """Take the present controls as the next iterate. A failure here is raised."""
        self._position = control = self.controls.read()
        constraints = self.constraints
        value, constraint_values = self._value(), constraints.values()
        derivative, constraint_jacobian = self.problem.derivative(), constraints.jacobian()
        constraints.measure()
        self.box.note(control)
        # A multiplier on a slack constraint counts as a gradient that could undo the slack.
        slack = np.zeros((len(constraints), self.metric.fields.count))
        for row, share in enumerate(constraints.slackness(constraint_values)):
            slack[row] = share and share * self.metric.plain.dual_norms(constraint_jacobian[row])
        if multipliers is None:
            rates = np.array([*map(self.metric.joined, slack)])
            multipliers = self.fit_multipliers(control, derivative, constraint_jacobian, rates)
        residual = self.box.projected(control, derivative + multipliers @ constraint_jacobian)
        parts = [self.metric.plain.dual_norms(residual), *(multipliers[:, None] * slack)]
        norms = np.linalg.norm(parts, axis=0)
        if hasattr(self, "current") and self.is_new(control):
            self._secant = (control - self.current.control, derivative - self.current.derivative)
        self.current = Iterate(
            control=control,
            value=value,
            derivative=derivative,
            gradient_norms=norms,
            plain_norm=float(np.linalg.norm(norms)),
            gradient_norm=self.metric.joined(norms),
            constraint_values=constraint_values,
            constraint_jacobian=constraint_jacobian,
            multipliers=multipliers,
            infeasibility=constraints.infeasibility(constraint_values),
            snapshot=self.problem.snapshot(),
        )
        self.failure = None
        return self.current

    def fit_multipliers(
        self, control: Array, derivative: Array, jacobian: Array, slack: Array
    ) -> Array:
        """Those that balance the derivative best, away from the bounds."""
        if not len(self.constraints):
            return np.zeros(0)
        weights = self.box.freedom(control).min(axis=0) / np.sqrt(self.metric.diagonal())
        return self.constraints.fit_multipliers(weights * derivative, weights * jacobian, slack)

    def rescale(self, violations: Sequence[tuple[float, Array]] = ()) -> bool:
        """Fit the metric's scales to the current iterate, and return whether they have changed.

        `violations` are those of constraints that are met elsewhere, as for `likely_step`.
        """
        here, is_first = self.current, not self.metric.is_fitted
        # Until there are scales, the multipliers depend on the units.
        multipliers = here.multipliers * (not is_first)
        forces = np.abs(multipliers) @ np.abs(here.constraint_jacobian)
        is_changed = self.metric.fit(
            here.control,
            here.value,
            here.derivative + np.copysign(forces, here.derivative),
            lambda direction: self.hessian_action(direction, multipliers),
            self.box,
            [*zip(self.constraints.extents, here.constraint_jacobian, strict=True), *violations],
        )
        if is_changed:
            self.restore()
            self.accept(None if is_first else multipliers)
        return is_changed

    def hessian_action(self, direction: Array, multipliers: Array) -> Array:
        """That of the Lagrangian at the iterate; by differences if there is no finite one."""
        pairs = zip([1.0, *multipliers], [self.problem, *self.constraints.problems], strict=True)
        terms, here = [(factor, each) for factor, each in pairs if factor], self.current
        self.restore()
        with contextlib.suppress(ConvergenceError):
            if self.problem.has_hessian:
                return added([factor * each.hessian_action(direction) for factor, each in terms])
        fields = self.metric.fields
        reach = ratio(fields.largest(direction), fields.largest(here.control))
        length = 1e-6 / (reach[np.isfinite(reach)].max(initial=0.0) or np.inf)
        change = np.zeros_like(direction)
        if length and self.try_value(self.box.clip(here.control + length * direction)) is not None:
            with contextlib.suppress(ConvergenceError):
                moved = added([factor * each.derivative() for factor, each in terms])
                change = (moved - here.derivative - multipliers @ here.constraint_jacobian) / length
        self.restore()
        return change

    def try_value(self, control: Array) -> float | None:
        """Move to a trial point, starting from the accepted state. None if that fails."""
        if self._is_elsewhere(control, self._position):
            self.restore(to=control)
        return self._attempt(self._value)

    def try_derivative(self) -> Array | None:
        """The derivative at the trial point, or None."""
        return self._attempt(self.problem.derivative)

    def restore(self, to: Array | None = None) -> None:
        """Restore the accepted state, and its controls or others."""
        if not hasattr(self, "current"):
            return
        self.problem.restore(self.current.snapshot)
        self._position = self.current.control if to is None else to
        self.controls.write(self._position)

    def is_new(self, control: Array) -> bool:
        """Whether this is not the accepted point."""
        return self._is_elsewhere(control, self.current.control)

    def inputs(self) -> Versions:
        """Changes if anything in the problem does."""
        every = (self.problem, *self.constraints.problems)
        return versions(tracked for each in every for tracked in each.dependencies)

    def jittered(self) -> Array:
        """The current controls, with their last bits changed."""
        jitter = np.random.default_rng(self.comm.rank).uniform(1, 4, len(self.current.control))
        return self.box.clip(self.current.control * (1 + 1e-15 * jitter))

    def is_at_round_off(self) -> bool:
        """Whether changing the last bits of the controls changes the gradient as much as it is."""
        here = self.current
        derivative = None if self.try_value(self.jittered()) is None else self.try_derivative()
        self.restore()
        if derivative is None:
            return False
        change = self.box.freedom(here.control).min(axis=0) * (derivative - here.derivative)
        return self.metric.dual_norm(change) > here.gradient_norm / 4

    def likely_step(self, violations: Sequence[tuple[float, Array]]) -> tuple[float, float]:
        """A guess at the distance to the optimum, and at how much the cost changes on the way.

        The start may minimise the cost, and then only the constraints can tell: they are given as
        pairs of a violation and its derivative.
        """
        here, metric = self.current, self.metric
        slope = here.gradient_norm
        if len(self.constraints):
            slope = metric.dual_norm(self.box.projected(here.control, here.derivative))
        size, length = metric.norm(here.control), 2 * abs(here.value) / slope if slope else 0.0
        secant = self._secant
        if secant is None and slope and not (size or length):
            gradient = metric.riesz(here.derivative)
            secant = (gradient, self.hessian_action(gradient, here.multipliers))
        if secant and slope and (curvature := dot(self.comm, *secant)) > 0:
            length = slope * metric.norm(secant[0]) ** 2 / curvature
        elif size:
            length = min(max(length, 1e-3 * size), size)
        diameter = norm(self.comm, np.sqrt(metric.diagonal()) * (self.box.upper - self.box.lower))
        reaches = [float(ratio(abs(c), metric.dual_norm(normal))) for c, normal in violations]
        length = length or next((r for r in (*reaches, diameter) if 0 < r < np.inf), 1.0)
        length = min(length, diameter or np.inf)
        change = length * slope
        for violation, normal in violations:
            if violation and (rate := metric.dual_norm(normal)):
                step = violation / rate**2 * metric.riesz(normal)
                trial = self.box.clip(here.control - step)
                if (value := self.try_value(trial)) is not None and abs(
                    value - here.value
                ) > change:
                    length, change = metric.norm(trial - here.control), abs(value - here.value)
                self.restore()
        return length, change or abs(here.value) or 1.0

    def _value(self) -> float:
        """The cost, after one pass along the trajectory that serves the constraints too."""
        self.problem.solve_for(self.constraints.problems)
        self.constraints.values()
        return self.problem.value()

    def _is_elsewhere(self, control: Array, place: Array | None) -> bool:
        return place is None or anywhere(self.comm, not np.array_equal(control, place))

    def _attempt[T](self, compute: Callable[[], T]) -> T | None:
        try:
            return compute()
        except ConvergenceError as error:
            self.failure = error
            self.restore()
            return None
