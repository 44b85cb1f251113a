"""Constants and Functions whose values are read from a table, at the time that a Constant holds.

Nothing tells them that the time has changed. They catch up when their version is asked for, which
is before every use.
"""

from __future__ import annotations

import weakref
from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from fe_opt.assembly.tracking import TrackedArray, same_bits
from fe_opt.assembly.variables import KINDS, ConstantVariable, FunctionVariable, Variable
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array
from fe_opt.symbolic.structure import Tabulated
from fe_opt.upstream import UpdatedOnAccess, storage_of

NO_DERIVATIVE = (
    "A TimeSeries has no derivative by its time, only differences over a step. So that time cannot "
    "be a control or a state. For a velocity or acceleration in an equation of second order, "
    "tabulate that itself."
)


class Series(Tabulated, UpdatedOnAccess):
    """Linear between the `rows`, one for each of `times`; and NaN outside those.

    Attributes:
        samples: The Functions whose arrays the rows are, if any.
        array: The values that forms read, as `filled_for` some time.
        has_ghosts: Whether those are its owners' values; the ghosts of samples may be stale.
    """

    samples: Sequence[fem.Function] = ()
    has_ghosts = False

    def read(self, times: Array, rows: Sequence[Array] | Array, time: Any, array: Array) -> None:
        """Take on a table."""
        self.times, self.rows, self.time, self.array = times, rows, time, array
        self.filled_for: float | None = None
        self._others: weakref.WeakValueDictionary[Expr, Any] = weakref.WeakValueDictionary()
        slack = 1e-6 * np.diff(times)[[0, -1]] + 8 * np.finfo(float).eps * np.abs(times[[0, -1]])
        self._first, self._last = times[[0, -1]] + [-1, 1] * slack

    def at(self, time: Expr) -> Any:
        if not isinstance(time, fem.Constant):
            raise ProblemError(NO_DERIVATIVE)
        other = self._others.get(time)
        if other is None:
            self._others[time] = other = self.copy_for(time)
        return other

    def copy_for(self, time: fem.Constant) -> Any:
        """A new series with this table."""
        raise NotImplementedError

    def require(self, time: float) -> None:
        """Refuse a time outside the samples."""
        if not self._first <= time <= self._last:
            raise ProblemError(
                f"A TimeSeries is needed at the time {time:.12g}, but its samples reach only from "
                f"{self.times[0]:.12g} to {self.times[-1]:.12g}. Add samples that cover the run."
            )

    def interpolated(self, time: float) -> Array:
        """The values at any time."""
        if not self._first <= time <= self._last:
            return np.full_like(self.array, np.nan)
        after = min(max(int(self.times.searchsorted(time)), 1), len(self.times) - 1)
        start, end = self.times[after - 1 : after + 1].tolist()
        share = min(max((time - start) / (end - start), 0.0), 1.0)
        left, right = self.rows[after - 1], self.rows[after]
        # Equal samples give just their value, so that a matrix which holds it is kept.
        return right if share == 1 else left + share * (right - left)

    def update(self) -> None:
        """Catch up with the time, with no communication."""
        if hasattr(self, "array") and (now := float(self.time)) != self.filled_for:
            self.filled_for, self.has_ghosts = None, False
            self.array[...] = self.interpolated(now)
            self.filled_for = now


class SeriesConstant(fem.Constant, Series):  # FFCx knows a terminal by its first base.
    """Its samples are numbers, or arrays of one shape."""

    def __init__(self, rows: Array, times: Array, time: fem.Constant) -> None:
        fem.Constant.__init__(self, time.ufl_domain(), rows[0])
        self.read(times, rows, time, super().value)

    @property
    def value(self) -> Array:
        """That at the present time."""
        self.require(float(self.time))
        return super().value

    def copy_for(self, time: fem.Constant) -> SeriesConstant:
        return SeriesConstant(np.asarray(self.rows), self.times, time)


class SeriesFunction(fem.Function, Series):
    """Its samples are whole Functions of one space, whose present values count."""

    def __init__(self, samples: Sequence[fem.Function], times: Array, time: fem.Constant) -> None:
        fem.Function.__init__(self, samples[0].function_space, name="time series")
        self.samples = samples
        self.read(times, [each.x.array for each in samples], time, self.x.array)

    def copy_for(self, time: fem.Constant) -> SeriesFunction:
        return SeriesFunction(self.samples, self.times, time)


class TrackedSeries(TrackedArray):
    """Asking for its version is collective, and refuses a time outside the samples."""

    owner: Series

    def __init__(self, owner: Series, owned: int) -> None:
        self._owned, self._seen_at = slice(owned), np.nan
        super().__init__(owner, owner.array)

    @property
    def version(self) -> Hashable:
        series, now = self.owner, float(self.owner.time)
        series.require(now)
        series.update()
        if not isinstance(series, fem.Function):
            return self.array.tobytes()
        if not series.has_ghosts:
            series.x.scatter_forward()
            series.has_ghosts = True
        if now != self._seen_at:
            super().mark_changed()
            self._seen_at = now
        return self._version

    @version.setter
    def version(self, version: Hashable) -> None:
        self._version = version

    def has_changed(self) -> bool:
        """Whether the samples have, that were read last."""
        if np.isnan(self._seen_at):
            return False
        return not same_bits(
            self.owner.interpolated(self._seen_at)[self._owned], self._seen[self._owned]
        )

    def mark_changed(self) -> None:
        self._seen_at, self.owner.filled_for = np.nan, None


def require_clock(held: Iterable[object], times: Collection[object]) -> None:
    """Refuse a series among `held` that follows none of `times`: it would stand still."""
    if any(isinstance(each, Series) and not any(each.time is t for t in times) for each in held):
        raise ProblemError(
            "A TimeSeries follows a Constant that is not the time of the TransientPDE. Give that "
            "Constant as `time` too."
        )


class _ConstantVariable(ConstantVariable):
    label = "a TimeSeries"

    def __init__(self, series: SeriesConstant) -> None:
        Variable.__init__(self, series, series.array, storage_of(series))

    def new_tracker(self) -> TrackedArray:
        return TrackedSeries(self.terminal, self.size)


class _FunctionVariable(FunctionVariable):
    label = "a TimeSeries"

    def new_tracker(self) -> TrackedArray:
        return TrackedSeries(self.terminal, self.size)


KINDS.update({SeriesConstant: _ConstantVariable, SeriesFunction: _FunctionVariable})
