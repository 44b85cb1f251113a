"""First guesses for Newton's method, by extrapolation in time."""

from collections import deque

import numpy as np

from fe_opt.assembly.scales import FieldPartition
from fe_opt.parallel import Array, anywhere


class Predictor:
    """A parabola through the latest levels, in the fields for which it was right last time.

    Where the solution is not smooth in time, a far guess might lead to another root. Collective.
    """

    def __init__(self, fields: FieldPartition, times: Array) -> None:
        self._fields, self._times = fields, times
        self._latest: deque[tuple[int, Array]] = deque(maxlen=3)
        self._change: Array | float = 0.0
        self._solved = np.zeros(0)

    def guess(self, level: int, before: Array) -> Array:
        """For a level, which follows `before`."""
        latest, fields = self._latest, self._fields
        is_next = bool(latest) and latest[-1][0] == level - 2
        if not is_next or anywhere(fields.comm, not np.array_equal(before, self._solved)):
            latest.clear()
        is_smooth = np.zeros(fields.count, dtype=bool)
        if latest:
            change = before - latest[-1][1]
            is_smooth = fields.largest(change - self._change) < 0.3 * fields.largest(change)
        latest.append((level - 1, before))
        times, self._change = self._times[[each for each, _ in latest]], 0.0
        for index, (_, earlier) in enumerate([*latest][:-1]):
            others = np.delete(times, index)
            weight = np.prod((self._times[level] - others) / (times[index] - others))
            self._change = self._change + weight * (earlier - before)
        return before + np.where(fields.spread(is_smooth), self._change, 0.0)

    def note(self, solved: Array) -> None:
        """Take note of the solution that the last guess has led to."""
        self._solved = solved
