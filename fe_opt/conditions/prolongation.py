"""Linear ties between dofs as a change of variables.

Ties say u = T·u + g on some rows. In y = (I − T)·u they say y = g, as Dirichlet conditions do, and
the equation is Wᵀ·F(W·y) = 0 with W = (I − T)⁻¹. So solvers work on y, and know of no ties.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from fe_opt.assembly.sparse import SparseMatrix, entries_of, from_entries, summed
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, Flags

type Rows = tuple[Flags, SparseMatrix]

_LONGEST_CHAIN = 16


@dataclass(frozen=True)
class TieMatrices:
    """T and W of one state.

    Attributes:
        is_tied: The rows that T has, but for those of slip walls. These bear a force, and so count
            as Dirichlet conditions do.
        spread: W without the slip walls, if there are other ties.
    """

    is_tied: Flags
    sources: SparseMatrix
    expansion: SparseMatrix
    spread: SparseMatrix | None


def tie_matrices(ties: Sequence[Rows], slips: Sequence[Rows] = ()) -> TieMatrices | None:
    """From some rows of each of several matrices. Collective."""
    if slips and (both := tie_matrices([*ties, *slips])):
        if others := tie_matrices(ties):
            return replace(both, is_tied=others.is_tied, spread=others.spread)
        return replace(both, is_tied=np.zeros_like(both.is_tied), spread=None)
    if not ties:
        return None
    first, last = ties[0][1].mat.getOwnershipRange()
    comm, shape = ties[0][1].mat.comm.tompi4py(), (last - first,) * 2
    chosen = []
    for flags, matrix in ties:
        entries = entries_of(matrix.mat)
        chosen.append([part[flags[entries[0]]] for part in entries])
    rows, columns, values = map(np.concatenate, zip(*chosen, strict=True))
    sources, own = from_entries(comm, shape, first + rows, columns, values), np.arange(first, last)
    powers = [from_entries(comm, shape, own, own, 1.0)]
    while (power := powers[-1].mat.matMult(sources.mat)).norm() > 0:
        if len(powers) > _LONGEST_CHAIN:
            raise ProblemError(
                f"Dofs are tied to each other in a circle, or through more than {_LONGEST_CHAIN} "
                "links. Tie them to dofs that are free, or give some a Dirichlet condition."
            )
        powers.append(SparseMatrix(power))
    is_tied = np.bincount(rows, minlength=len(own)) > 0
    expansion = summed([(1.0, each) for each in powers])
    return TieMatrices(is_tied, sources, expansion, expansion)


def self_tied(sources: SparseMatrix) -> Flags:
    """The rows that say no more than u = u."""
    rows, _, values = entries_of(sources.mat)
    diagonal = sources.mat.getDiagonal().array_r
    return (diagonal == 1) & (np.bincount(rows, np.abs(values), len(diagonal)) == 1)


class Prolongation:
    """The change of variables for all states. Without ties, each map returns its argument."""

    def __init__(self, slices: Sequence[slice], blocks: Sequence[TieMatrices | None]) -> None:
        self.blocks = blocks
        self._tied = [(rows, each) for rows, each in zip(slices, blocks, strict=True) if each]

    def __bool__(self) -> bool:
        return bool(self._tied)

    def prolong(self, y: Array) -> Array:
        """W·y."""
        return self._mapped(y, lambda each, part: each.expansion.apply(part))

    def restrict(self, dual: Array) -> Array:
        """Wᵀ·dual."""
        return self._mapped(dual, lambda each, part: each.expansion.apply_transposed(part))

    def untie(self, u: Array) -> Array:
        """W⁻¹·u."""
        return self._mapped(u, lambda each, part: part - each.sources.apply(part))

    def untie_transposed(self, dual: Array) -> Array:
        """W⁻ᵀ·dual."""
        return self._mapped(dual, lambda each, part: part - each.sources.apply_transposed(part))

    def ptap(self, row: int, column: int, mat: PETSc.Mat) -> PETSc.Mat:
        """Wᵀ·mat·W, for the block between two states."""
        if right := self.blocks[column]:
            mat = mat.matMult(right.expansion.mat)
        if left := self.blocks[row]:
            mat = left.expansion.mat.transposeMatMult(mat)
        return mat

    def _mapped(self, array: Array, apply: Callable[[TieMatrices, Array], Array]) -> Array:
        result = array.copy() if self._tied else array
        for rows, each in self._tied:
            result[rows] = apply(each, array[rows])
        return result
