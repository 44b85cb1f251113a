"""Unknowns that meet one another only within a cell, or at one quadrature point."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from fe_opt.assembly.dofs import cell_dofs
from fe_opt.assembly.scales import FieldPartition
from fe_opt.assembly.sparse import at_columns
from fe_opt.assembly.storage import stored_rows
from fe_opt.assembly.tracking import Versions, versions
from fe_opt.parallel import Array, Flags, Indices, anywhere, largest
from fe_opt.pde.residual import Residual
from fe_opt.pde.state_operator import AssembledOperator
from fe_opt.solvers.structured.parts import Part

_SINGULAR = 1e12  # as a gain


class LocalJacobian(NamedTuple):
    """The entries of the diagonal blocks and of their inverses, which are NaN if there are none.

    Attributes:
        gain: The largest |Dᵢⱼ·(D⁻¹)ⱼᵢ| on any rank, which is a condition number free of units.
            It is infinite if an entry lies outside the blocks.
    """

    entries: Array
    inverse: Array
    gain: float

    @property
    def is_regular(self) -> bool:
        """Whether the inverse is that of D, to some digits."""
        return self.gain < _SINGULAR


class InternalVariables:
    """Some parts of the states, and the derivative D of their own equations by them. Collective.

    Attributes:
        dofs: Theirs in the array of all unknowns, in rising order. Other indices count in these.
        blocks: The number of each one's block: its cell or its point.
        rows, columns: Those of the entries of all blocks.
        is_linear: Whether their equations are known to be linear in them.
    """

    def __init__(self, residual: Residual, parts: Sequence[Part]) -> None:
        self.parts, self.comm, layout = parts, residual.layout.comm, residual.layout
        self.dofs = np.sort(np.concatenate([part.dofs for part in parts]))
        self.fields = fields_among(layout.fields, self.dofs)
        self.is_at_points = all(map(_is_at_points, parts))
        self._tables = [np.searchsorted(self.dofs, table) for table in _block_dofs(parts)]
        self.rows = np.concatenate([np.repeat(t, t.shape[1], axis=1).ravel() for t in self._tables])
        self.columns = np.concatenate([np.tile(t, t.shape[1]).ravel() for t in self._tables])
        self.blocks, self.count = np.zeros(len(self.dofs), dtype=int), 0
        for table in self._tables:
            self.blocks[table] = self.count + np.arange(len(table))[:, None]
            self.count += len(table)

        holders = sorted({layout.variables.index(part.state) for part in parts})
        self._own = residual.part(holders)
        held = np.concatenate([np.arange(layout.size)[layout.slices[i]] for i in holders])
        self._places = np.searchsorted(held, self.dofs)
        self.is_linear = self._own.is_linear
        self._operator = AssembledOperator(self._own)
        self._mat: PETSc.Mat | None = None
        self._known: tuple[Versions, LocalJacobian] | None = None

    def residual(self) -> Array:
        """That of their equations, at the present values."""
        return self._own.interior()[self._places]

    def jacobian(self) -> LocalJacobian:
        """D, at the present values."""
        now = versions(self._operator.dependencies)
        if self._known is None or self._known[0] != now:
            self._known = now, self._invert(*self._entries())
        return self._known[1]

    def apply(self, entries: Array, x: Array) -> Array:
        """The product with a matrix that has the pattern of D."""
        result = np.empty_like(x)
        for table, blocks in zip(self._tables, self._as_blocks(entries), strict=True):
            result[table] = np.einsum("bij,bj->bi", blocks, x[table])
        return result

    def _as_blocks(self, entries: Array) -> Iterator[Array]:
        for count, width in (table.shape for table in self._tables):
            own, entries = np.split(entries, [count * width * width])
            yield own.reshape(count, width, width)

    def _entries(self) -> tuple[Array, bool]:
        """Those of the blocks, and whether this rank has any between them."""
        mat = self._operator.constrained((~self._own.free).astype(float), self._mat)
        if mat is not self._mat:
            self._sources, self._targets, self._strays = self._locate(mat)
            self._mat = mat
        stored, entries = stored_rows(mat), np.zeros(len(self.rows))
        entries[self._targets] = stored[0].values[self._sources]
        strays = zip(stored, self._strays, strict=True)
        return entries, any((np.abs(rows.values[at]) > 0).any() for rows, at in strays)

    def _locate(self, mat: PETSc.Mat) -> tuple[Indices, Indices, list[Flags]]:
        """Where the blocks' entries are stored, where they go, and which ones couple two blocks."""
        index = np.full(self._own.layout.size, -1, dtype=np.int32)
        index[self._places] = np.arange(len(self.dofs))
        pairs = [
            (
                np.repeat(index, np.diff(each.starts)),
                at_columns(mat, index, each.numbers)[each.columns],
            )
            for each in stored_rows(mat)
        ]
        strays = [(rows >= 0) & (columns >= 0) for rows, columns in pairs]
        (rows, columns), blocks = pairs[0], np.append(self.blocks, -1)
        sources = np.flatnonzero(strays[0] & (blocks[rows] == blocks[columns]))
        strays[0][sources] = False
        starts, offsets = np.unique(self.rows, return_index=True)[1], np.zeros_like(self.blocks)
        for table in self._tables:
            offsets[table] = np.arange(table.shape[1])
        return sources, starts[rows[sources]] + offsets[columns[sources]], strays

    def _invert(self, entries: Array, is_coupled: bool) -> LocalJacobian:
        pairs = [(blocks, _inverses(blocks)) for blocks in self._as_blocks(entries)]
        gain = max(largest(self.comm, (blocks.mT * inverses).ravel()) for blocks, inverses in pairs)
        inverse = np.concatenate([inverses.ravel() for _, inverses in pairs])
        return LocalJacobian(entries, inverse, np.inf if anywhere(self.comm, is_coupled) else gain)


def candidates(residual: Residual, parts: Sequence[Part]) -> list[Part]:
    """The parts that may be internal, by their elements and integrals."""
    forms = dict(zip(residual.layout.variables, residual.forms, strict=False))

    def may_be(part: Part) -> bool:
        element = part.space.ufl_element()
        if _is_at_points(part) or element.is_real or not element.discontinuous:
            return _is_at_points(part)
        # In a mixed space the facet terms may be another part's, which the matrix will tell.
        is_alone = part.space is part.state.space
        return not (is_alone and forms[part.state].form.integrals_by_type("interior_facet"))

    return [part for part in parts if part.state in forms and may_be(part)]


def subsets(parts: list[Part], diagonal: Array) -> list[tuple[Part, ...]]:
    """Which to try, the best first. A pressure, with a zero `diagonal`, may have to stay."""
    filled = [part for part in parts if anywhere(part.state.comm, diagonal[part.dofs].any())]
    choices = parts, filled, filter(_is_at_points, parts), filter(_is_at_points, filled)
    return [each for each in dict.fromkeys(map(tuple, choices)) if each]


def fields_among(fields: FieldPartition, dofs: Indices) -> FieldPartition:
    """Those of some entries of an array, numbered without gaps. Collective."""
    marks = np.zeros(len(fields.numbers))
    marks[dofs] = 1.0
    is_present = fields.largest(marks) > 0
    numbers = np.cumsum(is_present)[fields.numbers[dofs]] - 1
    return FieldPartition(fields.comm, numbers, int(is_present.sum()))


def _is_at_points(part: Part) -> bool:
    return bool(part.space.ufl_element().is_quadrature)


def _block_dofs(parts: Sequence[Part]) -> Iterator[Indices]:
    """For each mesh, a row for each cell; or for each point, if all parts share their points."""
    for domain in dict.fromkeys(part.space.ufl_domain() for part in parts):
        own = [part for part in parts if part.space.ufl_domain() == domain]
        topology = own[0].space.mesh.topology
        cells = np.arange(topology.index_map(topology.dim).size_local)
        tables = [part.start + cell_dofs(part.space, cells) for part in own]
        nodes = {part.space.ufl_element().dim // part.components for part in own}
        if len(nodes) == 1 and all(map(_is_at_points, own)):
            tables = [t.reshape(-1, part.components) for t, part in zip(tables, own, strict=True)]
        yield np.hstack(tables)


@np.errstate(all="ignore")
def _inverses(blocks: Array) -> Array:
    """NaN for those that are singular. They are equilibrated, so that units choose no pivot."""
    sizes, right = np.abs(blocks), np.ones(blocks.shape[:2])
    for _ in range(3):
        left = 1 / np.einsum("bij,bj->bi", sizes, right)
        right = 1 / np.einsum("bij,bi->bj", sizes, left)
    factors = np.ldexp(1.0, np.frexp(left)[1][:, :, None] + np.frexp(right)[1][:, None, :])
    scaled = blocks * factors
    try:
        inverses = np.linalg.inv(scaled)
    except np.linalg.LinAlgError:
        scaled[np.linalg.slogdet(scaled)[0] == 0] = np.nan
        inverses = np.linalg.inv(scaled)
    return inverses * factors.mT
