"""Choosing the cells to refine."""

import math
import numbers
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np

from fe_opt.errors import ProblemError, unknown
from fe_opt.parallel import Array, Flags, gather_large, on_root


def _bulk(sizes: Array, share: float, _: int) -> int:
    return int(np.searchsorted(np.cumsum(sizes), share * sizes.sum())) + 1


def _optimised(sizes: Array, order: float, dimension: int) -> int:
    """As in DOpElib: the count for which the predicted error × work^(order/dimension) is least."""
    errors = sizes.sum() - (1 - 2.0**-order) * np.cumsum(sizes)
    cells = len(sizes) + (2**dimension - 1) * np.arange(1, len(sizes) + 1)
    return int(np.argmin(errors * cells ** (order / dimension))) + 1


# From the sizes, largest first, to how many cells to mark; the default amount, and the most.
_STRATEGIES: dict[str, tuple[Callable[[Array, float, int], int], float, float]] = {
    "bulk": (_bulk, 0.5, 1),
    "fixed-fraction": (lambda sizes, share, _: math.ceil(share * len(sizes)), 0.2, 1),
    "fixed-number": (lambda _, count, __: math.ceil(count), 100, math.inf),
    "optimised": (_optimised, 2, 20),
    "uniform": (lambda sizes, *_: len(sizes), 1, math.inf),
}


class Marking:
    """A strategy, by the `marking` and `amount` of `adapt`."""

    def __init__(self, name: Any, amount: Any) -> None:
        if not isinstance(name, str) or name not in _STRATEGIES:
            raise ProblemError(unknown("marking", name, _STRATEGIES))
        self._count, default, most = _STRATEGIES[name]
        amount = default if amount is None else amount
        if not (
            isinstance(amount, numbers.Real) and 0 < float(amount) <= most and math.isfinite(amount)
        ):
            limit = f" and at most {most}" if most < math.inf else ""
            raise ProblemError(f"The amount of {name!r} is above 0{limit}, not {amount!r}.")
        self._amount, self.is_local = float(amount), name != "uniform"

    def flags(self, comm: MPI.Comm, indicators: list[Array], dimension: int) -> list[Flags]:
        """For several meshes together. Equal indicators are marked alike. Collective."""
        gathered = gather_large(comm, np.concatenate(indicators))

        def threshold() -> float:
            sizes = np.sort(np.concatenate(gathered or []))[::-1]
            return sizes[min(self._count(sizes, self._amount, dimension), len(sizes)) - 1]

        # Round-off must not decide between cells that mirror each other.
        least = (1 - 1e-6) * comm.bcast(on_root(comm, threshold))
        return [values >= least for values in indicators]
