"""One matrix from the blocks between several variables, made in little memory."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from fe_opt.assembly.sparse import Concatenation, at_columns
from fe_opt.assembly.storage import Rows, stored_rows
from fe_opt.assembly.variables import Layout
from fe_opt.parallel import Array, Flags, Indices, total

# So many entries are handled at a time, which keeps temporary arrays in the processor's cache.
_CHUNK = 32768


class Block(NamedTuple):
    """factor·mat, with the rows of one variable and the columns of another."""

    row: int
    column: int
    factor: float
    mat: PETSc.Mat


class BlockMatrix:
    """The sum of some blocks between the `free` dofs, plus a diagonal. Collective.

    PETSc works on our own arrays, so that new values are written in one pass.

    Args:
        may_prune: Whether to leave out entries that are zero for now, or round-off.
        may_change: Whether to keep what `refill` needs, unless entries are left out.

    Attributes:
        is_final: Whether it cannot be refilled.
    """

    def __init__(
        self,
        layout: Layout,
        free: Flags,
        blocks: Sequence[Block],
        diagonal: Array,
        *,
        may_prune: bool,
        may_change: bool,
    ) -> None:
        self._layout, self._free = layout, free
        self._numbering = Concatenation(layout.comm, [each.size for each in layout.variables])
        prunes = [may_prune and _is_worth_pruning(layout, block) for block in blocks]
        self.is_final = any(prunes) or not may_change
        # PETSc keeps the columns of other ranks apart.
        own, *others = _by_side(layout, map(self._terms, blocks, prunes))
        steps, everywhere = np.arange(layout.size + 1), np.ones(layout.size, dtype=bool)
        identity = Rows(steps, steps[:-1], diagonal, steps[:-1])
        own.append(_Term(identity, 1.0, 0, steps[:-1], everywhere, everywhere, None))
        sizes = layout.size, layout.comm.allreduce(layout.size)
        self._sums = [_Sum(terms, *sizes, not self.is_final) for terms in (own, *others)]
        arrays = [(each.starts, each.columns, each.values) for each in self._sums]
        self.mat = PETSc.Mat().createAIJWithArrays(
            (sizes, sizes), arrays if others else arrays[0], comm=layout.comm
        )
        block_size = layout.spaces[0].dofmap.index_map_bs if len(layout.spaces) == 1 else 1
        self.mat.setBlockSizes(block_size, block_size)

    def refill(self, blocks: Sequence[Block], diagonal: Array) -> None:
        """Take on the values of blocks with the same patterns as at first."""
        stored = [[(b.factor, rows.values) for rows in stored_rows(b.mat)] for b in blocks]
        own, *others = _by_side(self._layout, stored)
        for each, terms in zip(self._sums, ([*own, (1.0, diagonal)], *others), strict=True):
            each.refill(terms)
        self.mat.assemble()  # which tells PETSc that the values are new

    def _terms(self, block: Block, prunes: bool) -> Iterator["_Term"]:
        own, across = (self._layout.slices[each] for each in (block.row, block.column))
        least = 1e-15 * np.abs(block.mat.getDiagonal().array_r) if prunes else None
        for index, rows in enumerate(stored_rows(block.mat)):
            numbers = self._numbering.renumber(block.column, rows.numbers)
            yield _Term(
                rows,
                block.factor,
                own.start,
                numbers if index else numbers - self._numbering.first,
                self._free[own],
                at_columns(block.mat, self._free[across], rows.numbers),
                None if least is None else (least, at_columns(block.mat, least, rows.numbers)),
            )


def _by_side[T](layout: Layout, of_blocks: Iterable[Iterable[T]]) -> list[list[T]]:
    """What concerns this rank's columns; and, if there are any, those of others."""
    listed = [[*each] for each in of_blocks]
    return [[each[side] for each in listed] for side in range(min(layout.comm.size, 2))]


def _is_worth_pruning(layout: Layout, block: Block) -> bool:
    """With several components, a few gaps gain less than whole blocks of them do."""
    if block.row != block.column or not layout.spaces[block.row].value_shape:
        return block.row == block.column
    values = stored_rows(block.mat)[0].values
    filled, stored = total(layout.comm, np.array([np.count_nonzero(values), len(values)], float))
    return bool(filled < 0.8 * stored)


@dataclass(frozen=True)
class _Term:
    """factor·rows, from row `first` on and in the columns `numbers`.

    Attributes:
        least: For rows and columns, the size up to which an entry is lost beside their diagonal.
    """

    rows: Rows
    factor: float
    first: int
    numbers: Indices
    free_rows: Flags
    free_columns: Flags
    least: tuple[Array, Array] | None

    def entries(self, start: int, stop: int, width: int) -> tuple[Indices, Indices]:
        """Those that count in some rows of the whole: where they are stored, and their order."""
        low, high = (min(max(each - self.first, 0), len(self.free_rows)) for each in (start, stop))
        starts = self.rows.starts[low : high + 1]
        counts, part = np.diff(starts), slice(starts[0], starts[-1])
        columns = self.rows.columns[part].astype(np.intp)
        kept = np.repeat(self.free_rows[low:high], counts) & self.free_columns[columns]
        if self.least:
            least = np.minimum(np.repeat(self.least[0][low:high], counts), self.least[1][columns])
            kept &= ~(np.abs(self.rows.values[part]) <= least)
        keys = (
            np.repeat(width * (self.first + np.arange(low, high)), counts) + self.numbers[columns]
        )
        found = np.flatnonzero(kept)
        return part.start + found, keys[found]


class _Sum:
    """The compressed rows of the sum of some terms."""

    def __init__(self, terms: list[_Term], size: int, width: int, may_change: bool) -> None:
        most = sum(len(term.rows.values) for term in terms)  # Unused pages take no memory.
        columns, values = np.empty(most, PETSc.IntType), np.empty(most)
        self.starts = starts = np.zeros(size + 1, PETSc.IntType)
        # For each term, pairs of where entries are stored and where they go.
        self._moves: list[list[tuple[Indices, Indices]]] = [[] for _ in terms]
        step = max(_CHUNK * size // max(most, 1), 1)
        for start, stop in itertools.pairwise([*range(0, size, step), size] if terms else []):
            sources, listed = zip(
                *(term.entries(start, stop, width) for term in terms), strict=True
            )
            order = np.argsort(keys := np.concatenate(listed), kind="stable")  # It only merges.
            is_new = np.diff(keys := keys[order], prepend=-1) > 0
            places, offsets = np.empty(len(keys), np.intp), width * np.arange(start, stop + 1)
            places[order] = np.cumsum(is_new) - 1
            counts = np.searchsorted(keys := keys[is_new], offsets)
            starts[start : stop + 1] = (before := int(starts[start])) + counts
            added = [t.factor * t.rows.values[s] for t, s in zip(terms, sources, strict=True)]
            part = slice(before, before + len(keys))
            columns[part] = keys - np.repeat(offsets[:-1], np.diff(counts))
            values[part] = np.bincount(places, np.concatenate(added), len(keys))
            for moves, own in zip(self._moves, sources, strict=True) if may_change else ():
                moves.append((own.astype(np.int32), (before + places[: len(own)]).astype(np.int32)))
                places = places[len(own) :]
        self.columns, self.values = columns[: starts[-1]], values[: starts[-1]]

    def refill(self, terms: list[tuple[float, Array]]) -> None:
        self.values.fill(0.0)
        for (factor, values), moves in zip(terms, self._moves, strict=True):
            for sources, targets in moves:
                np.add.at(self.values, targets, factor * values.take(sources))
