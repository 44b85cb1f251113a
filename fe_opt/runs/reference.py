"""What a quantity should be."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from fe_opt.errors import ProblemError
from fe_opt.markup import show_value
from fe_opt.runs.entries import plain


@dataclass(frozen=True)
class Reference:
    """What a quantity should be: a value with a tolerance, or limits, or both.

    Args:
        value: A number or a list. Each entry must meet |found − value| ≤ atol + rtol·|value|.
        below: An upper limit, inclusive.
        above: A lower limit, inclusive.
        source: Where the figure comes from. "exact" lets a study measure errors against it.
    """

    value: ArrayLike | None = None
    _: KW_ONLY
    rtol: float = 0.0
    atol: float = 0.0
    below: float | None = None
    above: float | None = None
    source: str = ""

    def __post_init__(self) -> None:
        if self.value is None and self.below is None and self.above is None:
            raise ProblemError("A Reference needs a value, or a limit `below` or `above`.")
        for name in ("value", "rtol", "atol", "below", "above"):
            if (given := getattr(self, name)) is None:
                continue
            numbers = plain(f"The `{name}` of a Reference", given)
            if not np.isfinite(numbers).all():
                raise ProblemError(f"The `{name}` of a Reference must be finite, not {given}.")
            object.__setattr__(self, name, numbers)
        if min(self.rtol, self.atol) < 0:
            raise ProblemError("The tolerances of a Reference cannot be negative.")

    def __str__(self) -> str:
        parts = []
        if self.value is not None:
            tolerances = (("rtol", self.rtol), ("atol", self.atol))
            within = ", ".join(f"{name} {size:.2g}" for name, size in tolerances if size)
            parts.append(f"{show_value(self.value)} ({within or 'exactly'})")
        limits = (("above", self.above), ("below", self.below))
        return ", ".join(parts + [f"{side} {at:.6g}" for side, at in limits if at is not None])

    @property
    def is_exact(self) -> bool:
        """Whether `value` is what the quantity tends to under refinement."""
        return self.value is not None and self.source == "exact"

    def accepts(self, found: ArrayLike) -> bool:
        """Whether `found` meets this reference. NaN and a list of another length never do."""
        values = np.asarray(found, dtype=float)
        met = np.isfinite(values)
        if self.value is not None:
            if values.shape != np.shape(self.value):
                return False
            met &= np.isclose(values, self.value, rtol=self.rtol, atol=self.atol)
        if self.below is not None:
            met &= values <= self.below
        if self.above is not None:
            met &= values >= self.above
        return bool(met.all())
