"""The nearest place on a mesh, for points outside it."""

import itertools
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh

from fe_opt.domain.entities import everywhere, exterior_facet_sides
from fe_opt.domain.location import locate, preference
from fe_opt.domain.reference_cell import cell_nodes, push_forward
from fe_opt.domain.submesh import parent_link
from fe_opt.parallel import Array, Indices, largest

# How far off a point may lie, relative to the size of the nearest face: beside a flat boundary,
# and at most. A circle lies 0.13 sides off its hexagon.
_IF_FLAT, _AT_MOST = 0.01, 0.2
_STEEPEST = 0.9  # The sine of a turn that is still no corner: a little more than a hexagon's.
_ROUND_OFF = 1e-10
_STEPS = 12


def onto(mesh: Mesh, points: Array) -> Array:
    """Each rank's points, with those just off the mesh moved to the nearest place. Collective.

    Straight cells miss a curved shape by less than their neighbours bend away, so that is how far
    off a point may be. A submesh of cells is no larger for it: only its parent's boundary counts.
    """
    link = parent_link(mesh.ufl_domain())
    if link and link.parent.topology.dim == mesh.topology.dim:
        return onto(link.parent, points)
    is_lost = ~locate(mesh, points).found
    lost = mesh.comm.allgather(points[is_lost])
    everyones, skin = np.concatenate(lost), _Skin(mesh)
    places, sizes = skin.nearest(everyones, _AT_MOST * largest(mesh.comm, skin.sizes))
    offsets = everyones - places
    distances = np.linalg.norm(offsets, axis=1)
    allowed = np.clip(skin.bend(places, offsets, sizes), _IF_FLAT * sizes, _AT_MOST * sizes)
    moved = np.where((distances <= allowed)[:, None], places, everyones)
    points = points.copy()
    points[is_lost] = np.split(moved, np.cumsum([*map(len, lost)]))[mesh.comm.rank]
    return points


def distance_from(mesh: Mesh, point: Array) -> float:
    """For a point outside the mesh, given alike on all ranks. Collective."""
    return float(np.linalg.norm(_Skin(mesh).nearest(point[None], np.inf)[0] - point))


class _Skin:
    """The faces of a mesh: the facets on its boundary, or the cells of a surface or a curve.

    Every method is collective, and takes the same points on all ranks.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, self._dim = mesh, min(mesh.topology.dim, mesh.geometry.dim - 1)
        if self._dim == mesh.topology.dim:
            self._cells = everywhere(mesh, self._dim, ghosts=False)
            self._faces = np.zeros_like(self._cells)
        else:
            mesh.topology.create_entities(self._dim)
            self._cells, self._faces = exterior_facet_sides(mesh, everywhere(mesh, self._dim)).T
        element = mesh.ufl_domain().ufl_coordinate_element().sub_elements[0]
        on_faces = np.array(element.entity_closure_dofs[self._dim])[self._faces]
        self._nodes = np.take_along_axis(cell_nodes(mesh, self._cells), on_faces[..., None], 1)
        self._centres = self._nodes.mean(axis=1)
        self.sizes = 2 * np.linalg.norm(self._nodes - self._centres[:, None], axis=2).max(axis=1)
        self._node_tree = _tree(self._nodes.reshape(-1, mesh.geometry.dim))

    def nearest(self, points: Array, limit: float) -> tuple[Array, Array]:
        """The nearest places, and the sizes of their faces. Beyond `limit`, a size may be zero."""
        reach = self._node_tree.query(points)[0]
        self._mesh.comm.Allreduce(MPI.IN_PLACE, reach, MPI.MIN)
        owners, faces = self._candidates(points, np.minimum((1 + _ROUND_OFF) * reach, limit))
        own = _nearest_of(points, owners, self._projected(faces, points[owners]), self.sizes[faces])
        gathered = map(np.concatenate, zip(*self._mesh.comm.allgather(own), strict=True))
        owners, found, their_sizes = _nearest_of(points, *gathered)
        places, sizes = points.copy(), np.zeros(len(points))
        order = np.lexsort((-preference(found), owners))
        best = order[np.unique(owners[order], return_index=True)[1]]
        places[owners[best]] = found[best]
        np.maximum.at(sizes, owners, their_sizes)
        return places, sizes

    def bend(self, places: Array, normals: Array, sizes: Array) -> Array:
        """How far the faces around each place rise along its normal, unless round a corner."""
        owners, nodes = _within(self._node_tree, places, 1.1 * sizes)
        faces, lengths = nodes // self._nodes.shape[1], np.linalg.norm(normals, axis=1)
        units = (normals / np.where(lengths > 0, lengths, 1.0)[:, None])[owners]
        around = self._nodes[faces] - self._centres[faces, None]
        tangents = np.linalg.svd(around, full_matrices=False)[2][:, : self._dim]
        is_smooth = np.linalg.norm(np.einsum("ptg,pg->pt", tangents, units), axis=1) < _STEEPEST
        heights, bends = (
            np.ptp(np.einsum("png,pg->pn", around, units), axis=1),
            np.zeros(len(places)),
        )
        np.maximum.at(bends, owners, heights * is_smooth)
        self._mesh.comm.Allreduce(MPI.IN_PLACE, bends, MPI.MAX)
        return bends

    def _candidates(self, points: Array, reach: Array) -> tuple[Indices, Indices]:
        """Pairs of a point and a face. Small faces are sought apart, as a mesh may be graded."""
        pairs, classes = [np.zeros((2, 0), dtype=int)], np.frexp(self.sizes)[1]
        for each in np.unique(classes):
            members = np.flatnonzero(classes == each)
            radius = 0.6 * self.sizes[members].max()  # A curved face bulges beyond its nodes.
            owners, faces = _within(_tree(self._centres[members]), points, reach + radius)
            pairs.append(np.array([owners, members[faces]]))
        owners, faces = np.concatenate(pairs, axis=1)
        return owners, faces

    def _projected(self, faces: Indices, points: Array) -> Array:
        """The nearest place in each face: it lies within the face, an edge or a vertex."""
        cell, places = self._mesh.basix_cell(), np.full(points.shape, np.inf)
        parts = basix.cell.sub_entity_connectivity(cell)[self._dim]
        for dim in range(self._dim + 1):
            for number, vertices in enumerate(basix.topology(cell)[dim]):
                rows = np.flatnonzero(
                    np.array([number in p[dim] for p in parts])[self._faces[faces]]
                )
                corners, aims = basix.geometry(cell)[vertices], points[rows]
                found = _within_part(self._mesh, self._cells[faces[rows]], corners, dim, aims)
                new, old = (np.linalg.norm(each - aims, axis=1) for each in (found, places[rows]))
                places[rows[new < old]] = found[new < old]
        return places


def _within_part(mesh: Mesh, cells: Indices, corners: Array, dim: int, points: Array) -> Array:
    """A place in the part with these reference corners: the nearest, if that is inside the part."""
    edges, shares = corners[1 : dim + 1] - corners[0], np.full((len(cells), dim), 1 / 3)
    is_affine = mesh.ufl_domain().is_piecewise_linear_simplex_domain()
    for _ in range((1 if is_affine else _STEPS) if dim else 0):
        reference = corners[0] + shares @ edges
        slopes = [push_forward(mesh, cells, reference, (a,)) for a in range(mesh.topology.dim)]
        tangents = edges @ np.stack(slopes, axis=1)
        defects = (points - push_forward(mesh, cells, reference))[..., None]
        steps = np.linalg.solve(tangents @ tangents.mT, tangents @ defects)[..., 0]
        shares = np.clip(shares + steps, 0, 1)
        if len(corners) == dim + 1:
            shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1)
    return push_forward(mesh, cells, corners[0] + shares @ edges)


def _nearest_of(
    points: Array, owners: Indices, places: Array, sizes: Array
) -> tuple[Indices, Array, Array]:
    """Those of some places that are nearest to their points, up to round-off."""
    distances, least = np.linalg.norm(places - points[owners], axis=1), np.full(len(points), np.inf)
    np.minimum.at(least, owners, distances)
    kept = distances <= least[owners] + _ROUND_OFF * sizes
    return owners[kept], places[kept], sizes[kept]


def _tree(points: Array) -> Any:
    import scipy.spatial

    return scipy.spatial.KDTree(points)


def _within(tree: Any, centres: Array, radii: Array) -> tuple[Indices, Indices]:
    """Pairs of a ball and a member of the tree in it."""
    members = tree.query_ball_point(centres, radii)
    counts = np.fromiter(map(len, members), int)
    return np.repeat(np.arange(len(centres)), counts), np.fromiter(itertools.chain(*members), int)
