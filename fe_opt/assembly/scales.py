"""Sizes that do not depend on units.

Entries of one array may be pascals, kelvins and concentrations. They are comparable only within a
field: one component of a state or control, or one entry of a `Constant`. So sizes are taken field
by field, and fields meet only as ratios of like sizes.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from fe_opt.assembly.dofs import comm_of, owned_size
from fe_opt.parallel import Array, Indices, largest, total


class FieldPartition:
    """Says to which field each owned entry of an array belongs. Reductions are collective.

    Attributes:
        numbers: The field of each entry.
        count: How many fields there are, on all ranks alike.
    """

    def __init__(self, comm: MPI.Comm, numbers: Indices, count: int) -> None:
        self.comm, self.numbers, self.count = comm, numbers, count

    @classmethod
    def of_space(cls, space: ufl.FunctionSpace) -> FieldPartition:
        """The components of a space; those that share dofs, as in Raviart–Thomas, are one field."""
        size = owned_size(space)
        if not isinstance(space, fem.FunctionSpace):
            return cls(comm_of(space), np.arange(size), math.prod(space.value_shape))
        if not space.ufl_element().is_mixed:
            count = space.dofmap.index_map_bs
            return cls(comm_of(space), np.arange(size) % count, count)
        numbers, parts = np.zeros(size, dtype=int), list(_scalar_parts(space))
        for number, part in enumerate(parts):
            dofs = part.dofmap.list.ravel()
            numbers[dofs[dofs < size]] = number
        return cls(comm_of(space), numbers, len(parts))

    @classmethod
    def joined(cls, parts: Sequence[FieldPartition]) -> FieldPartition:
        """Those of an array that holds the arrays of `parts` one after the other."""
        firsts = np.cumsum([0, *(part.count for part in parts)])
        numbers = [part.numbers + first for part, first in zip(parts, firsts, strict=False)]
        return cls(parts[0].comm, np.concatenate(numbers), int(firsts[-1]))

    @classmethod
    def single(cls, comm: MPI.Comm, size: int) -> FieldPartition:
        """Those of an array whose entries are all of one kind."""
        return cls(comm, np.zeros(size, dtype=int), 1)

    def sums(self, values: Array) -> Array:
        """The sum over each field."""
        if self.count == 1:
            return total(self.comm, np.array([values.sum()], dtype=float))
        return total(self.comm, np.bincount(self.numbers, values, self.count).astype(float))

    def largest(self, values: Array) -> Array:
        """The largest magnitude in each field; infinite if it holds a NaN."""
        if self.count == 1:
            return np.array([largest(self.comm, values)])
        sizes = np.zeros(self.count)
        with np.errstate(invalid="ignore"):
            np.maximum.at(sizes, self.numbers, np.abs(values))
        sizes[np.isnan(sizes)] = np.inf
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, sizes, op=MPI.MAX)
        return sizes

    def spread[T: np.generic](self, sizes: NDArray[T]) -> NDArray[T]:
        """One number for each field, as one for each entry."""
        return sizes[self.numbers]


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def ratio(sizes: ArrayLike, scales: ArrayLike) -> Array:
    """sizes / scales, where nothing is small beside zero but zero itself."""
    return np.where(np.equal(sizes, 0), 0.0, np.divide(sizes, scales))


def _scalar_parts(space: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    if not space.num_sub_spaces:
        yield space
    for index in range(space.num_sub_spaces):
        yield from _scalar_parts(space.sub(index))
