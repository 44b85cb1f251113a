"""Intervals, squares and cubes, with named sides."""

import math
from typing import Literal

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as meshing

import fe_opt as fo
from fe_opt.domain.limits import require_room

#: The lower and upper sides in x, y and z, which have the tags 1 to 6.
SIDES = ("left", "right", "bottom", "top", "back", "front")

_CELL_TYPES = {"simplex": ("triangle", "tetrahedron"), "cube": ("quadrilateral", "hexahedron")}


def unit_box(
    dimension: int,
    cells: int,
    *,
    refine: int = 0,
    length: float = 1.0,
    start: float = 0.0,
    cell: Literal["simplex", "cube"] = "cube",
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> fo.Domain:
    """A box from `start` on each axis, with `cells` · 2^`refine` cells a side. Collective."""
    if dimension not in (1, 2, 3):
        raise fo.ProblemError(f"The dimension must be 1, 2 or 3, not {dimension}.")
    if cell not in _CELL_TYPES:
        raise fo.ProblemError(f"The cell must be 'simplex' or 'cube', not {cell!r}.")
    if not 0 < length < np.inf:
        raise fo.ProblemError(f"The length must be positive and finite, not {length}.")
    if cells < 1 or np.log2(cells) + refine < 0:
        raise fo.ProblemError(f"{cells} cells a side with refine = {refine} leave no cell.")
    boxes = 2.0 ** (dimension * min(np.log2(cells) + refine, 99))
    require_room(boxes * (math.factorial(dimension) if cell == "simplex" else 1), comm.size)

    counts = [round(cells * 2.0**refine)] * dimension
    if dimension == 1:
        mesh = meshing.create_unit_interval(comm, *counts)
    else:
        create = meshing.create_unit_square if dimension == 2 else meshing.create_unit_cube
        mesh = create(comm, *counts, meshing.CellType[_CELL_TYPES[cell][dimension - 2]])

    mesh.topology.create_connectivity(dimension - 1, dimension)
    facets = meshing.exterior_facet_indices(mesh.topology)
    offsets = meshing.compute_midpoints(mesh, dimension - 1, facets)[:, :dimension] - 0.5
    axes = np.abs(offsets).argmax(axis=1)
    sides = 1 + 2 * axes + (offsets[np.arange(len(facets)), axes] > 0)
    mesh.geometry.x[:, :dimension] = start + length * mesh.geometry.x[:, :dimension]
    return fo.Domain(
        mesh,
        facet_tags=meshing.meshtags(mesh, dimension - 1, facets, sides.astype(np.int32)),
        facet_groups={name: tag for tag, name in enumerate(SIDES[: 2 * dimension], 1)},
    )
