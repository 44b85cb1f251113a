"""The method of moving asymptotes, distributed, in its globally convergent form.

After K. Svanberg, SIAM J. Optim. 12 (2002). Each function is replaced by a separable convex one
with poles at ±σ from the iterate; its curvature ρ is raised until it overestimates the function at
the subproblem's solution; but a cost that falls by a tenth of what was promised is good enough, so
that an iterate seldom takes more than one solve. The subproblem is solved through its dual, which
has one unknown for each constraint. An equality has no curvature and a multiplier of either sign;
its error is charged to the cost.
"""

from mpi4py import MPI

import numpy as np

from fe_opt.optimize.descent import Descent
from fe_opt.optimize.scaled_objective import ScaledObjective
from fe_opt.parallel import Array, total

_ATTEMPTS = 40
# The price of violating a scaled constraint, when the subproblem cannot meet it.
_LARGEST_MULTIPLIER = 1e8


def run_mma(scaled: ScaledObjective, descent: Descent) -> str:
    """Step until the descent ends the run. Collective."""
    objective, comm = scaled.objective, scaled.objective.comm
    descent.allow_rough_states()
    groups = objective.metric.groups
    weights = objective.metric.shares / groups.count
    width, likely = scaled.upper - scaled.lower, 4 * np.sqrt(weights)
    # Bounds that span decades say nothing of the length of a step.
    sizes = groups.spread(groups.largest(objective.current.control)) / scaled.scaling
    span = np.minimum(width, 10 * np.maximum(sizes, likely))
    span = np.where(np.isfinite(width) & (width > 0), span, likely)
    x, last_step, reach = np.zeros_like(span), np.zeros_like(span), span / 2
    multipliers, curvatures = np.zeros(len(objective.constraints)), None
    is_equality = objective.constraints.is_equality
    is_convex, lowest = np.array([True, *~is_equality]), -_LARGEST_MULTIPLIER * is_equality
    while True:
        values = np.array([scaled.value(x), *scaled.constraint_values(x)])
        gradients = np.vstack(
            [scaled.dual(objective.current.derivative), scaled.constraint_jacobian(x)]
        )
        if curvatures is None:
            curvatures = np.maximum(0.1 * total(comm, np.abs(gradients) @ reach), 1e-10)
        low = np.maximum(scaled.lower - x, -0.9 * reach)
        high = np.minimum(scaled.upper - x, 0.9 * reach)
        for _ in range(_ATTEMPTS):
            convexity = np.abs(gradients) * reach + np.outer(curvatures, weights) / 2
            convexity *= is_convex[:, None]
            model = _Model(comm, values, gradients, convexity, reach, low, high)
            multipliers = model.best_multipliers(multipliers, lowest)
            step = model.step(multipliers)
            is_beyond = [step <= scaled.lower - x, step >= scaled.upper - x]
            trial = np.select(is_beyond, [scaled.lower, scaled.upper], x + step)
            found = np.array([scaled.value(trial), *scaled.constraint_values(trial)])
            shortfall = found - model.values(step)
            shortfall[0] += (multipliers * is_equality) @ shortfall[1:]
            is_short = is_convex & (shortfall > 1e-13 * (1 + np.abs(values)))
            if not is_short.any():
                break
            stiffness = total(comm, np.array([weights @ (step**2 / (reach**2 - step**2))]))[0] / 2
            needed = 1.1 * (curvatures + shortfall / max(stiffness, 1e-300))
            curvatures = np.where(is_short, np.minimum(needed, 10 * curvatures), curvatures)
            # A cost that falls well is worth more than the solve that a second try would take.
            promised = values[0] - model.values(step)[0]
            if not is_short[1:].any() and shortfall[0] < 0.9 * promised:
                break
        else:
            return "the approximations could not be made conservative"
        if not scaled.accept(trial, scaled.unscaled_multipliers(multipliers)):
            return "the approximations could not be made conservative"
        descent.report_iterate()
        # Oscillation draws the poles in, and steady movement lets them out.
        factor = np.select([step * last_step < 0, step * last_step > 0], [0.7, 1.2], 1.0)
        x, last_step, reach = trial, step, np.clip(factor * reach, 1e-6 * span, 10 * span)
        curvatures = np.where(is_short, curvatures, np.maximum(curvatures / 4, 1e-10))


class _Model:
    """The approximations of the cost (row 0) and the constraints, for steps in [low, high]."""

    def __init__(
        self,
        comm: MPI.Comm,
        values: Array,
        gradients: Array,
        convexity: Array,
        reach: Array,
        low: Array,
        high: Array,
    ) -> None:
        self._comm, self._values, self._reach, self._range = comm, values, reach, (low, high)
        self._linear = gradients * reach**2
        self._quadratic = convexity

    def values(self, step: Array) -> Array:
        ratio = step / (self._reach**2 - step**2)
        return self._values + total(
            self._comm, self._linear @ ratio + self._quadratic @ (step * ratio)
        )

    def step(self, multipliers: Array) -> Array:
        """The minimiser of the Lagrangian, entry by entry."""
        factors = np.array([1.0, *multipliers])
        linear, quadratic = factors @ self._linear, factors @ self._quadratic
        root = np.sqrt(np.maximum(quadratic**2 - (linear / self._reach) ** 2, 0.0))
        return np.clip(-linear / (quadratic + root), *self._range)

    def best_multipliers(self, guess: Array, lowest: Array) -> Array:
        """The maximiser of the dual. All ranks see the same numbers, and take the same steps."""
        import scipy.optimize

        if len(guess) > 1:
            options = {"ftol": 0.0, "gtol": 1e-14, "maxfun": 500}
            bounds = [(low, _LARGEST_MULTIPLIER) for low in lowest]
            guess = scipy.optimize.minimize(
                self._negative_dual,
                guess,
                jac=True,
                method="L-BFGS-B",
                bounds=bounds,
                options=options,
            ).x
        # A root gives twice as many digits as a maximum does.
        for index in range(len(guess)):
            guess = self._with_best(index, guess, lowest[index])
        return guess

    def _negative_dual(self, multipliers: Array) -> tuple[float, Array]:
        values = self.values(self.step(multipliers))
        return -(values[0] + multipliers @ values[1:]), -values[1:]

    def _with_best(self, index: int, multipliers: Array, lowest: float) -> Array:
        import scipy.optimize

        result = multipliers.copy()

        def constraint(multiplier: float) -> float:
            result[index] = multiplier
            return self.values(self.step(result))[1 + index]

        sign = np.sign(constraint(0.0))
        if sign == 0 or (sign < 0 and lowest == 0):
            return result
        low, high = 0.0, sign * max(2 * abs(multipliers[index]), 1e-3)
        while sign * constraint(high) > 0:
            if abs(high) >= _LARGEST_MULTIPLIER:
                return result
            low, high = high, 10 * high
        result[index] = scipy.optimize.brentq(
            constraint, low, high, xtol=1e-300, rtol=1e-13, disp=False
        )
        return result
