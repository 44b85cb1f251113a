"""Distributing a mesh that rank 0 holds, or the ranks in slices, with ghost cells and tags."""

from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import dolfinx.mesh
import numpy as np
import ufl
from dolfinx.mesh import GhostMode, Mesh, MeshTags

from fe_opt.domain.domain import Domain
from fe_opt.domain.entities import connect_facets, count
from fe_opt.domain.markers import UNMARKED
from fe_opt.domain.orientation import is_surface, mark_oriented, oriented
from fe_opt.domain.slices import fetch
from fe_opt.domain.whole_mesh import WholeMesh
from fe_opt.parallel import Indices, anywhere


def distribute(whole: WholeMesh | None, comm: MPI.Comm, *, orient: bool = False) -> Domain:
    """The domain of a mesh given on rank 0, and as None elsewhere. Collective."""
    outline = comm.bcast(whole and _without_rows(whole))
    mine: WholeMesh = whole or outline
    if orient and whole and is_surface(whole):
        mine = oriented(whole)
    return from_slices(mine, comm, is_oriented=orient)


def from_slices(mine: WholeMesh, comm: MPI.Comm, *, is_oriented: bool) -> Domain:
    """The domain of a mesh of which each rank gives a slice. Collective."""
    element = basix.ufl.element(
        "Lagrange", mine.shape, mine.degree, shape=(mine.points.shape[1],), dtype=np.float64
    )
    partitioner = dolfinx.mesh.create_cell_partitioner(GhostMode.shared_facet, 2)
    mesh = dolfinx.mesh.create_mesh(comm, mine.cells, ufl.Mesh(element), mine.points, partitioner)
    if is_oriented and is_surface(mine):
        mark_oriented(mesh.ufl_domain())

    markers = fetch(comm, mine.markers, np.asarray(mesh.topology.original_cell_index))
    dim = mesh.topology.dim
    connect_facets(mesh)
    facet_values = np.full(count(mesh, dim - 1), UNMARKED, dtype=np.int32)
    facet_values[mesh.topology.connectivity(dim, dim - 1).array] = markers[:, 1:].ravel()
    return Domain(
        mesh,
        _tags(mesh, dim, markers[:, 0], "cell_tags"),
        _tags(mesh, dim - 1, facet_values, "facet_tags"),
        cell_groups=mine.cell_groups,
        facet_groups=mine.facet_groups,
    )


def _without_rows(whole: WholeMesh) -> WholeMesh:
    return replace(whole, points=whole.points[:0], cells=whole.cells[:0], markers=whole.markers[:0])


def _tags(mesh: Mesh, dim: int, values: Indices, name: str) -> MeshTags | None:
    marked = np.flatnonzero(values != UNMARKED).astype(np.int32)
    if not anywhere(mesh.comm, len(marked)):
        return None
    tags = dolfinx.mesh.meshtags(mesh, dim, marked, values[marked])
    tags.name = name
    return tags
