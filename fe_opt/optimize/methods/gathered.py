"""Letting a serial optimiser on rank 0 drive a distributed objective."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fe_opt.optimize.descent import Descent
from fe_opt.optimize.scaled_objective import ScaledObjective
from fe_opt.parallel import Array, fail_together, gather_large, largest, scatter_large


class GatheredObjective:
    """The scaled objective on whole arrays. Rank 0 calls; the other ranks follow inside `lead`.

    Attributes:
        lower: The whole bounds, on rank 0.
        upper: Likewise.
        failure: What a call has raised, on every rank. Further calls raise it again.
    """

    def __init__(self, scaled: ScaledObjective, descent: Descent) -> None:
        self._scaled, self._descent, self._comm = scaled, descent, scaled.objective.comm
        self._ends = np.cumsum(self._comm.allgather(len(scaled.scaling)))
        self.size = int(self._ends[-1])
        self.is_equality = scaled.objective.constraints.is_equality
        self.lower, self.upper = self._whole(scaled.lower), self._whole(scaled.upper)
        self.failure: BaseException | None = None

    def lead(self, optimise: Callable[[], str]) -> str:
        """Run `optimise` on rank 0, and return its reason for stopping. Collective."""
        reason, error = "", None
        if self._comm.rank == 0:
            try:
                reason = optimise()
            except BaseException as raised:
                error = raised
            self._comm.bcast(None)
        else:
            while (request := self._comm.bcast(None)) is not None:
                self._perform(request[0], [None] * request[1])
        if self.failure is not None:
            raise self.failure
        with fail_together(self._comm):
            if error is not None:
                raise error
        return self._comm.bcast(reason)

    def is_solvable(self, x: Array) -> bool:
        """Whether the state can be solved at x. If not, the other answers are made up."""
        return self._call("_is_solvable", x)

    def value(self, x: Array) -> float:
        """f(x)."""
        return self._call("_value", x)

    def gradient(self, x: Array) -> Array:
        """f′(x)."""
        return self._call("_gradient", x)

    def hessian_action(self, x: Array, direction: Array) -> Array:
        """f″(x)·δx."""
        return self._call("_hessian_action", x, direction)

    def constraint_values(self, x: Array) -> Array:
        """The constraints."""
        return self._call("_constraint_values", x)

    def constraint_jacobian(self, x: Array) -> Array:
        """Their gradients, as rows."""
        return self._call("_constraint_jacobian", x)

    def accept(self, x: Array) -> None:
        """Announce an iterate."""
        self._call("_accept", x)

    def _call(self, name: str, *arrays: Array) -> Any:
        if self.failure is None:
            self._comm.bcast((name, len(arrays)))
            shares = [np.split(np.array(array, dtype=float), self._ends[:-1]) for array in arrays]
            answer = self._perform(name, shares)
        if self.failure is not None:
            raise self.failure
        return answer

    def _perform(self, name: str, shares: list[Any]) -> Any:
        try:
            return getattr(self, name)(*[scatter_large(self._comm, each) for each in shares])
        except BaseException as error:
            self.failure = error
            return None

    def _whole(self, array: Array) -> Any:
        parts = gather_large(self._comm, array)
        return None if parts is None else np.concatenate(parts, axis=-1)

    def _is_solvable(self, x: Array) -> bool:
        return self._scaled.objective.try_value(self._scaled.control(x)) is not None

    def _value(self, x: Array) -> float:
        return self._scaled.value(x)

    def _gradient(self, x: Array) -> Array:
        return self._whole(self._scaled.value_and_gradient(x)[1])

    def _hessian_action(self, x: Array, direction: Array) -> Array:
        scaled = self._scaled
        if not np.isfinite(largest(self._comm, direction)):  # SciPy's Lanczos may break down.
            return self._whole(np.zeros_like(direction))
        self._is_solvable(x)
        action = scaled.objective.problem.hessian_action(scaled.scaling * direction)
        return self._whole(scaled.dual(action))

    def _constraint_values(self, x: Array) -> Array:
        return self._scaled.constraint_values(x)

    def _constraint_jacobian(self, x: Array) -> Array:
        return self._whole(self._scaled.constraint_jacobian(x))

    def _accept(self, x: Array) -> None:
        if self._scaled.accept(x):
            self._descent.report_iterate()
        else:
            self._descent.stood_still()
