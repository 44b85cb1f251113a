"""Checking derivatives against the values of the cost."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fe_opt.errors import ConvergenceError, ProblemError
from fe_opt.interrupts import interruptible
from fe_opt.markup import html_table
from fe_opt.parallel import Array, dot, largest
from fe_opt.reduced.bounds import read_bounds
from fe_opt.reduced.reduced_functional import ReducedFunctional

_FIRST_STEP, _STEPS = 0.05, 12
_RATE_SLACK = 0.15


@dataclass(frozen=True)
class TaylorResult:
    """The remainders of Taylor expansions, and the rates at which they vanish with the step.

    Attributes:
        steps: The step lengths h, halving.
        gradient_remainders: |Ĵ(q + hδq) − Ĵ − hĴ′δq|, which should be O(h²).
        hessian_remainders: The same less ½h²Ĵ″(δq, δq), which should be O(h³).
        gradient_rate: The order seen at the smallest steps above round-off. It is infinite if
            the remainder is round-off throughout: the expansion is then exact.
        hessian_rate: Likewise.
        passed: Whether the rates reach 2 and 3.
    """

    steps: tuple[float, ...]
    gradient_remainders: tuple[float, ...]
    hessian_remainders: tuple[float, ...]
    gradient_rate: float
    hessian_rate: float
    passed: bool

    def __str__(self) -> str:
        rates = [f"{name} rate {seen} (expected {order})" for name, seen, order in self._rates()]
        return f"Taylor test {'passed' if self.passed else 'FAILED'}: {', '.join(rates)}"

    def _repr_html_(self) -> str:
        verdict = f"Taylor test {'passed' if self.passed else 'FAILED'}"
        return html_table(self._rates(), [verdict, "rate", "expected"])

    def _rates(self) -> list[tuple[str, str, int]]:
        return [
            (name, "exact to round-off" if rate == math.inf else f"{rate:.2f}", order)
            for name, rate, order in (
                ("gradient", self.gradient_rate, 2),
                ("Hessian", self.hessian_rate, 3),
            )
        ]


@interruptible
def taylor_test(
    reduced: ReducedFunctional, direction: Mapping[Any, Any] | None = None, *, seed: int = 0
) -> TaylorResult:
    """Test the gradient and the Hessian at the present controls. Collective.

    States and controls are left as they were found.

    Args:
        reduced: The functional.
        direction: As for `reduced.derivative`. By default it is random, sized for each control,
            and points away from nearby bounds.
        seed: Of the random direction.
    """
    if not isinstance(reduced, ReducedFunctional):
        raise ProblemError(
            f"taylor_test takes a ReducedFunctional, not a {type(reduced).__name__}."
        )
    simulation, space, comm = reduced._simulation, reduced._space, reduced.comm
    simulation.workspace.refresh()
    found = simulation.remember()
    try:
        value, base = reduced.value(), simulation.remember()
        along = _random(reduced, seed) if direction is None else space.from_user(direction)
        if largest(comm, along) == 0:
            raise ProblemError("The direction of a Taylor test must not be zero.")
        slope = reduced.derivative(space.to_user(along))
        bend = space.from_user(reduced.hessian(space.to_user(along)))
        curvature = dot(comm, along, reduced._metric.apply(bend))
        # Through the Riesz map, so that an error in it or in `gradient` shows as well.
        gradient = space.from_user(reduced.gradient())
        slopes = np.array([slope, dot(comm, along, reduced._metric.apply(gradient))])

        def change(step: float) -> float:
            simulation.recall(base)
            space.write(base.controls + step * along)
            return reduced.value() - value

        steps, changes = _sample(change)
        # Steps too small for any remainder to show measure the noise in the cost.
        tiny = steps[-1] * np.array([1e-4, 2e-4, 3e-4])
        noise = max(abs(change(h) - h * slope - h**2 / 2 * curvature) for h in tiny)
    finally:
        simulation.recall(found)
    floor = 30 * (noise + np.finfo(float).eps * (abs(value) + np.abs(changes)))
    linear = changes - np.outer(slopes, steps)
    first, second = (np.abs(r).max(axis=0) for r in (linear, linear - steps**2 / 2 * curvature))
    rates = _rate(first, floor), _rate(second, floor)
    passed = rates[0] >= 2 - _RATE_SLACK and rates[1] >= 3 - _RATE_SLACK
    h, r1, r2 = (tuple(array.tolist()) for array in (steps, first, second))
    return TaylorResult(h, r1, r2, *rates, passed)


def _random(reduced: ReducedFunctional, seed: int) -> Array:
    space, comm = reduced._space, reduced.comm
    controls, (lower, upper) = space.read(), read_bounds(space)
    # Mostly of one sign: noise with zero mean would hardly move a smooth state.
    direction = np.random.default_rng([seed, comm.rank]).uniform(-0.25, 1, space.size)
    for block in space.blocks:
        width = (upper - lower)[block.slice]
        size = largest(comm, controls[block.slice]) or largest(comm, width[np.isfinite(width)]) / 4
        direction[block.slice] *= size or 1.0
    fits = [
        (lower <= trial) & (trial <= upper)
        for trial in (controls + _FIRST_STEP * direction, controls - _FIRST_STEP * direction)
    ]
    return np.where(fits[0] | ~fits[1], direction, -direction)


def _sample(change: Any) -> tuple[Array, Array]:
    """Halving steps, from the largest for which the state can be solved."""
    step = _FIRST_STEP
    for attempts_left in range(8, -1, -1):
        try:
            first = change(step)
            break
        except ConvergenceError:
            if not attempts_left:
                raise
            step /= 4
    steps = np.ldexp(step, -np.arange(_STEPS))
    return steps, np.array([first, *map(change, steps[1:])])


def _rate(remainders: Array, floor: Array) -> float:
    """An error in a derivative dominates at small steps, so only the last clear ones count."""
    clear = np.flatnonzero(remainders > floor)
    if len(clear) < 2:
        return math.inf
    last, earlier = clear[-1], clear[max(len(clear) - 3, 0)]
    return float(np.log2(remainders[earlier] / remainders[last]) / (last - earlier))
