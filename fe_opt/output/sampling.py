"""A field cut into small straight simplices and gathered on rank 0, ready to draw."""

import itertools
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from dolfinx import mesh as meshing

from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, Indices, gather_large

# About how many pieces make a smooth picture, by their dimension.
_PIECES = {1: 1_000, 2: 20_000}
_FINEST_SUBDIVISION = 48
_DRAWABLE = ("point", "interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


@dataclass(frozen=True)
class Sample:
    """Points, segments or triangles with values at their corners. They share no corners.

    Attributes:
        points: Of shape (pieces, corners, coordinates).
        values: Of shape (pieces, corners, components).
        shape: The shape of the field's values.
        axes: The names of the coordinates.
    """

    points: Array
    values: Array
    shape: tuple[int, ...]
    axes: str

    @property
    def dimension(self) -> int:
        """The dimension of the pieces."""
        return self.points.shape[1] - 1


def sample_cells(function: Any) -> Sample | None:
    """Sample a `LagrangeCopy` on a mesh of up to two dimensions. Collective."""
    mesh = function.function_space.mesh
    cell_map = mesh.topology.index_map(mesh.topology.dim)
    pieces = _subdivide(mesh.basix_cell(), _divisions(mesh.topology.dim, cell_map.size_global))
    return _gather(function, _evaluate(function, np.arange(cell_map.size_local), *pieces))


def sample_surface(function: Any) -> Sample | None:
    """Sample a `LagrangeCopy` on the boundary of a solid. Collective."""
    mesh = function.function_space.mesh
    topology, cell_type = mesh.topology, mesh.basix_cell()
    require_drawable(cell_type)
    topology.create_connectivity(2, 3)
    topology.create_connectivity(3, 2)
    facets = meshing.exterior_facet_indices(topology)
    neighbours = topology.connectivity(2, 3)
    cells = neighbours.array[neighbours.offsets[facets]]
    sides = basix.topology(cell_type)[2]
    is_side = topology.connectivity(3, 2).array.reshape(-1, len(sides))[cells] == facets[:, None]

    # Surfaces are drawn one polygon at a time, so they get fewer pieces.
    divisions = _divisions(2, 2 * mesh.comm.allreduce(len(facets)))
    flat, triangles = _subdivide(basix.cell.subentity_types(cell_type)[2][0], divisions)
    parts = []
    for side, vertices in enumerate(sides):
        origin, *ends = basix.geometry(cell_type)[vertices[:3]]
        lattice = origin + flat @ (np.array(ends) - origin)
        parts.append(_evaluate(function, cells[is_side[:, side]], lattice, triangles))
    return _gather(function, np.concatenate(parts))


def sample_slice(function: Any, axis: int, position: float) -> Sample | None:
    """Sample a `LagrangeCopy` on the plane x[axis] = position of a solid. Collective."""
    mesh = function.function_space.mesh
    owned = mesh.topology.index_map(3).size_local
    heights = mesh.geometry.x[mesh.geometry.dofmaps[0][:owned], axis]
    reach = 0.6 * np.ptp(heights, axis=1)  # curved cells bulge beyond their nodes
    cells = np.flatnonzero(np.abs((heights.min(1) + heights.max(1)) / 2 - position) <= reach)
    divisions = min(_divisions(2, 2 * mesh.comm.allreduce(len(cells))), 8)
    tetrahedra = _evaluate(function, cells, *_subdivide(mesh.basix_cell(), divisions))
    return _gather(function, _cut(tetrahedra, axis, position))


def in_cells(mesh: Any, cells: Indices, lattice: Array) -> Array:
    """Where points of the reference cell lie in some cells: (cells, points, coordinates)."""
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], : mesh.geometry.dim]
    if mesh.topology.dim == 0:
        return nodes
    mapping = mesh.ufl_domain().ufl_coordinate_element().basix_element
    return mapping.tabulate(0, lattice)[0, :, :, 0] @ nodes


def spanned_axes(points: Array) -> list[int]:
    """The coordinates to show: what lies in a plane of two axes is clearer in that plane."""
    kept = list(range(points.shape[2]))
    if len(kept) == 3 and len(points):
        extent = np.ptp(points, axis=(0, 1))
        if extent.min() <= 1e-9 * extent.max():
            kept.remove(int(extent.argmin()))
    return kept


def require_drawable(cell_type: Any) -> None:
    """Refuse prisms and pyramids."""
    if cell_type.name not in _DRAWABLE:
        raise ProblemError(f"Cells of type {cell_type.name} cannot be drawn.")


def _divisions(dimension: int, count: int) -> int:
    if dimension == 0:
        return 1
    wanted = (_PIECES[dimension] / max(count, 1)) ** (1 / dimension)
    return int(np.clip(round(wanted), 1, _FINEST_SUBDIVISION))


def _subdivide(cell_type: Any, divisions: int) -> tuple[Array, Indices]:
    """A lattice in the reference cell and the simplices that join it (Kuhn's triangulation)."""
    require_drawable(cell_type)
    dimension = len(basix.topology(cell_type)) - 1
    if dimension == 0:
        return np.zeros((1, 0)), np.zeros((1, 1), dtype=int)
    origins = np.indices((divisions,) * dimension).reshape(dimension, -1).T
    steps = np.eye(dimension, dtype=int)
    paths = np.array([[0 * steps[0], *order] for order in itertools.permutations(steps)])
    corners = (origins[:, None, None] + paths.cumsum(axis=1)).reshape(-1, dimension + 1, dimension)
    if len(basix.geometry(cell_type)) == dimension + 1:
        # The part of the cube with x ≥ y ≥ z is a simplex; differences map it to the reference.
        corners = -np.diff(corners, axis=2, append=0)
        corners = corners[(corners >= 0).all(axis=(1, 2))]
    lattice, simplices = np.unique(corners.reshape(-1, dimension), axis=0, return_inverse=True)
    return lattice / divisions, simplices.reshape(-1, dimension + 1)


def _evaluate(function: Any, cells: Indices, lattice: Array, simplices: Indices) -> Array:
    """Coordinates followed by values, for each corner of each simplex in each cell."""
    space = function.function_space
    dofs = function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[cells]]
    if space.mesh.topology.dim > 0:
        dofs = space.element.basix_element.tabulate(0, lattice)[0, :, :, 0] @ dofs
    data = np.concatenate([in_cells(space.mesh, cells, lattice), dofs], axis=2)
    return data[:, simplices].reshape(-1, simplices.shape[1], data.shape[2])


def _cut(tetrahedra: Array, axis: int, position: float) -> Array:
    """The triangles in which a plane meets tetrahedra, with their data interpolated."""
    heights = tetrahedra[:, :, axis]
    # Round-off must not scatter the corners in the plane to both sides: facets would count twice.
    heights[np.abs(heights - position) <= 1e-13 * np.abs(heights).max(initial=0.0)] = position
    order = np.argsort(heights, axis=1)
    tetrahedra = np.take_along_axis(tetrahedra, order[:, :, None], axis=1)
    corners_below = (tetrahedra[:, :, axis] < position).sum(axis=1)
    triangles = []
    for below, edges in (
        (1, [(0, 1), (0, 2), (0, 3)]),
        (2, [(0, 2), (0, 3), (1, 3)]),
        (2, [(0, 2), (1, 3), (1, 2)]),
        (3, [(0, 3), (1, 3), (2, 3)]),
    ):
        low, high = (tetrahedra[corners_below == below][:, ends] for ends in np.transpose(edges))
        fraction = (position - low[:, :, axis]) / (high - low)[:, :, axis]
        triangles.append(low + fraction[:, :, None] * (high - low))
    return np.concatenate(triangles)


def _gather(function: Any, data: Array) -> Sample | None:
    mesh = function.function_space.mesh
    parts = gather_large(mesh.comm, data)
    if parts is None:
        return None
    data = np.concatenate(parts)
    kept = spanned_axes(data[:, :, : mesh.geometry.dim])
    axes = "".join("xyz"[axis] for axis in kept)
    return Sample(data[:, :, kept], data[:, :, mesh.geometry.dim :], function.ufl_shape, axes)
