"""A distributed mesh in the order in which it was first given, in slices or on one rank."""

from dataclasses import replace

import numpy as np

from fe_opt.domain.domain import Domain, tag_tables
from fe_opt.domain.entities import cell_facets, everywhere
from fe_opt.domain.markers import UNMARKED
from fe_opt.domain.slices import SortedKeys
from fe_opt.domain.whole_mesh import WholeMesh
from fe_opt.errors import ProblemError
from fe_opt.parallel import gather_large


def gather(domain: Domain) -> WholeMesh | None:
    """The opposite of `distribute`. It does not depend on the partition. Collective."""
    mine = to_slices(domain)
    parts = gather_large(domain.mesh.comm, (mine.points, mine.cells, mine.markers))
    if parts is None:
        return None
    points, cells, markers = map(np.concatenate, zip(*parts, strict=True))
    return replace(mine, points=points, cells=cells, markers=markers)


def to_slices(domain: Domain) -> WholeMesh:
    """This rank's slice of what `gather` gives. Collective."""
    mesh = domain.mesh
    geometry, degree = mesh.geometry, mesh.geometry.cmaps[0].degree
    if degree > 2:
        raise ProblemError(f"This needs a geometry of degree 1 or 2, and the mesh has {degree}.")
    cells = everywhere(mesh, mesh.topology.dim, ghosts=False)
    used, nodes = np.unique(geometry.dofmaps[0][cells], return_inverse=True)
    cell_tags, facet_tags = tag_tables(domain)
    markers = np.column_stack(
        [cell_tags.dense()[cells], facet_tags.dense()[cell_facets(mesh)[cells]]]
    )
    markers[markers == np.iinfo(np.int32).max] = UNMARKED
    by_node = SortedKeys(mesh.comm, geometry.input_global_indices[used])
    by_cell = SortedKeys(mesh.comm, mesh.topology.original_cell_index[cells])
    return WholeMesh(
        mesh.topology.cell_name(),
        degree,
        by_node.arrange(geometry.x[used, : geometry.dim]),
        by_cell.arrange(by_node.numbers[nodes]),
        by_cell.arrange(markers),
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
