"""Winding all cells of a surface the same way.

H(div) elements take the direction of a flux from the winding. In the plane the sign of the Jacobian
makes up for it; on a surface in space there is no such sign. It is done only on request, since
it changes what the dofs of stored fields mean.
"""

from dataclasses import replace

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import la
from dolfinx.mesh import Mesh

from fe_opt.domain.entities import cell_facets, everywhere
from fe_opt.domain.submesh import parent_link
from fe_opt.domain.whole_mesh import WholeMesh
from fe_opt.parallel import Indices, anywhere

# The ends of each edge, anticlockwise; and the edges of the mirror image in the line x = y.
_EDGES = {"triangle": [[1, 2], [2, 0], [0, 1]], "quadrilateral": [[0, 1], [2, 0], [1, 3], [3, 2]]}
_MIRRORED_EDGES = {"triangle": [0, 2, 1], "quadrilateral": [1, 0, 3, 2]}


def is_surface(whole: WholeMesh) -> bool:
    """Whether the cells are triangles or quadrilaterals in space."""
    return whole.shape in _EDGES and whole.points.shape[1] == 3


def mark_oriented(domain: ufl.Mesh) -> None:
    """Note that a mesh was made from the result of `oriented`."""
    domain.fe_opt_oriented = True


def was_oriented(domain: ufl.Mesh) -> bool:
    """Whether a mesh has that mark, or is a submesh of one that has."""
    if link := parent_link(domain):
        return was_oriented(link.parent.ufl_domain())
    return hasattr(domain, "fe_opt_oriented")


def oriented(whole: WholeMesh) -> WholeMesh:
    """Each piece of a surface wound as most of its cells are, unless it is one-sided."""
    turned = _to_turn(whole.cells[:, _EDGES[whole.shape]].astype(np.int64))
    nodes = basix.ufl.element("Lagrange", whole.shape, whole.degree).basix_element.points
    mirrored = np.abs(nodes[:, None] - nodes[:, ::-1]).sum(axis=2).argmin(axis=1)
    cells, markers = whole.cells.copy(), whole.markers.copy()
    cells[turned] = cells[turned][:, mirrored]
    markers[turned, 1:] = markers[turned, 1:][:, _MIRRORED_EDGES[whole.shape]]
    return replace(whole, cells=cells, markers=markers)


def _to_turn(ends: Indices) -> Indices:
    """Each cell has two sides. Those that go on into each other make up the sides of a piece."""
    from scipy.sparse import coo_array, csgraph

    count, width = ends.shape[:2]
    keys = (ends.min(axis=2) * (ends.max(initial=0) + 1) + ends.max(axis=2)).ravel()
    order, ascends = np.argsort(keys), (ends[..., 0] < ends[..., 1]).ravel()
    is_shared = keys[order[1:]] == keys[order[:-1]]
    one, other = order[:-1][is_shared], order[1:][is_shared]
    # Neighbours that are wound alike run along their edge in opposite directions.
    clash = ascends[one] == ascends[other]
    one, other = one // width, other // width
    links = np.append(one, one + count), np.append(other + count * clash, other + count * ~clash)
    graph = coo_array((np.ones(2 * len(one)), links), shape=(2 * count, 2 * count))
    front, back = csgraph.connected_components(graph, directed=False)[1].reshape(2, count)
    votes = np.bincount(front, minlength=2 * count)
    return np.flatnonzero(
        (votes[front] < votes[back]) | (votes[front] == votes[back]) & (front > back)
    )


def is_wound_alike(mesh: Mesh) -> bool:
    """Whether neighbours agree on the upper side, if the mesh is a surface in space. Collective."""
    if mesh.topology.dim != 2 or mesh.geometry.dim < 3:
        return True
    topology, cells = mesh.topology, everywhere(mesh, 2, ghosts=False)
    edges = cell_facets(mesh)[cells]
    vertices = topology.connectivity(2, 0).array
    vertices = topology.index_map(0).local_to_global(vertices).reshape(-1, edges.shape[1])[cells]
    ends = vertices[:, _EDGES[topology.cell_name()]]
    ways = la.vector(topology.index_map(1), 2)
    ways.array[:] = np.bincount(
        (2 * edges + (ends[..., 0] < ends[..., 1])).ravel(), minlength=len(ways.array)
    )
    ways.scatter_reverse(la.InsertMode.add)
    return not anywhere(mesh.comm, (ways.array > 1).any())
