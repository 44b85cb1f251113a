"""What benchmarks report of a time series."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

type Signal = NDArray[np.float64]


def peak(times: Signal, values: Signal) -> tuple[float, float]:
    """The time and height of the maximum, from a parabola through the three samples around it."""
    top = int(np.argmax(values))
    if top in (0, len(values) - 1):
        return float(times[top]), float(values[top])
    around = slice(top - 1, top + 2)
    parabola = np.polyfit(times[around] - times[top], values[around], 2)
    offset = -parabola[1] / (2 * parabola[0])
    return float(times[top] + offset), float(np.polyval(parabola, offset))


@dataclass(frozen=True)
class Period:
    """The last whole period of a signal. Its measures are NaN if the signal does not oscillate."""

    times: Signal
    start: float
    end: float

    @classmethod
    def of(cls, times: Signal, values: Signal) -> "Period":
        """Between the last two rises through the mid-range of the last quarter of the samples."""
        late = values[-max(len(values) // 4, 1) :]
        level = values - (late.max() + late.min()) / 2
        rises = np.flatnonzero((level[:-1] < 0) & (level[1:] >= 0))[-2:]
        crossings = times[rises] - level[rises] * np.diff(times)[rises] / np.diff(level)[rises]
        return cls(times, *(crossings if len(rises) == 2 else (np.nan, np.nan)))

    @property
    def frequency(self) -> float:
        """The inverse of its length."""
        return 1 / (self.end - self.start)

    def peak(self, values: Signal) -> tuple[float, float]:
        """The time and height of another signal's maximum within it."""
        if np.isnan(self.start):
            return np.nan, np.nan
        first, last = np.searchsorted(self.times, (self.start, self.end))
        return peak(self.times[first - 1 : last + 1], values[first - 1 : last + 1])

    def mean_and_amplitude(self, values: Signal) -> tuple[float, float]:
        """½(max + min) and ½(max − min) of another signal within it."""
        high, low = self.peak(values)[1], -self.peak(-values)[1]
        return (high + low) / 2, (high - low) / 2
