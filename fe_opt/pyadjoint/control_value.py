"""The values of one control, as a type that pyadjoint can compute with."""

import copy
from typing import Any, Self

import numpy as np
from petsc4py import PETSc
from pyadjoint import OverloadedType

from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, dot
from fe_opt.reduced.reduced_functional import ReducedFunctional


class ControlValue(OverloadedType):
    """A point, direction or derivative for one control. It is a copy, not a view. Collective.

    Its Riesz map is that of the control's `inner`.

    Args:
        reduced: The functional that has the control.
        q: The control.
        values: As in a direction for `reduced.derivative`. By default, the present ones of `q`.
    """

    def __init__(self, reduced: ReducedFunctional, q: Any, values: Any = None) -> None:
        super().__init__()
        require_reduced(reduced)
        space = reduced._space
        self._reduced, self._block = reduced, space.block_of(q)
        whole = space.read() if values is None else space.from_user({q: values})
        self._owned = whole[self._block.slice].copy()
        self._partials: Array | None = None

    def read(self) -> Any:
        """A new Function, or an array for a Constant or a per-step control."""
        return self._reduced._space.to_user(self._embedded())[self._block.variable]

    def __add__(self, other: Self) -> Self:
        return self._holding(self._owned + other._owned)

    def _holding(self, owned: Array) -> Self:
        other = copy.copy(self)
        other.clear_block_variable()
        other._owned, other._partials = np.array(owned, dtype=float), None
        return other

    def _embedded(self) -> Array:
        whole = np.zeros(self._reduced._space.size)
        whole[self._block.slice] = self._owned
        return whole

    # What follows is the protocol of pyadjoint's OverloadedType.

    @classmethod
    def _ad_init_object(cls, other: Self) -> Self:
        return other._ad_copy()

    def _ad_init_zero(self, dual: bool = False) -> Self:
        return self._holding(np.zeros_like(self._owned))

    def _ad_copy(self) -> Self:
        return self._holding(self._owned)

    def _ad_create_checkpoint(self) -> Self:
        return self._ad_copy()

    def _ad_restore_at_checkpoint(self, checkpoint: Self) -> Self:
        return checkpoint

    def _ad_add(self, other: Self) -> Self:
        return self + other

    def _ad_mul(self, factor: float) -> Self:
        return self._holding(float(factor) * self._owned)

    def _ad_iadd(self, other: Self) -> Self:
        self._owned, self._partials = self._owned + other._owned, None
        return self

    def _ad_imul(self, factor: float) -> Self:
        self._owned, self._partials = float(factor) * self._owned, None
        return self

    def _ad_dot(self, other: Self) -> float:
        return dot(self._reduced.comm, self._owned, other._owned)

    def _ad_dim(self) -> int:
        return self._reduced.comm.allreduce(self._owned.size)

    def _ad_convert_riesz(self, dual: Self, riesz_map: Any = None) -> Self:
        if riesz_map is not None:
            raise ProblemError("Leave `riesz_map` out: it is the `inner` of fe_opt's Control.")
        self._reduced._simulation.cache.refresh()
        gradient = self._holding(self._reduced._metric.riesz(dual._embedded())[self._block.slice])
        gradient._partials = dual._owned
        return gradient

    def _ad_to_petsc(self, vec: PETSc.Vec | None = None) -> PETSc.Vec:
        if vec is None:
            vec = PETSc.Vec().createMPI((self._owned.size, None), comm=self._reduced.comm)
        vec.array_w[:] = self._owned
        return vec

    def _ad_from_petsc(self, vec: PETSc.Vec) -> None:
        self._owned, self._partials = vec.array_r.copy(), None

    @staticmethod
    def _ad_to_list(value: "ControlValue") -> list[float]:
        # pyadjoint lists the Riesz representative for SciPy, which takes it for the partial
        # derivatives. It gets those.
        owned = value._owned if value._partials is None else value._partials
        return np.concatenate(value._reduced.comm.allgather(owned)).tolist()

    @staticmethod
    def _ad_assign_numpy(target: "ControlValue", source: Array, offset: int) -> tuple[Any, int]:
        comm, size = target._reduced.comm, target._owned.size
        sizes = comm.allgather(size)
        start = offset + sum(sizes[: comm.rank])
        target._owned, target._partials = np.array(source[start : start + size], dtype=float), None
        return target, offset + sum(sizes)


def require_reduced(reduced: object) -> None:
    """Both libraries have a ReducedFunctional, and they are easily mixed up."""
    if not isinstance(reduced, ReducedFunctional):
        kind = type(reduced)
        raise ProblemError(
            f"This takes an fe_opt.ReducedFunctional, not a {kind.__module__}.{kind.__name__}."
        )
