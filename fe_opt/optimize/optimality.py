"""Whether a point is a minimum, judged by the point alone and for each control by itself.

A gradient is small only beside another. So we take the Newton step that would come next, and
compare what it does to each control with that control's size. A step that matters, or a direction
of negative curvature, is then tried on the cost itself.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fe_opt.assembly.scales import ratio
from fe_opt.optimize.newton_model import NewtonModel
from fe_opt.optimize.objective import Objective
from fe_opt.parallel import Array, anywhere, dot, largest

# Hessian actions beyond one for each control; and those that look for a way off a ridge.
_MOST_ACTIONS, _RIDGE_ACTIONS = 30, 6
# What stands for rtol where the user's atol has been met: no control may be off by much.
ABSOLUTE = 0.01
_MOST_TRIALS, _MOST_EXPANSIONS = 50, 8


@dataclass(frozen=True)
class Verdict:
    """The finding.

    Attributes:
        is_minimum: Whether no control has a step of any account left to take.
        better: If not, controls with a lower cost, where such have been found.
        step_ratio: How many times longer the next step is than would be allowed.
    """

    is_minimum: bool
    better: Array | None = None
    step_ratio: float = 1.0


def check_optimality(objective: Objective, rtol: float, start: Array | None) -> Verdict:
    """The verdict on the current iterate, which is feasible. Collective.

    `start` is the control since which the gradient has fallen by `rtol`; None if it has not.
    """
    try:
        verdict = _OptimalityCheck(objective, rtol, start, 1.0).verdict()
        if verdict.is_minimum and (scaling := _relative_sizes(objective)) is not None:
            return _OptimalityCheck(objective, rtol, start, scaling).verdict()
        return verdict
    finally:
        objective.restore()


def _relative_sizes(objective: Objective) -> Array | None:
    """For positive fields that span decades, each entry beside the largest; None without such.

    The cost hardly feels the large entries of a coefficient, unless steps are relative to them.
    """
    groups, control = objective.metric.groups, objective.current.control
    relative = ratio(control, groups.spread(groups.largest(control)))
    is_positive = groups.largest((control <= 0).astype(float)) == 0
    is_wide = is_positive & (groups.largest(1 - relative) > 0.97)
    return np.where(groups.spread(is_wide), relative.clip(1e-8), 1.0) if is_wide.any() else None


class _OptimalityCheck:
    def __init__(
        self, objective: Objective, rtol: float, start: Array | None, scaling: Array | float
    ) -> None:
        self._scaling, self._is_stalled = scaling, start is None
        self._objective, self._comm, self._here = objective, objective.comm, objective.current
        metric, box, constraints = objective.metric, objective.box, objective.constraints
        here = self._here
        self._metric, self._groups = metric, metric.groups
        self._is_unmoved = metric.sizes(here.control - (0 if start is None else start)) == 0
        self._widths = self._groups.largest(box.upper - box.lower)
        self._sizes = metric.sizes(here.control)
        self._is_number = self._groups.sums(np.ones_like(here.control)) == 1
        # A field with an offset, such as a temperature in kelvins, is as large as it varies.
        means = self._groups.spread(self._groups.sums(metric.shares * here.control))
        self._allowed = self._tolerances(rtol, start, metric.sizes(here.control - means))
        # The share of the cost that may be left to gain, in directions that have not been tried.
        self._share = 10 * rtol**0.5

        self._is_active = constraints.slackness(here.constraint_values) <= max(rtol**0.5 / 10, 1e-7)
        self._multipliers = objective.fit_multipliers(
            here.control,
            here.derivative,
            self._is_active[:, None] * here.constraint_jacobian,
            np.zeros(len(constraints)),
        )
        self._is_active &= constraints.is_equality | (self._multipliers > 0)
        self._multipliers = self._multipliers * self._is_active
        self._derivative = here.derivative + self._multipliers @ here.constraint_jacobian
        self._free = box.projected(here.control, self._derivative) == self._derivative
        self._free &= box.lower < box.upper
        self._noise: float | None = None

        # A design that presses on its constraints may drift far, for a gain of no account. But a
        # small gain along a steep slope, which nothing holds back, is the mark of a kink.
        levers = np.abs(here.control - means)
        whole = self._groups.sums(np.abs(here.derivative) * levers)
        unheld = self._groups.sums(np.abs(box.projected(here.control, self._derivative)) * levers)
        self._slight = rtol * whole * (unheld <= min(rtol**0.5, 0.01) * whole)

    def _tolerances(self, rtol: float, start: Array | None, deviations: Array) -> Array:
        """For each group, the length of a step that is of no account."""
        metric, control, is_number = self._metric, self._here.control, self._is_number
        varied = np.maximum(deviations, self._sizes / 100)
        given = np.where(metric.given_sizes() > 0, metric.given_sizes(), np.inf)
        sizes = np.min([np.where(is_number, self._sizes, varied), self._widths, given], axis=0)
        if start is None:
            return rtol * sizes
        # The last digits of a number are cheap. Those of a field lie in modes that the cost hardly
        # sees, and that a small gradient leaves open by the Hessian's condition number.
        share = rtol**0.5
        if self._objective.problem.is_quadratic and not metric.has_shrunk(start, control):
            share = min(10 * share, max(share, 0.3))
        return sizes * np.where(is_number, min(10 * rtol, rtol**0.5), share)

    def verdict(self) -> Verdict:
        here, box, model = self._here, self._objective.box, self._model()
        # An entry that is pushed against a nearby bound goes all the way.
        held = np.where(self._derivative > 0, box.lower, box.upper) - here.control
        newton = model.step(model.newton()) if model.basis else 0 * held
        step = self._feasible(np.where(self._free, newton, held))
        gain = -dot(self._comm, self._clipped(step), self._derivative)
        if gain > self._share * self._cost() and not self._is_stalled:
            # A number with an offset may hardly move, and yet be far from its best.
            self._allowed = np.where(self._is_number, min(self._share / 10, 1), 1) * self._allowed
        step_ratios = self._step_ratios(step)
        if (better := self._zero(step, step_ratios)) is not None:
            return Verdict(False, better, np.inf)
        is_drift = False
        for direction in self._directions(model, step, step_ratios):
            if (found := self._search(direction)) is not None:
                move, gain = found
                if gain >= self._slight[self._step_ratios(move) > 1].min():
                    return Verdict(False, box.clip(here.control + move), step_ratios.max())
                is_drift = True
        is_still = bool(step_ratios.max() <= 1) or self._is_noise(model)
        is_minimum = is_drift or (is_still and not self._is_saddle(model))
        return Verdict(is_minimum, None, step_ratios.max())

    def _model(self) -> NewtonModel:
        objective, groups, free = self._objective, self._groups, self._free
        gradient = free * self._derivative
        jacobian = self._here.constraint_jacobian[self._is_active]
        riesz, scaling = self._metric.preconditioner(free), self._scaling
        model = NewtonModel(
            self._comm,
            gradient,
            lambda direction: free * objective.hessian_action(direction, self._multipliers),
            lambda dual: scaling * riesz(scaling * dual),
            free * jacobian,
        )
        # A control without a gradient may sit on a ridge, so it gets a smooth direction instead.
        self._is_level = (groups.largest(gradient) == 0) | self._is_unmoved
        self._is_level |= self._sizes < 1e-6 * objective.box.widest(groups)
        smooth = np.random.default_rng(self._comm.rank).uniform(0.5, 1.5, len(free))
        self._smooth = free * smooth * groups.spread(self._is_level)
        for dual in (gradient, self._smooth * self._metric.shares):
            for group in np.flatnonzero(groups.largest(dual)):
                model.extend(dual * (groups.numbers == group))
        self._seeds = len(model.basis)
        for _ in range(_RIDGE_ACTIONS if self._seeds and self._is_level.any() else 0):
            lowest = model.spectrum()[1][:, 0]
            if model.downward() is not None or not model.extend(model.image(lowest)):
                break
        for _ in range(_MOST_ACTIONS if self._seeds else 0):
            weights = model.newton()
            residual = gradient + model.image(weights)
            if self._is_resolved(model, weights, residual) or not model.extend(residual):
                break
        return model

    def _is_resolved(self, model: NewtonModel, weights: Array, residual: Array) -> bool:
        """Whether more directions are unlikely to change the verdict on the Newton step."""
        left, whole = model.remainder(residual), np.linalg.norm(model.slopes)
        if left <= 1e-12 * whole or model.downward() is not None:
            return True
        # Stiff modes may hide soft ones, as long as a move of the controls' size could gain much.
        reach = self._metric.norm(self._free * self._here.control / self._scaling)
        if left * reach > self._share * self._cost():
            return False
        # What is left might meet ten times less curvature than any seen so far.
        least = np.abs(np.linalg.eigvalsh(model.matrix)).min()
        volumes = self._groups.sums(self._metric.diagonal())
        unseen = ratio(10 * left, least * volumes**0.5)
        moves = self._metric.sizes(model.step(weights))
        return bool(left <= 0.03 * whole or (moves + unseen <= self._allowed).all())

    def _cost(self) -> float:
        """The size of the terms of the Lagrangian."""
        constraints = np.abs(self._multipliers) @ self._objective.constraints.extents
        return abs(self._here.value) + float(constraints)

    def _is_saddle(self, model: NewtonModel) -> bool:
        """Whether the cost plainly curves down, where neither bounds nor constraints interfere."""
        box, control = self._objective.box, self._here.control
        if not model.basis or len(self._multipliers) or model.spectrum()[0][0] > -1e-2:
            return False
        is_near_bound = self._free & (box.freedom(control).min(axis=0) < 1)
        return not anywhere(self._comm, is_near_bound.any())

    def _zero(self, step: Array, step_ratios: Array) -> Array | None:
        """Controls with zero in place of those that tend to it, whose steps never get small."""
        control, sizes = self._here.control, self._metric.sizes
        is_vanishing = (step_ratios > 1) & (sizes(control + step) < 0.9 * sizes(control))
        is_vanishing &= sizes(control) < 1e-2 * self._objective.box.widest(self._groups)
        step = np.where(self._groups.spread(is_vanishing), -control, self._clipped(step))
        if is_vanishing.any() and self._change(step) < 0:
            return self._objective.box.clip(control + step)
        return None

    def _directions(self, model: NewtonModel, step: Array, step_ratios: Array) -> Iterator[Array]:
        """The steps worth trying, best first."""
        groups = self._groups
        if step_ratios.max() > 1:
            yield step
            if groups.count > 1 and not self._is_active.any():
                # A kink in one control may block a step of them all.
                yield from (step * (groups.numbers == f) for f in np.flatnonzero(step_ratios > 1))
        level = []
        if model.basis and (weights := model.downward()) is not None:
            level.append(model.step(weights))
        if model.basis and model.slide().any():
            slide = self._long(model.step(model.slide()))
            if abs(dot(self._comm, slide, self._derivative)) > self._cost_noise():
                yield self._feasible(slide)
        # With neither slope nor curvature, as at an inflection, only the cost itself can tell.
        for group in np.flatnonzero(self._is_level) if not self._is_active.any() else ():
            if largest(self._comm, along := self._smooth * (groups.numbers == group)):
                along = self._long(along)
                hessian_action = self._objective.hessian_action(along, self._multipliers)
                if abs(dot(self._comm, along, hessian_action)) <= 1e-6 * max(
                    self._cost(), self._energy(model)
                ):
                    level.append(along)
        for direction in level:
            direction = self._long(direction)
            direction *= -1 if dot(self._comm, direction, self._derivative) > 0 else 1
            yield from map(self._feasible, (direction, -direction))

    def _long(self, direction: Array) -> Array:
        """A direction of no natural length, made as long as the controls or their range."""
        widest = self._objective.box.widest(self._groups)
        sizes = np.where(self._sizes > 1e-6 * widest, self._sizes, widest)
        sizes = np.where(sizes > 0, sizes, self._widths)
        moves = self._metric.sizes(direction)
        reach = ratio(moves, sizes)[sizes > 0].max(initial=0.0)
        if reach:
            return direction / reach
        hessian_action = self._objective.hessian_action(direction, self._multipliers)
        if (curvature := abs(dot(self._comm, direction, hessian_action))) and self._here.value:
            return direction * (abs(self._here.value) / curvature) ** 0.5
        return direction * 1e15 / (moves.max() or 1.0)

    def _feasible(self, step: Array) -> Array:
        """A step, shortened so that slack constraints hold to first order."""
        slack = ~self._is_active
        for normal, value in zip(
            self._here.constraint_jacobian[slack], self._here.constraint_values[slack], strict=True
        ):
            if (rise := dot(self._comm, normal, self._clipped(step))) > -value > 0:
                step = self._clipped(step) * -value / rise
        return step

    def _clipped(self, step: Array) -> Array:
        return self._objective.box.clip(self._here.control + step) - self._here.control

    def _step_ratios(self, step: Array) -> Array:
        """How far a step moves each group, as a multiple of what is of no account."""
        return ratio(self._metric.sizes(self._clipped(step)), self._allowed)

    def _search(self, step: Array) -> tuple[Array, float] | None:
        """A multiple of a step that is long enough to count and lowers the cost; and the gain."""
        noise, length = self._cost_noise(), 1.0
        for trial in range(_MOST_TRIALS):
            if self._step_ratios(length * step).max() <= 1:
                return None
            if (change := self._change(length * step)) < -noise:
                break
            if change <= noise and self._flattens(self._clipped(length * step)):
                slope = dot(self._comm, self._clipped(length * step), self._derivative)
                return length * step, -slope / 2
            if change <= noise and length < 1e-2:
                return None
            length /= 4 if trial < 8 else 32
        else:
            return None
        # Far from a minimum, Newton's steps are often short.
        for _ in range(_MOST_EXPANSIONS if length == 1 and not len(self._multipliers) else 0):
            if not (further := self._change(2 * length * step)) < change - noise:
                break
            length, change = 2 * length, further
        return length * step, -change

    def _change(self, step: Array) -> float:
        """That of the Lagrangian; infinite if the state cannot be solved."""
        objective, here = self._objective, self._here
        value = objective.try_value(objective.box.clip(here.control + step))
        if value is None:
            return np.inf
        constraints = self._multipliers @ (objective.constraints.values() - here.constraint_values)
        return value - here.value + float(constraints)

    def _flattens(self, step: Array) -> bool:
        """Where the cost is too coarse to show a gain, the slope at the trial point may."""
        widest = self._objective.box.widest(self._groups)
        if (self._metric.sizes(step) <= self._allowed + 1e-9 * widest).all():
            return False
        if (derivative := self._objective.try_derivative()) is None:
            return False
        derivative = derivative + self._multipliers @ self._objective.constraints.jacobian()
        before, after = (dot(self._comm, step, each) for each in (self._derivative, derivative))
        return abs(after) < -0.6 * before

    def _cost_noise(self) -> float:
        if self._noise is None:
            # At a jump of the cost, one side is quiet.
            jitter = self._objective.jittered() - self._here.control
            change = min(abs(self._change(jitter)), abs(self._change(-jitter)))
            self._noise = 30 * (change if change < np.inf else 0.0) + 1e-14 * self._cost()
        return self._noise

    def _is_noise(self, model: NewtonModel) -> bool:
        """Why a long step gains nothing: noise or a flat valley; or else a kink, which hides more.

        Along each control's own gradient, a valley has a short step and noise has no gain.
        """
        gains = [0.0]
        for index, direction in enumerate(model.basis[: self._seeds]):
            slope, curvature = model.slopes[index], abs(model.matrix[index, index])
            if slope and (
                not curvature or self._step_ratios(-slope / curvature * direction).max() > 1
            ):
                gains.append(float(ratio(slope**2, 2 * curvature)))
        return max(gains) <= 2 * self._cost_noise() + 1e-18 * self._energy(model)

    def _energy(self, model: NewtonModel) -> float:
        """The most that the model changes as one control moves by its size."""
        reaches = [ratio(self._metric.sizes(v), self._sizes).max() for v in model.basis]
        return float(ratio(np.abs(np.diag(model.matrix)), np.square(reaches)).max(initial=0.0))
