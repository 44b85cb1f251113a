"""Checking a mesh description and putting it in DOLFINx's terms, on one rank."""

import warnings
from dataclasses import dataclass

import basix
import dolfinx.io.gmsh
import dolfinx.mesh
import numpy as np

from fe_opt.domain.formats.description import DIMENSIONS, CellBlock, Description, label_sets
from fe_opt.domain.markers import GroupValues, mark
from fe_opt.domain.splitting import split_quadrilaterals
from fe_opt.domain.validity import check_cells
from fe_opt.errors import InputError
from fe_opt.parallel import Array, Indices


@dataclass(frozen=True)
class WholeMesh:
    """A valid mesh. `markers` has a row for each cell: its own value, then those of its facets.

    In a slice of one, each rank has a run of the rows of `points`, and one of `cells` and
    `markers`. The cells still hold the numbers that their nodes have in the whole.
    """

    shape: str
    degree: int
    points: Array
    cells: Indices
    markers: Indices
    cell_groups: GroupValues
    facet_groups: GroupValues

    @property
    def dimension(self) -> int:
        """That of the cells."""
        return DIMENSIONS[self.shape]


def assemble(description: Description) -> WholeMesh:
    """Take the elements of the highest dimension as cells, and those one below as facet tags."""
    blocks = [block for block in description.blocks if len(block.nodes)]
    dim = max((block.dim for block in blocks), default=0)
    if dim == 0:
        raise InputError("it holds no cells")
    cell_blocks = [block for block in blocks if block.dim == dim]
    if {block.shape for block in cell_blocks} == {"triangle", "quadrilateral"}:
        warnings.warn(
            "The mesh mixes triangles and quadrilaterals. Each quadrilateral is split into two "
            "triangles, which keep its tags.",
            stacklevel=1,
        )
        cell_blocks = [_as_triangles(description, block) for block in cell_blocks]
    shape, degree = _common_kind(cell_blocks)
    topology = basix.topology(basix.CellType[shape])

    order = dolfinx.io.gmsh.cell_perm_array(
        dolfinx.mesh.to_type(shape), cell_blocks[0].nodes.shape[1]
    )
    listed = np.concatenate([block.nodes for block in cell_blocks])[:, order]
    node_ids, positions = np.unique(listed, return_inverse=True)
    listed = positions.reshape(listed.shape)
    points = _coordinates(description, node_ids, dim)

    # A cell of several groups was listed several times. Cells keep the order of the file.
    labels = label_sets(listed[:, : len(topology[0])])
    first = np.unique(labels, return_index=True)[1]
    cells = listed[np.sort(first)]
    check_cells(shape, degree, cells, points, node_ids)
    grouped = np.concatenate([np.full(len(b.nodes), b.groups is not None) for b in cell_blocks])
    cell_values, cell_groups = mark(
        len(cells), labels[grouped], _groups(cell_blocks), _names(description, dim)
    )

    facet_blocks = [b for b in blocks if b.dim == dim - 1 and b.groups is not None]
    sides, tagged = _facets(cells[:, topology[dim - 1]], facet_blocks, node_ids)
    facet_values, facet_groups = mark(
        int(sides.max()) + 1, tagged, _groups(facet_blocks), _names(description, dim - 1)
    )
    markers = np.column_stack([cell_values[labels[np.sort(first)]], facet_values[sides]])
    return WholeMesh(shape, degree, points, cells, markers, cell_groups, facet_groups)


def _as_triangles(description: Description, block: CellBlock) -> CellBlock:
    if block.shape == "triangle":
        return block
    ids, positions = np.unique(block.nodes[:, :4], return_inverse=True)
    return split_quadrilaterals(block, _coordinates(description, ids, 3)[positions.reshape(-1, 4)])


def _common_kind(blocks: list[CellBlock]) -> tuple[str, int]:
    kinds = sorted({(block.shape, block.degree) for block in blocks})
    if len(kinds) > 1:
        listing = " and ".join(f"{shape} (order {degree})" for shape, degree in kinds)
        raise InputError(f"it mixes cells of type {listing}: mesh with one type")
    return kinds[0]


def _coordinates(description: Description, wanted: Indices, dim: int) -> Array:
    """The points of the `wanted` nodes, less trailing coordinates that are zero throughout."""
    ids, rows, repeats = np.unique(description.node_ids, return_index=True, return_counts=True)
    if (repeats > 1).any():
        raise InputError(f"node {ids[repeats.argmax()]} is defined more than once")
    defined = np.isin(wanted, ids)
    if not defined.all():
        raise InputError(f"a cell uses node {wanted[defined.argmin()]}, which is not defined")
    points = description.points[rows[np.searchsorted(ids, wanted)]]
    # Beyond this, the squared volume of a cell overflows.
    usable = (np.abs(points) < 1e40).all(axis=1)
    if not usable.all():
        raise InputError(f"node {wanted[usable.argmin()]} has a huge or undefined coordinate")
    round_off = 1e-13 * np.ptp(points, axis=0).max()
    while points.shape[1] > dim and np.abs(points[:, -1]).max() <= round_off:
        points = points[:, :-1]
    return np.ascontiguousarray(points)


def _facets(sides: Indices, blocks: list[CellBlock], node_ids: Indices) -> tuple[Indices, Indices]:
    """Facet numbers for `sides` (cell, local facet, vertex), and for the elements of `blocks`."""
    width = sides.shape[2]
    for block in blocks:
        if len(basix.topology(basix.CellType[block.shape])[0]) != width:
            raise InputError(f"it tags a {block.shape}, and its cells have no such facets")
    ids = np.concatenate([np.empty((0, width), np.int64), *(b.nodes[:, :width] for b in blocks)])
    positions = np.where(np.isin(ids, node_ids), np.searchsorted(node_ids, ids), len(node_ids))
    vertices = sides.reshape(-1, width)
    own, tagged = np.split(label_sets(np.concatenate([vertices, positions])), [len(vertices)])
    neighbours = np.bincount(own, minlength=tagged.max(initial=0) + 1)
    if neighbours.max() > 2:
        nodes = node_ids[vertices[neighbours[own].argmax()]].tolist()
        raise InputError(f"more than two cells share the facet with nodes {nodes}")
    if not neighbours[tagged].all():
        stray = neighbours[tagged].argmin()
        raise InputError(
            f"the element with nodes {ids[stray].tolist()} and tag {_groups(blocks)[stray]} "
            "is no facet of any cell"
        )
    return own.reshape(sides.shape[:2]), tagged


def _groups(blocks: list[CellBlock]) -> Indices:
    groups = [block.groups for block in blocks if block.groups is not None]
    return np.concatenate([np.empty(0, dtype=np.int64), *groups])


def _names(description: Description, dim: int) -> list[tuple[int, str]]:
    return [(number, name) for d, number, name in description.names if d == dim]
