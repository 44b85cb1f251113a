"""Arrays with a version, which rises whenever their values change.

An interrupt may come between any two lines. So a version is raised before the values count as seen.
"""

import itertools
from collections.abc import Hashable, Iterable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from fe_opt.domain.submesh import follow_parent
from fe_opt.parallel import Array

type Versions = tuple[Hashable, ...]

_FEW = 2048  # So many entries are copied and compared before a NumPy reduction has started.


class TrackedArray:
    """An array, a copy of it as last seen, and a version on which all ranks agree.

    Attributes:
        storage: That of the variable, if the array is one's.
        version: It may be set back to an earlier one, together with the values.
        varies: Whether it is expected to change often; `is_fleeting`, between any two products.
    """

    storage: object = None
    varies = is_fleeting = False

    def __init__(self, owner: object, array: Array) -> None:
        self.owner = owner
        self.array = array
        self._seen = array.copy()
        self.version: Any = 0
        self._versions = itertools.count(1)

    def has_changed(self) -> bool:
        """Whether this rank's values differ from those last seen."""
        return not same_bits(self.array, self._seen)

    def mark_changed(self) -> None:
        """Take note of new values. Collective."""
        self.version = next(self._versions)
        self._seen[...] = self.array


class TrackedFunction(TrackedArray):
    """Its ghosts follow the entries that their owners hold."""

    owner: fem.Function

    def mark_changed(self) -> None:
        self.owner.x.scatter_forward()
        super().mark_changed()


class TrackedConstant(TrackedArray):
    """Its version is its value, so that going back to an earlier value finds earlier results."""

    def __init__(self, owner: fem.Constant, array: Array, comm: MPI.Comm) -> None:
        super().__init__(owner, array)
        self._comm = comm

    def has_changed(self) -> bool:
        return bool(self.array.tobytes() != self.version[self._comm.rank])

    def mark_changed(self) -> None:
        self.version = tuple(self._comm.allgather(self.array.tobytes()))

    def set(self, values: Array | float) -> None:
        """Take on values that all ranks have, with no communication."""
        self.array[...] = values
        self.version = (self.array.tobytes(),) * self._comm.size


class TrackedSubmesh(TrackedArray):
    """A submesh has its own copy of the coordinates, which follow the parent's."""

    owner: ufl.Mesh

    def has_changed(self) -> bool:
        follow_parent(self.owner)
        return super().has_changed()


def same_bits(left: Array, right: Array) -> bool:
    """Equality under which a NaN equals itself."""
    if left.size <= _FEW and left.shape == right.shape:
        return left.tobytes() == right.tobytes()
    middle = left.size // 2  # One entry usually shows a change.
    if left.size and abs(left.item(middle) - right.item(middle)) > 0:
        return False
    return bool((left.view(np.int64) == right.view(np.int64)).all())


def versions(dependencies: Iterable[TrackedArray]) -> Versions:
    """A value that changes whenever one of the arrays does."""
    return tuple([tracked.version for tracked in dependencies])


def merged(*dependencies: Iterable[TrackedArray]) -> list[TrackedArray]:
    """All of them, each once."""
    return list(dict.fromkeys(tracked for each in dependencies for tracked in each))
