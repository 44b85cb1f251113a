"""One step of Newton's method: how far to go, and whether that ends the iteration.

Fields meet only as ratios to their own sizes, and equations as ratios to their own terms.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fe_opt.assembly.scales import ratio
from fe_opt.errors import ConvergenceError
from fe_opt.parallel import Array, Flags, Operator, anywhere, norm
from fe_opt.solvers.equilibration import Equilibration

# Shares of a field's scale: the largest last correction, and the error that it may leave.
_SMALL, _LEFT = 1e-9, 1e-14
# The largest correction that may be round-off: at first sight, and once a line search has failed.
_TINY, _NOISE = 1e-12, 1e-6
_ROUND_OFF = 2e-15  # of a residual, as a share of its terms
# Round-off spoils a step, but not one that is this much longer.
_AMPLIFIED = 1e4


@dataclass(frozen=True)
class Linearisation:
    """The Jacobian at one point."""

    apply: Operator
    solve: Operator
    scaling: Equilibration


class NewtonStep:
    """From x, where the residual is `value`, against `correction`. Methods are collective.

    Attributes:
        fall: The share of the residual that is left, if `search` has taken the whole step; else 1.
        is_shrinking: Whether that has taken away most of a field, which may be on its way to zero.
    """

    fall, is_shrinking = 1.0, False

    def __init__(
        self,
        residual: Operator,
        jacobian: Linearisation,
        x: Array,
        value: Array,
        last: NewtonStep | None,
    ) -> None:
        self._residual, self._jacobian, self._scaling = residual, jacobian, jacobian.scaling
        self._fields = fields = jacobian.scaling.fields
        known = last.next_with(jacobian) if last else None
        if known and anywhere(fields.comm, not np.array_equal(known[0], value)):
            known = None
        self.x, self._value = x, value
        self.correction = known[1] if known else jacobian.solve(value)
        self._moves = fields.largest(self.correction)
        # The least size of each field, which is zero unless its round-off has been seen.
        self.floors: Array = last.floors if last else np.zeros(fields.count)
        # The longest move but for the first, which may only have added an offset.
        self.longest: Array = np.maximum(last.longest, self._moves) if last else 0 * self._moves
        self._simplified: tuple[Array, Array] | None = None
        self._weigh()

    def _weigh(self) -> None:
        sizes = np.maximum(self._sizes(self.x), self._fields.largest(self.x - self.correction))
        self._reach = self._scaling.reach(sizes)
        self._merit = self._scaling.merit(self._reach)

    def _sizes(self, x: Array) -> Array:
        # Below this, numbers lose digits to underflow.
        sizes = self._fields.largest(x)
        return np.maximum(np.maximum(sizes, 1e-290 * (sizes > 0)), self.floors)

    def _scales(self, x: Array) -> Array:
        return self._scaling.scales(self._sizes(x))

    def _next_correction(self, value: Array) -> Array:
        """The old factors tell the next correction, and save a factorisation."""
        if self._simplified is None or self._simplified[0] is not value:
            self._simplified = (value, self._jacobian.solve(value))
        return self._simplified[1]

    def next_with(self, jacobian: Linearisation) -> tuple[Array, Array] | None:
        """A residual and its correction, if this step has found one with the same Jacobian."""
        return self._simplified if jacobian is self._jacobian else None

    def _is_within(self, share: float) -> bool:
        return bool((self._moves <= share * self._scales(self.x)).all())

    def is_noise(self) -> bool:
        """Whether a line search may have failed by round-off alone."""
        if not self._is_within(_NOISE):
            return False
        after = self._residual(self.x - self.correction)
        return self._merit(after) <= 30 * self._merit(self._value)

    def solution(self, x: Array, value: Array) -> Array | None:
        """The solution, if the point that the step has reached is within round-off of it."""
        fields, sizes = self._fields, self._fields.largest(x)
        if not np.isfinite(self._merit(value)):
            return None
        # A field that converges to zero never gets small beside itself, so try zero.
        vanishes = (sizes > 0) & (sizes <= 1e-3 * self._moves)
        fall = min(float(ratio(self._merit(value), self._merit(self._value))), 1.0)
        moved = ratio(self._moves * ~vanishes, self._scales(x)).max()
        if not (moved <= 10 * _SMALL or moved * fall <= _SMALL):
            return None
        if vanishes.any():
            zeroed = np.where(fields.spread(vanishes) & self._scaling.free, 0.0, x)
            if (found := self._verified(zeroed, self._residual(zeroed), moved)) is not None:
                return found
        return self._verified(x, value, moved)

    def _verified(self, x: Array, value: Array, moved: float) -> Array | None:
        """A small correction is a small error only where the iteration contracts."""
        fields, scales, before = self._fields, self._scales(x), self._moves
        # After a long step the Jacobian may be far off, so the contraction has to be seen again.
        for _ in range(2):
            if not np.isfinite(fields.largest(value)).all():
                return None
            correction = self._next_correction(value)
            moves = fields.largest(correction)
            if not (moves <= 10 * _SMALL * scales).all():
                return None
            if moved <= 1e-3 or (moves <= _TINY * scales).all():
                break
            x, before, moved = x - correction, moves, 0.0
            value = self._residual(x)
        left = moves * ratio(moves, np.maximum(before - moves, 0.0) + (moves == 0))
        # Damped, lagged or at a multiple root, it contracts too slowly to reach the last digits.
        slow = 10 * _SMALL * np.minimum(self.longest, scales) * (before <= 10 * _SMALL * scales)
        contracts = (left <= slow) | (moves <= _SMALL * scales) & (left <= _LEFT * scales)
        if contracts.all() or self._is_round_off(x, value, correction, ~contracts):
            return x - correction
        return None

    def _is_round_off(self, x: Array, value: Array, correction: Array, chosen: Flags) -> bool:
        """Whether some fields' corrections are round-off, and not small by too steep a Jacobian."""
        fields, scaling = self._fields, self._scaling
        reach, moves = scaling.reach(self._sizes(x)), fields.largest(correction)
        errors = fields.largest(scaling.backward_errors(value, reach))
        if not ((moves <= _TINY * reach)[chosen].all() or errors.max() <= _ROUND_OFF):
            return False
        lengths = np.maximum(_AMPLIFIED * moves, 10 * _TINY * reach)
        change = fields.spread(ratio(lengths * (chosen & (moves > 0)), moves)) * correction
        expected = fields.largest(self._jacobian.apply(change))
        seen = fields.largest(self._residual(x - change) - value)
        noise = _ROUND_OFF * fields.largest(scaling.terms(reach))
        return bool((seen + noise >= 0.1 * expected).all())

    def search(self) -> tuple[float, Array, Array | None] | None:
        """A step length, the residual there, and the solution if it is near; or None.

        A step has to lower the residual, or else the Newton correction. The second does not
        depend on how equations are weighed, but costs a solve.
        """
        length, start = 1.0, self._merit(self._value)
        shortest = max(float(ratio(1e-15, ratio(self._moves, self._reach).max())), 1e-14)
        while length == 1 or length >= shortest:
            x = self.x - length * self.correction
            value = self._residual(x)
            if length == 1 and (solution := self.solution(x, value)) is not None:
                return length, value, solution
            rise = float(ratio(self._merit(value), start))
            if length == 1 and 0.3 < rise < 30 and self._find_noise():
                return self.search()
            if rise < 1 - 1e-4 * length or (np.isfinite(rise) and self._is_nearer(value, length)):
                self.fall = rise if length == 1 else 1.0
                self.is_shrinking = bool((self._moves > 3 * self._scales(x)).any())
                return length, value, None
            # The least of a parabola through the squares.
            guess = length / (rise * rise - 1 + 2 * length) if np.isfinite(rise) else 0.5
            length *= min(max(guess, 0.1), 0.5)
        if self._find_noise():
            return self.search()
        # A Jacobian that is far too steep gives steps that are lost in the last digits of x.
        for length in (_AMPLIFIED, _AMPLIFIED**2, _AMPLIFIED**3) * self._is_within(_NOISE):
            value = self._residual(self.x - length * self.correction)
            if self._merit(value) < (1 - 1e-4) * start:
                return length, value, None
        return None

    def _is_nearer(self, value: Array, length: float) -> bool:
        if length < 1 and self._is_within(_NOISE):
            return False  # With two tests to choose from, noise would always pass one.
        try:
            after = self._next_correction(value)
        except ConvergenceError:
            return False
        weights = self._fields.spread(ratio(self._reach > 0, self._reach))
        new, old = (norm(self._fields.comm, weights * each) for each in (after, self.correction))
        return new < (1 - length / 2) * old

    def _find_noise(self) -> bool:
        """Raise the floors of the fields whose corrections are noise, and say if there are any.

        That is round-off from terms which the Jacobian does not show, as in (300 + u)⁴ − 300⁴.
        """
        fields = self._fields
        suspects = (self._moves > _TINY * self._reach) & (self.floors == 0)
        groups = list(np.eye(fields.count, dtype=bool)[suspects])
        if fields.count > 1 and suspects.any() and self._is_within(1 / _AMPLIFIED):
            groups.insert(0, np.ones(fields.count, dtype=bool))
        for group in groups:
            if self._is_rough(fields.spread(group)):
                self.floors[group] = np.maximum(self.floors, 10 * self._moves / _TINY)[group]
                self._weigh()
                return True
        return False

    def _is_rough(self, own: Flags) -> bool:
        """Whether some equations are linear at large, but not over this step or a shorter one.

        That is tried far off, where there is no longer the jump that may be in Newton's way.
        """

        def size(residual: Array) -> float:
            """Row by row, or the round-off of a penalty would speak for all."""
            return norm(self._fields.comm, self._scaling.backward_errors(residual, self._reach))

        change = own * self.correction
        expected, far = own * self._jacobian.apply(change), self.x - _AMPLIFIED * change
        there = self._residual(far)
        slope = own * (self._value - there) / _AMPLIFIED
        return size(slope - expected) < 0.01 * size(expected) and all(
            size(own * (there - self._residual(far - share * change)) / share - slope)
            > 0.05 * size(expected)
            for share in (1.0, 1e-3)
        )
