"""An objective in variables whose Euclidean norm is about that of the control."""

import numpy as np

from fe_opt.optimize.objective import Objective
from fe_opt.parallel import Array, dot

# Changes of the cost below this, relative to it, are judged by its derivative instead.
_NOISE = 1e-9
# Beside its value, f keeps too few digits of a smaller change than this for a line search.
_RESOLUTION = 1e-12


class ScaledObjective:
    """f(x) = (J(q₀ + D·x) − J(q₀)) / unit, about the accepted point q₀. Collective.

    D evens out the cell sizes, and together with `unit` makes the first gradient and a likely
    step of size one. So the optimisers' built-in thresholds mean the same for every problem.

    Attributes:
        is_spent: Whether the last step was nearly lost in the digits of f, which a new q₀ mends.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective, origin = objective, objective.current
        violations = objective.constraints.violations(origin.constraint_values)
        pairs = zip(violations, origin.constraint_jacobian, strict=True)
        length, self.unit = objective.likely_step([*pairs])
        self.length, self.scaling = length, length / np.sqrt(objective.metric.diagonal())
        self._units = np.array(
            [
                max(length * objective.metric.dual_norm(normal), abs(value)) or 1.0
                for normal, value in zip(
                    origin.constraint_jacobian, origin.constraint_values, strict=True
                )
            ]
        )
        self._origin = origin.control
        self.lower = (objective.box.lower - origin.control) / self.scaling
        self.upper = (objective.box.upper - origin.control) / self.scaling
        self._anchor, self._anchor_value = np.zeros_like(self._origin), 0.0
        self.is_spent = False

    def control(self, x: Array) -> Array:
        """The control at x. It meets its bounds exactly where x does."""
        lower, upper = self.objective.box.lower, self.objective.box.upper
        control = np.clip(self._origin + self.scaling * x, lower, upper)
        return np.where(x <= self.lower, lower, np.where(x >= self.upper, upper, control))

    def accept(self, x: Array, multipliers: Array | None = None) -> bool:
        """Make x the objective's current iterate, unless it is already or cannot be evaluated."""
        control = self.control(x)
        if not self.objective.is_new(control) or self.objective.try_value(control) is None:
            return False
        value = self.value(x)
        self.is_spent = abs(value - self._anchor_value) < _RESOLUTION * abs(value)
        self._anchor, self._anchor_value = x.copy(), value
        self.objective.accept(multipliers)
        return True

    def value(self, x: Array) -> float:
        """f(x), or a made-up value that makes the optimiser shorten its step."""
        current, value = self.objective.current, self.objective.try_value(self.control(x))
        if value is None:
            return self._anchor_value + abs(self._predicted(x, current.derivative))
        change = (value - current.value) / self.unit
        noise = _NOISE * abs(current.value) / self.unit
        if max(abs(change), abs(self._predicted(x, current.derivative))) <= noise:
            derivative = self.objective.try_derivative()
            if derivative is not None:
                change = self._predicted(x, (current.derivative + derivative) / 2)
        return self._anchor_value + change

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        """f and f′. After a failure they fit a parabola with its minimum at a quarter step."""
        objective = self.objective
        is_solved = objective.try_value(self.control(x)) is not None
        derivative = objective.try_derivative() if is_solved else None
        if derivative is None:
            rise = abs(self._predicted(x, objective.current.derivative))
            return self._anchor_value + rise, -3 * self.dual(objective.current.derivative)
        return self.value(x), self.dual(derivative)

    def constraint_values(self, x: Array) -> Array:
        """The constraints, each scaled to a first gradient of about one. Unchanged by a failure."""
        constraints, here = self.objective.constraints, self.objective.current
        values = constraints.values() if self._is_solved(x) else here.constraint_values
        return values / self._units

    def constraint_jacobian(self, x: Array) -> Array:
        """The gradients of `constraint_values`, as rows."""
        constraints, here = self.objective.constraints, self.objective.current
        rows = constraints.jacobian() if self._is_solved(x) else here.constraint_jacobian
        return self.scaling * rows / self._units[:, None]

    def unscaled_multipliers(self, multipliers: Array) -> Array:
        """Those of the problem as the user stated it."""
        return multipliers * self.unit / self._units

    def dual(self, derivative: Array) -> Array:
        """A derivative with respect to the control, as one of f with respect to x."""
        return self.scaling * derivative / self.unit

    def _is_solved(self, x: Array) -> bool:
        objective = self.objective
        return len(objective.constraints) > 0 and objective.try_value(self.control(x)) is not None

    def _predicted(self, x: Array, derivative: Array) -> float:
        return dot(self.objective.comm, self.dual(derivative), x - self._anchor)
