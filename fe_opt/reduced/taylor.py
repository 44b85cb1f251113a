"""Checking derivatives against the values of the cost."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from fe_opt.assembly.scales import ratio
from fe_opt.controls.variables import Direction
from fe_opt.errors import ConvergenceError, ProblemError
from fe_opt.interrupts import interruptible
from fe_opt.markup import html_table
from fe_opt.parallel import Array, Flags, anywhere, dot, largest
from fe_opt.reduced.reduced_functional import ReducedFunctional, problem_of

_FIRST_STEP, _STEPS = 0.05, 12
_RATE_SLACK = 0.15
# A test says nothing unless it would have seen errors of these shares in gradient and Hessian.
_RESOLUTION = 1e-3, 0.05
_EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class TaylorResult:
    """The remainders of Taylor expansions, and the rates at which they vanish with the step.

    They are those along the whole direction, unless the test of a single control has failed.

    Attributes:
        steps: The step lengths h, halving.
        gradient_remainders: |Ĵ(q + hδq) − Ĵ − hĴ′δq|, which should be O(h²).
        hessian_remainders: The same less ½h²Ĵ″(δq, δq), which should be O(h³). There are
            none if the problem has no Hessian.
        gradient_rate: The order seen at the smallest steps above round-off. It is infinite if
            the remainder is round-off throughout: the expansion is then exact. It is NaN if noise
            in the cost hides the remainder, and the test is inconclusive.
        hessian_rate: Likewise.
        passed: Whether the rates reach 2 and 3, for all controls together and for each alone.
    """

    steps: tuple[float, ...]
    gradient_remainders: tuple[float, ...]
    hessian_remainders: tuple[float, ...]
    gradient_rate: float
    hessian_rate: float
    passed: bool
    _subject: str = field(default="", repr=False)

    def __str__(self) -> str:
        rates = [f"{name} rate {seen} (expected {order})" for name, seen, order in self._rates()]
        advice = ". Solve the state more accurately, or test where the cost changes more"
        return f"{self._verdict()}: {', '.join(rates)}{advice * _is_inconclusive(self)}"

    def _repr_html_(self) -> str:
        return html_table(self._rates(), [self._verdict(), "rate", "expected"])

    def _verdict(self) -> str:
        word = "passed" if self.passed else "inconclusive" if _is_inconclusive(self) else "FAILED"
        return f"Taylor test {word}" + (f" for {self._subject}" if self._subject else "")

    def _rates(self) -> list[tuple[str, str, int]]:
        return [
            (name, describe_rate(rate), order)
            for name, rate, order in (
                ("gradient", self.gradient_rate, 2),
                ("Hessian", self.hessian_rate, 3),
            )[: 2 if self.hessian_remainders else 1]
        ]


def describe_rate(rate: float) -> str:
    """The number, or what stands in its place."""
    return {"inf": "exact to round-off", "nan": "hidden by noise"}.get(f"{rate}", f"{rate:.2f}")


@interruptible
def taylor_test(
    reduced: ReducedFunctional, direction: Direction | None = None, *, seed: int = 0
) -> TaylorResult:
    """Test the gradient and the Hessian at the present controls. Collective.

    All controls are tested together, and then each by itself, since an error in a weak one would
    be lost beside a strong one. States and controls are left as they were found.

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
    problem = problem_of(reduced)
    problem.refresh()
    found, space = problem.snapshot(), problem.controls
    try:
        expansion = _TaylorExpansion(reduced)
        along = expansion.random(seed) if direction is None else space.from_user(direction)
        if largest(reduced.comm, along) == 0:
            raise ProblemError("The direction of a Taylor test must not be zero.")
        (whole, total), parts = expansion.test(along), list(expansion.parts(along))
        results = []
        for name, part in parts if len(parts) > 1 else ():
            result, effect = expansion.test(part)
            # A control on which nothing depends here has no derivative to test.
            if effect > 1e-14 * total:
                results.append(replace(result, _subject=name))
    finally:
        problem.restore(found)
    # A plain failure says more than an inconclusive test, and one control's more than that of all.
    failed = [result for result in (*results, whole) if not result.passed]
    return min(failed, key=_is_inconclusive, default=whole)


class _TaylorExpansion:
    """The cost and its derivatives at the present controls."""

    def __init__(self, reduced: ReducedFunctional) -> None:
        self._reduced, self._problem, self._comm = reduced, problem_of(reduced), reduced.comm
        self._space = self._problem.controls
        self._value, self._base = reduced.value(), self._problem.snapshot()
        self._controls, self._bounds = self._space.read(), self._space.bounds()
        derivative = self._problem.derivative()
        # Through the Riesz map too, so that an error in it or in `gradient` shows as well.
        gradient = self._space.from_user(reduced.gradient())
        self._derivatives = derivative.copy(), self._space.metric.apply(gradient)
        sizes = map(self._space.fields.largest, (derivative, self._controls))
        self._groups = self._space.groups(*sizes)

    def random(self, seed: int) -> Array:
        """A direction that moves each control by about its size."""
        groups, (lower, upper) = self._groups, self._bounds
        # Mostly of one sign: noise with zero mean would hardly move a smooth state.
        direction = np.random.default_rng([seed, self._comm.rank]).uniform(-0.25, 1, len(lower))
        widths = groups.largest(np.where(np.isfinite(upper - lower), upper - lower, 0.0))
        sizes = groups.largest(self._controls)
        sizes = np.where(widths > 0, np.minimum(sizes, widths), sizes)
        given = groups.largest(self._space.fields.spread(self._space.scales()))
        sizes = np.where(sizes > 0, sizes, given)
        for group in np.flatnonzero(sizes == 0):
            natural = self._natural_length(direction * (groups.numbers == group))
            sizes[group] = min(natural, widths[group] / 4 or math.inf)
        direction *= groups.spread(np.where(sizes < math.inf, sizes, 1.0))
        is_better = ~self._fits(direction) & self._fits(-direction)
        return np.where(is_better, -direction, direction)

    def parts(self, direction: Array) -> Iterator[tuple[str, Array]]:
        """A direction's part in each control that has a scale of its own, with a name for it."""
        space, groups = self._space, self._groups
        names = [
            f"component {index} of " * (block.variable.fields.count > 1) + block.variable.label
            for block in space.blocks
            for index in range(block.variable.fields.count)
        ]
        group_of = space.fields.largest(groups.numbers.astype(float))
        for group in np.flatnonzero(groups.largest(direction)):
            members = [names[field] for field in np.flatnonzero(group_of == group)]
            name = members[0] + " and others of its size" * (len(members) > 1)
            yield name, direction * (groups.numbers == group)

    def test(self, direction: Array) -> tuple[TaylorResult, float]:
        """The result, and how much the cost is said to change; or seen to, beyond round-off."""
        self._go_to(self._controls)
        slopes = np.array([dot(self._comm, direction, each) for each in self._derivatives])
        curvature = self._curvature(direction)
        result, effect = self._judge(direction, slopes, curvature, 1.0)
        # Steps that are lost in the noise are made longer, as far as bounds and solver allow.
        for stretch in 1e3 ** np.arange(1, 6):
            is_outside = anywhere(self._comm, not self._fits(stretch * direction).all())
            if not _is_inconclusive(result) or is_outside:
                break
            try:
                longer, seen = self._judge(direction, slopes, curvature, stretch)
            except ConvergenceError:
                break
            effect = max(effect, seen)
            # Long steps leave the range of the expansion, where a low rate proves nothing.
            if longer.passed:
                return longer, effect
            if not _is_inconclusive(longer):
                break
        return result, effect

    def _judge(
        self, direction: Array, slopes: Array, curvature: float, stretch: float
    ) -> tuple[TaylorResult, float]:
        def change(step: float) -> float:
            self._go_to(self._controls + step * direction)
            return self._reduced.value() - self._value

        steps, changes = _sample(change, stretch * _FIRST_STEP)
        # Steps too small for any remainder to show measure the noise in the cost.
        tiny = steps[-1] * np.array([1e-4, 2e-4, 3e-4])
        noise = max(abs(change(h) - h * slopes[0] - h**2 / 2 * curvature) for h in tiny)
        # It grows with the slope, and so with the step.
        wobble = np.diff([changes[0], *map(change, steps[0] * (1 + 1e-9 * np.arange(1, 4)))], 2)
        noises = noise + np.abs(wobble).max() * steps / steps[0]
        floor = 30 * (noises + _EPSILON * (abs(self._value) + np.abs(changes)))
        linear = changes - np.outer(slopes, steps)
        first, second = (np.abs(r).max(axis=0) for r in (linear, linear - steps**2 / 2 * curvature))
        has_hessian = self._problem.has_hessian
        rates = [_rate(first, floor), _rate(second, floor) if has_hessian else math.nan]
        # The errors that would have gone unseen, and what they are shares of. At a stationary
        # point that is the slope nearby, and for a linear cost a curvature that would matter.
        unseen = [((second + floor) / steps**order).min() * order for order in (1, 2)]
        nearby = abs(changes[0]) / steps[0] if stretch == 1 else _FIRST_STEP * abs(curvature)
        wholes = [abs(slopes[0]) + nearby, abs(curvature) + (abs(slopes[0]) + nearby) / stretch]
        if not _is_refuted(*rates):
            pairs = zip(rates, unseen, wholes, _RESOLUTION, strict=True)
            rates = [
                rate if error <= share * whole else math.nan for rate, error, whole, share in pairs
            ]
        passed = rates[0] >= 2 - _RATE_SLACK and (rates[1] >= 3 - _RATE_SLACK or not has_hessian)
        h, r1, r2 = (tuple(array.tolist()) for array in (steps, first, second))
        said = abs(slopes[0]) * _FIRST_STEP + abs(curvature) * _FIRST_STEP**2
        seen = max(noise, *np.abs(changes)) - 1e3 * _EPSILON * abs(self._value)
        return TaylorResult(h, r1, r2 if has_hessian else (), rates[0], rates[1], passed), max(
            said, seen
        )

    def _natural_length(self, direction: Array) -> float:
        """For a control at zero: a step that changes the cost by about its value, or its slope."""
        slope = abs(dot(self._comm, direction, self._derivatives[0]))
        curvature = abs(self._curvature(direction)) if self._problem.has_hessian else 0.0
        value = abs(self._value)
        lengths = ratio(value, slope), ratio(value, curvature) ** 0.5, ratio(slope, curvature)
        return min((float(length) for length in lengths if length), default=math.inf)

    def _curvature(self, direction: Array) -> float:
        space, reduced = self._space, self._reduced
        if not self._problem.has_hessian:  # It then only sharpens the test of the gradient.
            step = 1e-3 * _FIRST_STEP
            self._go_to(self._controls + step * direction)
            change = self._problem.derivative() - self._derivatives[0]
            return dot(self._comm, direction, change) / step
        action = space.from_user(reduced.hessian(space.to_user(direction)))
        return dot(self._comm, direction, self._space.metric.apply(action))

    def _fits(self, direction: Array) -> Flags:
        trial = self._controls + _FIRST_STEP * direction
        return (self._bounds[0] <= trial) & (trial <= self._bounds[1])

    def _go_to(self, controls: Array) -> None:
        self._problem.restore(self._base)
        self._space.write(controls)


def _sample(change: Callable[[float], float], step: float) -> tuple[Array, Array]:
    """Halving steps, from the largest for which the state can be solved."""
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
    # No error in a derivative vanishes so abruptly: the longer steps have crossed a kink.
    if last + 1 < len(floor) and remainders[last] > 32 * floor[last + 1]:
        return math.inf
    return float(np.log2(remainders[earlier] / remainders[last]) / (last - earlier))


def _is_inconclusive(result: TaylorResult) -> bool:
    return not result.passed and not _is_refuted(result.gradient_rate, result.hessian_rate)


def _is_refuted(gradient_rate: float, hessian_rate: float) -> bool:
    return gradient_rate < 2 - _RATE_SLACK or hessian_rate < 3 - _RATE_SLACK
