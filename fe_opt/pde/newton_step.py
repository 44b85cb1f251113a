"""One step of Newton's method: how far to go, and whether that ends the iteration.

Fields meet only as ratios to their own sizes, and equations as ratios to their own terms.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fe_opt.algebra.equilibration import Equilibration
from fe_opt.algebra.scales import ratio
from fe_opt.errors import ConvergenceError
from fe_opt.parallel import Array, Flags, norm

type Map = Callable[[Array], Array]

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

    apply: Map
    solve: Map
    units: Equilibration


class Step:
    """From x, where the residual is `value`, along −`correction`. Every method is collective.

    `floors` has the least size of each field, which is zero unless its round-off has been seen.
    """

    def __init__(
        self,
        residual: Map,
        jacobian: Linearisation,
        x: Array,
        value: Array,
        correction: Array,
        floors: Array,
    ) -> None:
        self._residual, self._jacobian, self._units = residual, jacobian, jacobian.units
        self._fields, self._floors = jacobian.units.fields, floors
        self.x, self._value, self._correction = x, value, correction
        self._moves = self._fields.largest(correction)
        self._simplified: tuple[Array, Array] | None = None
        self._weigh()

    def _weigh(self) -> None:
        sizes = np.maximum(self._sizes(self.x), self._fields.largest(self.x - self._correction))
        self._reach = self._units.reach(sizes)
        self._merit = self._units.merit(self._reach)

    def _sizes(self, x: Array) -> Array:
        # Below this, numbers lose digits to underflow.
        sizes = self._fields.largest(x)
        return np.maximum(np.maximum(sizes, 1e-290 * (sizes > 0)), self._floors)

    def _scales(self, x: Array) -> Array:
        return self._units.scales(self._sizes(x))

    def _next_correction(self, value: Array) -> Array:
        """The old factors tell the next correction, and save a factorisation."""
        if self._simplified is None or self._simplified[0] is not value:
            self._simplified = (value, self._jacobian.solve(value))
        return self._simplified[1]

    @property
    def is_noise(self) -> bool:
        """Whether a line search may have failed by round-off alone."""
        return bool(ratio(self._moves, self._scales(self.x)).max() <= _NOISE)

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
            zeroed = np.where(fields.spread(vanishes) & self._units.free, 0.0, x)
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
        contracts = (moves <= _SMALL * scales) & (left <= _LEFT * scales)
        if contracts.all() or self._is_round_off(x, value, correction, ~contracts):
            return x - correction
        return None

    def _is_round_off(self, x: Array, value: Array, correction: Array, chosen: Flags) -> bool:
        """Whether some fields' corrections are round-off, and not small by too steep a Jacobian."""
        fields, units = self._fields, self._units
        reach, moves = units.reach(self._sizes(x)), fields.largest(correction)
        errors = fields.largest(units.backward_errors(value, reach))
        if not ((moves <= _TINY * reach)[chosen].all() or errors.max() <= _ROUND_OFF):
            return False
        lengths = np.maximum(_AMPLIFIED * moves, 10 * _TINY * reach)
        change = fields.spread(ratio(lengths * (chosen & (moves > 0)), moves)) * correction
        expected, seen = (
            fields.largest(units.backward_errors(each, reach))
            for each in (self._jacobian.apply(change), self._residual(x - change) - value)
        )
        return bool((seen >= 0.01 * expected - 10 * _ROUND_OFF).all())

    def search(self) -> tuple[float, Array, Array | None] | None:
        """A step length, the residual there, and the solution if it is near; or None.

        A step has to lower the residual, or else the Newton correction. The second does not
        depend on how equations are weighed, but costs a solve.
        """
        length, start = 1.0, self._merit(self._value)
        shortest = max(float(ratio(1e-15, ratio(self._moves, self._reach).max())), 1e-14)
        while length == 1 or length >= shortest:
            x = self.x - length * self._correction
            value = self._residual(x)
            if length == 1 and (solution := self.solution(x, value)) is not None:
                return length, value, solution
            rise = float(ratio(self._merit(value), start))
            if rise < 1 - 1e-4 * length or (np.isfinite(rise) and self._is_nearer(value, length)):
                return length, value, None
            # The least of a parabola through the squares.
            guess = length / (rise * rise - 1 + 2 * length) if np.isfinite(rise) else 0.5
            length *= min(max(guess, 0.1), 0.5)
        if self._find_noise():
            self._weigh()
            return self.search()
        # A Jacobian that is far too steep gives steps that are lost in the last digits of x.
        for length in (_AMPLIFIED, _AMPLIFIED**2, _AMPLIFIED**3) * self.is_noise:
            value = self._residual(self.x - length * self._correction)
            if self._merit(value) < (1 - 1e-4) * start:
                return length, value, None
        return None

    def _is_nearer(self, value: Array, length: float) -> bool:
        if length < 1 and self.is_noise:
            return False  # With two tests to choose from, noise would always pass one.
        try:
            after = self._next_correction(value)
        except ConvergenceError:
            return False
        weights = self._fields.spread(ratio(self._reach > 0, self._reach))
        comm = self._fields.comm
        return norm(comm, weights * after) < (1 - length / 2) * norm(
            comm, weights * self._correction
        )

    def _find_noise(self) -> bool:
        """Raise the floors of fields whose own equations are linear at large, yet rough.

        That is round-off from terms which the Jacobian does not show, as in (300 + u)⁴ − 300⁴.
        """
        fields, merit, found = self._fields, self._merit, False
        for number in np.flatnonzero((self._moves > _TINY * self._reach) & (self._floors == 0)):
            own = fields.numbers == number
            change = own * self._correction
            expected, far = own * self._jacobian.apply(change), self.x - _AMPLIFIED * change
            there = own * self._residual(far)
            slope = (own * self._value - there) / _AMPLIFIED
            if not merit(slope - expected) < 0.01 * merit(expected):
                continue
            if merit(there - own * self._residual(far - change) - slope) > 0.05 * merit(expected):
                self._floors[number], found = 10 * self._moves[number] / _TINY, True
        return found
