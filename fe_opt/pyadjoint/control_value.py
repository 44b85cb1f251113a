"""The values of one control, as a type that pyadjoint can compute with."""

import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc
from pyadjoint import OverloadedType

from fe_opt.controls.block import ControlBlock
from fe_opt.controls.variables import Controllable
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, dot
from fe_opt.reduced.interface import SymbolicProblem
from fe_opt.reduced.reduced_functional import (
    ReducedFunctional,
    problem_of,
)


@dataclass(frozen=True)
class Entries:
    """Those that this rank owns of one control; for a gradient, with its `partials`."""

    problem: SymbolicProblem
    block: ControlBlock
    owned: Array
    partials: Array | None = None


class ControlValue(OverloadedType):
    """A point, direction or derivative for one control. It is a copy, not a view. Collective.

    Its Riesz map is that of the control's `inner`.

    Args:
        reduced: The functional that has the control.
        q: The control.
        values: As in a direction for `reduced.derivative`. By default, the present ones of `q`.
    """

    def __init__(
        self,
        reduced: ReducedFunctional,
        q: Controllable,
        values: fem.Function | fem.Constant | ArrayLike | None = None,
    ) -> None:
        super().__init__()
        problem = require_reduced(reduced)
        block = problem.controls.block_of(q)
        owned = block.variable.read() if values is None else block.from_user(values, "direction")
        self._entries = Entries(problem, block, owned.copy())

    def read(self) -> fem.Function | Array:
        """A new Function, or an array for a Constant or a per-step control."""
        return self._entries.block.variable.to_user(self._entries.owned)

    def __add__(self, other: Self) -> Self:
        return holding(self, self._entries.owned + entries_of(other).owned)

    # What follows is the protocol of pyadjoint's OverloadedType.

    @classmethod
    def _ad_init_object(cls, other: Self) -> Self:
        return other._ad_copy()

    def _ad_init_zero(self, dual: bool = False) -> Self:
        return holding(self, np.zeros_like(self._entries.owned))

    def _ad_copy(self) -> Self:
        return holding(self, self._entries.owned)

    def _ad_create_checkpoint(self) -> Self:
        return self._ad_copy()

    def _ad_restore_at_checkpoint(self, checkpoint: Self) -> Self:
        return checkpoint

    def _ad_add(self, other: Self) -> Self:
        return self + other

    def _ad_mul(self, factor: float) -> Self:
        return holding(self, float(factor) * self._entries.owned)

    def _ad_iadd(self, other: Self) -> Self:
        return _fill(self, self._entries.owned + entries_of(other).owned)

    def _ad_imul(self, factor: float) -> Self:
        return _fill(self, float(factor) * self._entries.owned)

    def _ad_dot(self, other: Self) -> float:
        return dot(self._entries.problem.comm, self._entries.owned, entries_of(other).owned)

    def _ad_dim(self) -> int:
        return self._entries.block.variable.count()

    def _ad_convert_riesz(self, dual: Self, riesz_map: Any = None) -> Self:
        if riesz_map is not None:
            raise ProblemError("Leave `riesz_map` out: it is the `inner` of fe_opt's Control.")
        problem, given = self._entries.problem, entries_of(dual)
        whole = np.zeros(problem.controls.size)
        whole[given.block.slice] = given.owned
        problem.refresh()
        gradient = problem.controls.metric.riesz(whole)[self._entries.block.slice]
        return holding(self, gradient, given.owned)

    def _ad_to_petsc(self, vec: PETSc.Vec | None = None) -> PETSc.Vec:
        owned = self._entries.owned
        if vec is None:
            vec = PETSc.Vec().createMPI((owned.size, None), comm=self._entries.problem.comm)
        vec.array_w[:] = owned
        return vec

    def _ad_from_petsc(self, vec: PETSc.Vec) -> None:
        _fill(self, vec.array_r)

    @staticmethod
    def _ad_to_list(value: "ControlValue") -> list[float]:
        # pyadjoint lists the Riesz representative for SciPy, which takes it for the partial
        # derivatives. It gets those.
        entries = entries_of(value)
        owned = entries.owned if entries.partials is None else entries.partials
        return np.concatenate(entries.problem.comm.allgather(owned)).tolist()

    @staticmethod
    def _ad_assign_numpy(target: "ControlValue", source: Array, offset: int) -> tuple[Any, int]:
        comm, size = entries_of(target).problem.comm, entries_of(target).owned.size
        sizes = comm.allgather(size)
        start = offset + sum(sizes[: comm.rank])
        return _fill(target, source[start : start + size]), offset + sum(sizes)


def entries_of(value: ControlValue) -> Entries:
    """What is inside a value."""
    return value._entries  # noqa: SLF001


def holding[V: ControlValue](like: V, owned: Array, partials: Array | None = None) -> V:
    """A new value for the same control."""
    value = copy.copy(like)
    value.clear_block_variable()
    return _fill(value, owned, partials)


def _fill[V: ControlValue](value: V, owned: Array, partials: Array | None = None) -> V:
    entries = replace(entries_of(value), owned=np.array(owned, dtype=float), partials=partials)
    value._entries = entries  # noqa: SLF001
    return value


def require_reduced(reduced: object) -> SymbolicProblem:
    """Both libraries have a ReducedFunctional, and they are easily mixed up."""
    if not isinstance(reduced, ReducedFunctional):
        kind = type(reduced)
        raise ProblemError(
            f"This takes an fe_opt.ReducedFunctional, not a {kind.__module__}.{kind.__name__}."
        )
    return problem_of(reduced)
