"""The right half of the Messerschmitt-Bölkow-Blohm beam."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as meshing

import fe_opt as fo
from fe_opt.meshes._sizes import refined


def half_beam(
    cells: int = 8, *, length: int = 2, refine: int = 0, comm: MPI.Intracomm = MPI.COMM_WORLD
) -> fo.Domain:
    """(0, length) × (0, 1) in squares, `cells` · 2^`refine` of them from bottom to top. Collective.

    The facet tags are `symmetry` (x = 0), `load` (the first 0.25 of the top) and `support` (the
    last 0.25 of the bottom).
    """
    if length < 1:
        raise fo.ProblemError(f"The length of the beam must be positive, not {length}.")
    rows = refined(cells, refine, blocks=length)
    if rows % 4:
        raise fo.ProblemError(
            f"The load is 0.25 wide, so the beam must be a multiple of 4 cells high, not {rows}."
        )
    corners, squares = [(0, 0), (length, 1)], meshing.CellType.quadrilateral
    mesh = meshing.create_rectangle(comm, corners, (length * rows, rows), squares)

    mesh.topology.create_connectivity(1, 2)
    facets = meshing.exterior_facet_indices(mesh.topology)
    x, y, _ = meshing.compute_midpoints(mesh, 1, facets).T
    parts = {
        "symmetry": np.isclose(x, 0),
        "load": np.isclose(y, 1) & (x < 0.25),
        "support": np.isclose(y, 0) & (x > length - 0.25),
    }
    groups = {name: tag for tag, name in enumerate(parts, 1)}
    tags = np.select(list(parts.values()), list(groups.values())).astype(np.int32)
    return fo.Domain(mesh, facet_tags=meshing.meshtags(mesh, 1, facets, tags), facet_groups=groups)
