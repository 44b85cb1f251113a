"""Ways to divide cells. Each gives, for every child, its parent and its corners in the parent."""

import itertools
from dataclasses import dataclass

import basix
import basix.ufl
import numpy as np

from fe_opt.domain.whole_mesh import WholeMesh
from fe_opt.parallel import Array, Flags, Indices

# Each corner of a child is midway between two vertices. In this order, after J. Bey (1995),
# tetrahedra keep three shapes for ever.
_HALVES = {
    "triangle": "00 01 02, 01 11 12, 02 12 22, 12 02 01",
    "tetrahedron": "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33, "
    "01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23",
}
# Lengths are taken in a slightly skew metric, so that round-off never chooses between equal edges.
_SKEW = np.eye(3) + 1e-4 * np.sin(np.arange(1, 10).reshape(3, 3) ** 2)


@dataclass(frozen=True)
class Children:
    """`corners` has shape (children, vertices of `shape`, reference coordinates of the parent)."""

    shape: str
    parents: Indices
    corners: Array


def halved(whole: WholeMesh) -> Children:
    """Every cell as 2, 4 or 8."""
    corners = basix.geometry(basix.CellType[whole.shape])
    pattern = (corners[:, None] + corners) / 2
    if whole.shape in _HALVES:
        pairs = [
            [[*map(int, p)] for p in child.split()] for child in _HALVES[whole.shape].split(",")
        ]
        pattern = corners[pairs].mean(axis=2)
    return _tiled(whole.shape, np.arange(len(whole.cells)), pattern)


def bisected(whole: WholeMesh, marked: Flags, shifts: Array) -> Children:
    """Simplices, each cut across its longest edge until all edges of the marked ones are halved.

    This is Rivara's method. How a cell is cut depends on that cell alone, so all meshes from one
    root are nested. That does not hold for the refinement of DOLFINx. Sides that are one of the
    `shifts` apart are cut alike.
    """
    cell, points = basix.CellType[whole.shape], whole.points
    ends, skew = np.array(basix.topology(cell)[1]), _SKEW[: points.shape[1], : points.shape[1]]
    vertices, parents = whole.cells[:, : whole.dimension + 1], np.arange(len(whole.cells))
    corners = np.tile(basix.geometry(cell), (len(parents), 1, 1))
    wanted = np.unique(_edge_keys(vertices[marked][:, ends]))
    cut, middles = np.zeros(0, np.int64), np.zeros(0, np.int64)
    while True:
        edges = _edge_keys(vertices[:, ends])
        rows = np.flatnonzero(np.isin(edges, np.append(wanted, cut)).any(axis=1))
        if len(rows) == 0 and len(shifts):
            wanted = _facing(np.unique(edges), points, points[middles], shifts)
            rows = np.flatnonzero(np.isin(edges, wanted).any(axis=1))
        if len(rows) == 0:
            order = np.argsort(parents, kind="stable")
            return Children(whole.shape, parents[order], corners[order])
        spans = np.diff(points[vertices[rows][:, ends]], axis=2)[:, :, 0] @ skew
        longest = (spans**2).sum(axis=2).argmax(axis=1)
        new = np.setdiff1d(edges[rows, longest], cut)
        middles = np.append(middles, len(points) + np.arange(len(new)))
        points = np.concatenate([points, (points[new >> 32] + points[new & 0xFFFFFFFF]) / 2])
        order = np.argsort(cut := np.append(cut, new))
        cut, middles = cut[order], middles[order]

        middle, (a, b) = middles[np.searchsorted(cut, edges[rows, longest])], ends[longest].T
        halfway, twins = (
            (corners[rows, a] + corners[rows, b]) / 2,
            len(parents) + np.arange(len(rows)),
        )
        vertices, corners, parents = (
            np.concatenate([x, x[rows]]) for x in (vertices, corners, parents)
        )
        for child, end in ((rows, a), (twins, b)):
            vertices[child, end], corners[child, end] = middle, halfway


def _facing(edges: Indices, points: Array, vertices: Array, shifts: Array) -> Indices:
    """The edges whose middles are one of the shifts away from one of the vertices."""
    from scipy.spatial import KDTree  # slow to import

    images = (vertices[:, None] + np.concatenate([shifts, -shifts])).reshape(-1, points.shape[1])
    start, end = points[edges >> 32], points[edges & 0xFFFFFFFF]
    reach = 1e-3 * np.linalg.norm(end - start, axis=1)
    distance, _ = KDTree(images).query((start + end) / 2, distance_upper_bound=reach.max())
    return edges[distance < reach]


def _edge_keys(pairs: Indices) -> Indices:
    return pairs.min(axis=-1).astype(np.int64) << 32 | pairs.max(axis=-1)


def simplices(whole: WholeMesh) -> Children:
    """Quadrilaterals as 4 triangles each, or hexahedra as 24 tetrahedra: any neighbours fit."""
    cell = basix.CellType[whole.shape]
    cube, topology = basix.geometry(cell), basix.topology(cell)
    faces = itertools.product(topology[2], topology[1])
    pattern = [
        [*cube[edge], cube[face].mean(axis=0), cube.mean(axis=0)][: whole.dimension + 1]
        for face, edge in faces
        if set(edge) <= set(face)
    ]
    shape = "triangle" if whole.dimension == 2 else "tetrahedron"
    return _tiled(shape, np.arange(len(whole.cells)), np.array(pattern))


def _tiled(shape: str, parents: Indices, pattern: Array) -> Children:
    return Children(shape, np.repeat(parents, len(pattern)), np.tile(pattern, (len(parents), 1, 1)))
