"""Bars along x with the unit square as their section. Each function is collective."""

import math
from collections.abc import Callable, Mapping

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as meshing
from numpy.typing import NDArray

import fe_opt as fo
from fe_opt.domain.limits import require_room

#: Whether cells or facets belong to a part, from the x and y of their midpoints.
type _Marker = Callable[[NDArray[np.float64], NDArray[np.float64]], NDArray[np.bool_]]


def cantilever(cells: int, *, refine: int = 0) -> fo.Domain:
    """(0, 2) × (0, 1)² in cubes, `cells` · 2^`refine` of them across.

    The facet tags are `clamp` (x = 0) and `load` (x = 2, y < 0.25).
    """
    across = cells_across(cells, refine)
    if across % 4:
        raise fo.ProblemError(
            f"The load is 0.25 high, so the beam must be a multiple of 4 cells high, not {across}."
        )
    facets: dict[str, _Marker] = {
        "clamp": lambda x, _: np.isclose(x, 0),
        "load": lambda x, y: np.isclose(x, 2) & (y < 0.25),
    }
    return _bar(2, across, meshing.CellType.hexahedron, facets, {"beam": lambda x, _: x > 0})


def duct(cells: int, *, refine: int = 0) -> fo.Domain:
    """(0, 3) × (0, 1)² in cubes of six tetrahedra, `cells` · 2^`refine` of them across.

    The cell tags of its thirds are `upstream`, `middle` and `downstream`. The facet tags are
    `inlet` (x = 0), `outlet` and `walls`.
    """
    across = cells_across(cells, refine)
    if across < 2:
        raise fo.ProblemError("A duct of one cell across has no vertex inside. Take at least 2.")
    facets: dict[str, _Marker] = {
        "inlet": lambda x, _: np.isclose(x, 0),
        "outlet": lambda x, _: np.isclose(x, 3),
        "walls": lambda x, _: ~np.isclose(x, 0) & ~np.isclose(x, 3),
    }
    regions: dict[str, _Marker] = {
        "upstream": lambda x, _: x < 1,
        "middle": lambda x, _: (x > 1) & (x < 2),
        "downstream": lambda x, _: x > 2,
    }
    return _bar(3, across, meshing.CellType.tetrahedron, facets, regions)


def cells_across(cells: int, refine: int) -> int:
    """`cells` · 2^`refine`."""
    if cells < 1 or math.log2(cells) + refine < 0:
        raise fo.ProblemError(f"{cells} cells a side with refine = {refine} leave no cell.")
    require_room(8.0 ** min(math.log2(cells) + refine, 99), MPI.COMM_WORLD.size)
    return round(cells * 2.0**refine)


def _bar(
    length: int,
    across: int,
    cell: meshing.CellType,
    facets: Mapping[str, _Marker],
    regions: Mapping[str, _Marker],
) -> fo.Domain:
    comm, counts = MPI.COMM_WORLD, (length * across, across, across)
    require_room(math.prod(counts) * (6 if cell == meshing.CellType.tetrahedron else 1), comm.size)
    mesh = meshing.create_box(comm, [np.zeros(3), np.array([length, 1.0, 1.0])], counts, cell)
    mesh.topology.create_connectivity(2, 3)
    index_map = mesh.topology.index_map(3)
    cells = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)

    def tags(dim: int, among: NDArray[np.int32], parts: Mapping[str, _Marker]) -> meshing.MeshTags:
        x, y, _ = meshing.compute_midpoints(mesh, dim, among).T
        values = np.select([inside(x, y) for inside in parts.values()], range(1, len(parts) + 1))
        return meshing.meshtags(mesh, dim, among[values > 0], values[values > 0].astype(np.int32))

    return fo.Domain(
        mesh,
        tags(3, cells, regions),
        tags(2, meshing.exterior_facet_indices(mesh.topology), facets),
        cell_groups={name: tag for tag, name in enumerate(regions, 1)},
        facet_groups={name: tag for tag, name in enumerate(facets, 1)},
    )
