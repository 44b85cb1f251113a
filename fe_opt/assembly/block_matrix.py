"""One matrix from the blocks between several variables, small and quick to fill again."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from fe_opt.assembly.sparse import Concatenation, at_columns
from fe_opt.assembly.storage import Rows, stored_rows
from fe_opt.assembly.variables import Layout
from fe_opt.parallel import Array, Flags, Indices, total

# So many entries are moved at a time, which keeps temporary arrays in the processor's cache.
_CHUNK = 32768

#: Where each row starts, and the global columns of all rows.
type Pattern = tuple[Indices, Indices]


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
        selected = [each for block in blocks for each in self._selected(block, may_prune)]
        self._sources = [sources for sources, _ in selected]
        own = np.arange(layout.size + 1, dtype=np.int32)
        patterns = [*(pattern for _, pattern in selected), (own, self._numbering.first + own[:-1])]
        union, self._targets = _united(patterns, self._shape[1])
        del selected, patterns
        if (places := self._create(*union)) is not None:
            self._targets = [places[each] for each in self._targets]

    def fill(self, blocks: Sequence[Block], diagonal: Array) -> PETSc.Mat:
        """The matrix, for blocks of the same patterns as at first."""
        self._values[:] = 0.0
        stored = [
            (block.factor, rows.values) for block in blocks for rows in stored_rows(block.mat)
        ]
        for (factor, values), sources, targets in zip(
            stored, self._sources, self._targets, strict=False
        ):
            for start in range(0, len(sources), _CHUNK):
                chunk = slice(start, start + _CHUNK)
                np.add.at(self._values, targets[chunk], factor * values.take(sources[chunk]))
        self._values[self._targets[-1]] += diagonal
        self._mat.assemble()  # which tells PETSc that the values are new
        return self._mat

    def _selected(self, block: Block, may_prune: bool) -> Iterator[tuple[Indices, Pattern]]:
        """Which of a block's stored entries are taken, and their pattern within the whole."""
        stored, slices = stored_rows(block.mat), self._layout.slices
        own, free = slices[block.row], self._free[slices[block.column]]
        kept = [
            np.repeat(self._free[own], np.diff(rows.starts))
            & at_columns(block.mat, free, rows.numbers)[rows.columns]
            for rows in stored
        ]
        if may_prune and block.row == block.column:
            fewer = [_significant(block.mat, *pair) for pair in zip(stored, kept, strict=True)]
            counts = [sum(map(np.count_nonzero, each)) for each in (fewer, kept)]
            left, whole = total(self._layout.comm, np.array(counts, dtype=float))
            # A few gaps gain less than whole blocks of components do.
            if left < 0.8 * whole:
                kept, self.is_pruned = fewer, True
        for rows, flags in zip(stored, kept, strict=True):
            sources = np.arange(len(flags), dtype=np.int32)[flags]
            starts = np.searchsorted(sources, rows.starts).astype(np.int32)
            starts = np.pad(starts, (own.start, self._layout.size - own.stop), mode="edge")
            numbers = self._numbering.renumber(block.column, rows.numbers)
            yield sources, (starts, numbers[rows.columns[flags]])

    def _create(self, starts: Indices, columns: Indices) -> Indices | None:
        """Make the matrix. Return the place of each entry among its values, unless it is plain."""
        layout, first = self._layout, self._numbering.first
        starts, columns = (np.asarray(each, PETSc.IntType) for each in (starts, columns))
        self._values, places = np.zeros(len(columns)), None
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


def _united(patterns: list[Pattern], width: int) -> tuple[Pattern, list[Indices]]:
    """The entries that are in any of them, and the place there of each one's own."""
    before = sum(starts.astype(np.int64) for starts, _ in patterns) + np.zeros(1, np.int64)
    ends = [*np.searchsorted(before, np.arange(0, before[-1], 4 * _CHUNK)), len(before) - 1]
    targets: list[Indices] = [np.empty(len(columns), np.int32) for _, columns in patterns]
    starts, found = np.zeros(len(before), np.int32), [np.zeros(0, np.int32)]
    for first, last in itertools.pairwise(ends):
        offsets = width * np.arange(last - first + 1)
        parts = [slice(each[first], each[last]) for each, _ in patterns]
        keys = np.concatenate(
            [
                np.repeat(offsets[:-1], np.diff(each[first : last + 1])) + columns[part]
                for (each, columns), part in zip(patterns, parts, strict=True)
            ]
        )
        order = np.argsort(keys, kind="stable")  # which only has to merge
        is_new = np.diff(keys := keys[order], prepend=-1) > 0
        places = np.empty(len(keys), np.int32)
        places[order] = np.cumsum(is_new, dtype=np.int32) + (starts[first] - 1)
        for each, part in zip(targets, parts, strict=True):
            each[part], places = np.split(places, [part.stop - part.start])
        counts = np.searchsorted(keys := keys[is_new], offsets)
        starts[first : last + 1] = starts[first] + counts
        found.append((keys - np.repeat(offsets[:-1], np.diff(counts))).astype(np.int32))
    return (starts, np.concatenate(found)), targets


def _significant(mat: PETSc.Mat, rows: Rows, kept: Flags) -> Flags:
    """Those `kept` entries that are not lost beside the diagonals of both row and column."""
    limits = 1e-15 * np.abs(mat.getDiagonal().array_r)
    result = kept & (rows.values != 0)
    bound = limits.max(initial=0.0)
    small = np.flatnonzero(result & (rows.values <= bound) & (rows.values >= -bound))
    of_rows = limits[np.searchsorted(rows.starts, small, side="right") - 1]
    of_columns = at_columns(mat, limits, rows.numbers)[rows.columns[small]]
    result[small] = np.abs(rows.values[small]) > np.minimum(of_rows, of_columns)
    return result
