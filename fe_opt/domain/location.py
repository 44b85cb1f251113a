"""Finding the cells that hold given points, on whichever rank they are."""

from dataclasses import dataclass

import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh

from fe_opt.domain.entities import everywhere
from fe_opt.domain.reference_cell import cell_midpoints, cell_nodes, pull_back
from fe_opt.parallel import Array, Flags, Indices

# Relative to a cell's size. It admits coordinates that were stored with eight digits or so.
_TOLERANCE = 1e-6
_ROUND_OFF = 1e-10
# A point between cells goes to the cell that lies farthest this way, whatever the partition.
_PREFERRED_DIRECTION = np.array([1.0, 2.0**-0.5 / np.e, np.pi**-2])


@dataclass(frozen=True)
class Location:
    """Where points lie in a mesh. The ranks' points are numbered one after the other.

    `numbers`, `cells`, `reference` and `distance` describe the points that lie in this rank's
    cells; `found` describes those that this rank asked for.
    """

    numbers: Indices
    cells: Indices
    reference: Array
    distance: Array
    found: Flags


def locate(mesh: Mesh, points: Array, probes: Array | None = None) -> Location:
    """Locate each rank's `points`. Collective.

    With `probes`, one for each point, the cell is the one that holds the probe. This picks the
    side for a point on a cell's border.
    """
    comm = mesh.comm
    probes = points if probes is None else probes
    cells = everywhere(mesh, mesh.topology.dim, ghosts=False)
    nodes = cell_nodes(mesh, cells)
    # Curved cells bulge beyond the box around their nodes.
    bulge = _TOLERANCE if mesh.geometry.cmaps[0].degree == 1 else 0.25
    padding = bulge * np.ptp(nodes, axis=1).max(initial=0.0)
    box = nodes.min(axis=(0, 1), initial=np.inf), nodes.max(axis=(0, 1), initial=-np.inf)
    sent = [
        np.flatnonzero(((probes >= low) & (probes <= high)).all(axis=1))
        for low, high in comm.allgather((box[0] - padding, box[1] + padding))
    ]
    first = comm.scan(len(points)) - len(points)
    received = comm.alltoall([(first + each, points[each], probes[each]) for each in sent])
    numbers, guests, guest_probes = (np.concatenate(part) for part in zip(*received, strict=True))
    hosts, scores = _best_local_cells(mesh, cells, guest_probes, padding)

    bids = comm.alltoall(np.split(scores, np.cumsum([len(each[0]) for each in received])[:-1]))
    winners = _best(np.concatenate(sent), np.concatenate(bids))
    won = np.zeros(sum(map(len, sent)), dtype=bool)
    won[winners] = True
    found = np.zeros(len(points), dtype=bool)
    found[np.concatenate(sent)[winners]] = True
    kept = np.concatenate(comm.alltoall(np.split(won, np.cumsum(list(map(len, sent)))[:-1])))
    return Location(numbers[kept], hosts[kept], *pull_back(mesh, hosts[kept], guests[kept]), found)


def locate_vertices(mesh: Mesh, is_wanted: Flags) -> tuple[Indices, Indices]:
    """An owned cell and its corner for each wanted vertex, on just one rank. Collective.

    The cell is the one that `locate` gives. All ranks that have a vertex must agree on its flag.
    """
    comm = mesh.comm
    vertices = cell_vertices(mesh)[everywhere(mesh, mesh.topology.dim, ghosts=False)]
    cells, corners = np.nonzero(is_wanted[vertices])
    numbers = mesh.topology.index_map(0).local_to_global(vertices[cells, corners])
    scores = np.column_stack([np.zeros(len(cells)), -preference(cell_midpoints(mesh, cells))])
    own = _best(numbers, scores)
    sent = [own[numbers[own] % comm.size == rank] for rank in range(comm.size)]
    bids = comm.alltoall([(numbers[each], scores[each]) for each in sent])
    ends = np.cumsum([len(each) for each, _ in bids])
    won = np.zeros(ends[-1], dtype=bool)
    won[_best(*(np.concatenate(part) for part in zip(*bids, strict=True)))] = True
    kept = np.concatenate(sent)[np.concatenate(comm.alltoall(np.split(won, ends[:-1])))]
    return cells[kept], corners[kept]


def cell_vertices(mesh: Mesh) -> Indices:
    """A row for each cell, ghosts included."""
    array = mesh.topology.connectivity(mesh.topology.dim, 0).array
    return array.reshape(-1, mesh.ufl_cell().num_vertices)


def preference(places: Array) -> Array:
    """Among equally good places, the one for which this is greatest is taken."""
    return places @ _PREFERRED_DIRECTION[: places.shape[1]]


def _best_local_cells(
    mesh: Mesh, cells: Indices, points: Array, padding: float
) -> tuple[Indices, Array]:
    """A cell for each point, with a score (distance, preference) of which less is better."""
    hosts = np.zeros(len(points), dtype=np.int32)
    scores = np.full((len(points), 2), np.inf)
    tree = geometry.bb_tree(mesh, mesh.topology.dim, padding=padding, entities=cells)
    if len(points) == 0:
        return hosts, scores
    padded = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    collisions = geometry.compute_collisions_points(tree, padded)
    candidates = collisions.array
    owners = np.repeat(np.arange(len(points)), np.diff(collisions.offsets))
    _, distance = pull_back(mesh, candidates, points[owners])
    preferred = preference(cell_midpoints(mesh, candidates))
    all_scores = np.column_stack([np.maximum(distance, _ROUND_OFF), -preferred])
    best = _best(owners, all_scores)
    hosts[owners[best]], scores[owners[best]] = candidates[best], all_scores[best]
    return hosts, scores


def _best(owners: Indices, scores: Array) -> Indices:
    """For each owner that has an acceptable score, the position of its best."""
    acceptable = np.flatnonzero(scores[:, 0] <= _TOLERANCE)
    ranked = acceptable[np.lexsort((*scores[acceptable].T[::-1], owners[acceptable]))]
    return ranked[np.unique(owners[ranked], return_index=True)[1]]
