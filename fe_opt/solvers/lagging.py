"""When factors of an earlier matrix are no longer worth keeping as a preconditioner."""

import math


class Lag:
    """They are kept until the further iterations have cost as much as new ones would.

    Attributes:
        is_stale: Whether they are of an earlier matrix.
    """

    def __init__(self, price: float) -> None:
        self._price, self.is_stale = price, False
        self._rate, self._wasted = math.inf, math.inf

    def keeps(self) -> bool:
        """Decide for a new matrix."""
        self.is_stale = self._wasted < self._price
        if not self.is_stale:
            self._rate, self._wasted = math.inf, 0.0
        return self.is_stale

    def note(self, iterations: int, rtol: float) -> None:
        """Take note of a solve."""
        digits = max(-math.log10(rtol or 1e-16), 1.0)
        if self.is_stale:
            self._wasted += iterations - max(self._rate * digits, 1.0)
        else:
            self._rate = min(self._rate, iterations / digits)

    def expire(self) -> None:
        """Have the next matrix factorised."""
        self._wasted = math.inf
