"""One matrix from the blocks between several variables, small and quick to fill again."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from fe_opt.assembly.sparse import Concatenation, at_columns
from fe_opt.assembly.variables import Layout
from fe_opt.parallel import Array, Flags, Indices, total


class Block(NamedTuple):
    """factor·mat, with the rows of one variable and the columns of another."""

    row: int
    column: int
    factor: float
    mat: PETSc.Mat


class BlockMatrix:
    """The sum of some blocks between the `free` dofs, plus a diagonal. Collective.

    PETSc works on our own array of values, which is written in one pass.

    Args:
        layout: The variables.
        free: The other rows and columns hold only the diagonal.
        blocks: They give the pattern. Several may be in the same place.
        may_prune: Whether to leave out entries that are zero for now, or round-off.

    Attributes:
        is_pruned: Whether any have been left out, so that it can be filled only once.
    """

    def __init__(
        self, layout: Layout, free: Flags, blocks: Sequence[Block], may_prune: bool
    ) -> None:
        self._layout, self._free, self.is_pruned = layout, free, False
        self._numbering = Concatenation(layout.comm, [each.size for each in layout.variables])
        self._shape = (layout.size, layout.comm.allreduce(layout.size))
        selected = [self._selected(block, may_prune) for block in blocks]
        self._sources = [sources for sources, _ in selected]
        own = np.arange(layout.size + 1, dtype=np.int32)
        patterns = [pattern for _, pattern in selected]
        patterns.append(self._pattern(own, self._numbering.first + own[:-1]))
        union = functools.reduce(operator.add, patterns)
        union.data = 1 + self._create(union.indptr, union.indices)
        self._targets = [union.multiply(pattern).data - 1 for pattern in patterns]

    def fill(self, blocks: Sequence[Block], diagonal: Array) -> PETSc.Mat:
        """The matrix, for blocks of the same patterns as at first."""
        self._values[:] = 0.0
        for block, sources, targets in zip(blocks, self._sources, self._targets, strict=False):
            values = block.mat.getValuesCSR()[2].take(sources)
            values *= block.factor
            np.add.at(self._values, targets, values)
        self._values[self._targets[-1]] += diagonal
        self._mat.assemble()  # which tells PETSc that the values are new
        if self.is_pruned:
            self._sources, self._targets = [], []
        return self._mat

    def _selected(self, block: Block, may_prune: bool) -> tuple[Indices, Any]:
        """Which of a block's stored entries are taken, and their pattern within the whole."""
        (starts, columns, values), slices = block.mat.getValuesCSR(), self._layout.slices
        kept = np.repeat(self._free[slices[block.row]], np.diff(starts))
        kept &= at_columns(block.mat, self._free[slices[block.column]], columns)
        sources = None
        if may_prune and block.row == block.column:
            sources = _significant(block.mat, starts, columns, values, kept)
            counts = total(self._layout.comm, np.array([len(sources), kept.sum()], dtype=float))
            # A few gaps gain less than whole blocks of components do.
            sources = sources if counts[0] < 0.8 * counts[1] else None
        self.is_pruned |= sources is not None
        sources = (np.flatnonzero(kept) if sources is None else sources).astype(np.int32)
        rows = slices[block.row]
        padding = rows.start, self._layout.size - rows.stop
        starts = np.pad(np.searchsorted(sources, starts).astype(np.int32), padding, mode="edge")
        columns = self._numbering.renumber(block.column, columns.take(sources))
        return sources, self._pattern(starts, columns)

    def _pattern(self, starts: Indices, columns: Indices) -> Any:
        import scipy.sparse

        return scipy.sparse.csr_array((np.ones(len(columns), bool), columns, starts), self._shape)

    def _create(self, starts: Indices, columns: Indices) -> Indices:
        """Make the matrix, and return the place of each entry among its values."""
        layout, first = self._layout, self._numbering.first
        starts, columns = (np.asarray(each, PETSc.IntType) for each in (starts, columns))
        self._values, places = np.zeros(len(columns)), np.arange(len(columns), dtype=np.int32)
        arrays: tuple[Any, ...] = (starts, columns, self._values)
        if layout.comm.size > 1:  # PETSc keeps the columns of other ranks apart.
            is_own = (columns >= first) & (columns < first + layout.size)
            others = np.flatnonzero(~is_own)
            before, count = np.searchsorted(others, starts), len(columns) - len(others)
            places = np.cumsum(is_own, dtype=np.int32) - 1
            places[others] = np.arange(count, len(columns))
            arrays = (
                (
                    starts - before.astype(starts.dtype),
                    columns[is_own] - first,
                    self._values[:count],
                ),
                (before.astype(starts.dtype), columns[others], self._values[count:]),
            )
        block_size = layout.spaces[0].dofmap.index_map_bs if len(layout.spaces) == 1 else 1
        self._mat = PETSc.Mat().createAIJWithArrays((self._shape,) * 2, arrays, comm=layout.comm)
        self._mat.setBlockSizes(block_size, block_size)
        return places


def _significant(
    mat: PETSc.Mat, starts: Indices, columns: Indices, values: Array, kept: Flags
) -> Indices:
    """Those `kept` entries that are not lost beside the diagonals of both row and column."""
    found = np.flatnonzero(kept & (values != 0))
    limits, sizes = 1e-15 * np.abs(mat.getDiagonal().array_r), np.abs(values.take(found))
    is_lost = sizes <= np.repeat(limits, np.diff(np.searchsorted(found, starts)))
    is_lost &= sizes <= at_columns(mat, limits, columns.take(found))
    return found[~is_lost]
