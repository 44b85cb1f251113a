"""A distributed mesh back on one rank, in the order in which it was first given."""

import numpy as np

from fe_opt.domain.domain import Domain, tag_tables
from fe_opt.domain.entities import cell_facets, everywhere
from fe_opt.domain.markers import UNMARKED
from fe_opt.domain.whole_mesh import WholeMesh
from fe_opt.errors import ProblemError
from fe_opt.parallel import gather_large


def gather(domain: Domain) -> WholeMesh | None:
    """The opposite of `distribute`. It does not depend on the partition. Collective."""
    mesh = domain.mesh
    geometry, degree = mesh.geometry, mesh.geometry.cmaps[0].degree
    if degree > 2:
        raise ProblemError(f"This needs a geometry of degree 1 or 2, and the mesh has {degree}.")
    cells = everywhere(mesh, mesh.topology.dim, ghosts=False)
    nodes, used = geometry.dofmaps[0][cells], np.unique(geometry.dofmaps[0][cells])
    cell_tags, facet_tags = tag_tables(domain)
    markers = np.column_stack(
        [cell_tags.dense()[cells], facet_tags.dense()[cell_facets(mesh)[cells]]]
    )
    markers[markers == np.iinfo(np.int32).max] = UNMARKED
    ids, numbers = geometry.input_global_indices, mesh.topology.original_cell_index[cells]
    parts = gather_large(mesh.comm, (numbers, ids[nodes], markers, ids[used], geometry.x[used]))
    if parts is None:
        return None
    numbers, listed, markers, ids, x = map(np.concatenate, zip(*parts, strict=True))
    order, (ids, rows) = np.argsort(numbers), np.unique(ids, return_index=True)
    return WholeMesh(
        mesh.topology.cell_name(),
        degree,
        np.ascontiguousarray(x[rows, : geometry.dim]),
        np.searchsorted(ids, listed[order]),
        markers[order],
        cell_tags.groups,
        facet_tags.groups,
    )


def gather_cell_values(domain: Domain, values: np.ndarray) -> np.ndarray | None:
    """One value for each owned cell, on rank 0 and in the order of `gather`. Collective."""
    parts = gather_large(
        domain.mesh.comm, (domain.mesh.topology.original_cell_index[: len(values)], values)
    )
    if parts is None:
        return None
    numbers, joined = map(np.concatenate, zip(*parts, strict=True))
    return joined[np.argsort(numbers)]
