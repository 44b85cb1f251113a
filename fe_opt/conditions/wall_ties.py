"""From the facets of slip walls to ties: at each node, some components in terms of the others.

A normal needs all facets around its node, across periodic sides too. So rank 0 takes the whole
wall, and the other ranks go through the same steps with none of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from fe_opt.assembly.sparse import SparseMatrix, at_indices, entries_of, from_entries
from fe_opt.conditions.prolongation import TieMatrices
from fe_opt.conditions.wall import Wall, joined, unit
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, Flags, Indices, anywhere, gather_large

# A polygon of nine sides is still round, in spite of round-off.
_CORNER = np.radians(40.001)
# Angles: below the first, two conditions say the same; the second is the round-off of a normal.
_PARALLEL, _NOISE = 1e-3, 1e-11


@dataclass(frozen=True)
class WallTies:
    """u = sources·u on the `reached` dofs of a state.

    Attributes:
        sources: None if they are all zero, as on walls along the axes.
        normals: A row for each condition at a node that has another tie.
        bend: The most that the normal turns within a facet.
    """

    reached: Flags
    sources: SparseMatrix | None
    normals: SparseMatrix
    bend: float

    def require_agreement(self, ties: TieMatrices, free: Flags) -> None:
        """Ties that have taken dofs of the wall must not let the field cross it. Collective."""
        crossing = SparseMatrix(self.normals.mat.matMult(ties.expansion.mat))
        crossing.scale(1.0, free.astype(float))
        weights = entries_of(crossing.mat)[2]
        if anywhere(crossing.mat.comm.tompi4py(), (abs(weights) > _PARALLEL + 2 * self.bend).any()):
            raise ProblemError(
                "A dof on a Slip wall is tied to others, which let the field cross the wall. Put "
                "a Slip on the dofs to which it is tied as well, or leave out one condition there."
            )


def wall_ties(
    comm: MPI.Comm,
    walls: Sequence[Wall],
    free: Flags,
    is_tied: Flags,
    periodic: Sequence[SparseMatrix],
) -> WallTies:
    """For all walls of one vector, in the dofs that other conditions leave `free`. Collective."""
    wall, conditions = _gathered(comm, walls)
    for sources in periodic:
        wall = replace(wall, dofs=_images(comm, sources, wall.dofs))
    size = wall.dofs.shape[2]
    _, first, nodes = np.unique(wall.dofs[:, :, 0], return_index=True, return_inverse=True)
    dofs = wall.dofs.reshape(-1, size)[first]
    is_free, has_tie = (
        at_indices(comm, each, dofs.ravel()).reshape(dofs.shape) for each in (free, is_tied)
    )

    faces = _smooth_faces(nodes * len(walls) + conditions[:, None], wall.normals)
    normals = _face_normals(wall, faces)
    homes = nodes.ravel()[np.unique(faces, return_index=True)[1]]
    is_given, local = _eliminated(_sums(homes, normals[:, :, None] * normals[:, None]), is_free)
    node, row, column = np.nonzero(local)
    entries = [(node * size + row, node * size + column, local[node, row, column])]
    if wall.fluxes.any():
        leaks = wall.fluxes + np.einsum("fni,fnij->fnj", wall.fluxes, local[nodes])
        leaks *= (is_free & ~is_given)[nodes]
        entries.append(_sealing(wall, nodes, leaks, is_given, np.bincount(homes) == 1))

    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    shape, flat, given = (len(free),) * 2, dofs.ravel(), dofs[is_given]
    has_sources = anywhere(comm, len(values))
    tied = np.flatnonzero(has_tie.any(axis=1)[homes])
    numbers = np.arange(len(tied))[:, None]
    return WallTies(
        from_entries(comm, shape, given, given, 1.0).diagonal() > 0,
        from_entries(comm, shape, flat[rows], flat[columns], values) if has_sources else None,
        from_entries(comm, (len(tied), len(free)), numbers, dofs[homes[tied]], normals[tied]),
        np.linalg.norm(normals[faces] - normals[faces[:, :1]], axis=2).max(initial=0.0),
    )


def _gathered(comm: MPI.Comm, walls: Sequence[Wall]) -> tuple[Wall, Indices]:
    """Each facet once, with the number of the last condition that lists it."""
    parts = [joined(gather_large(comm, wall) or [wall[:0]]) for wall in walls]
    conditions = np.repeat(np.arange(len(parts)), [len(part.sides) for part in parts])
    wall = joined(parts)
    last = len(conditions) - 1 - np.unique(wall.sides[::-1], return_index=True)[1]
    return wall[last], conditions[last]


def _images(comm: MPI.Comm, sources: SparseMatrix, dofs: Indices) -> Indices:
    """With the nodes that a periodic condition copies from others replaced by those."""
    rows, columns, values = entries_of(sources.mat)
    images = np.full(sources.mat.getLocalSize()[0], -1)
    is_copy = (values == 1) & (np.bincount(rows)[rows] == 1)
    images[rows[is_copy]] = columns[is_copy]
    found = at_indices(comm, images, dofs.ravel()).reshape(dofs.shape)
    return np.where((found >= 0).all(axis=2, keepdims=True), found, dofs)


def _sums(labels: Indices, values: Array) -> Array:
    """For each label, of the values that have it."""
    sums = np.zeros((labels.max(initial=-1) + 1, *values.shape[labels.ndim :]))
    np.add.at(sums, labels, values)
    return sums


def _smooth_faces(keys: Indices, normals: Array) -> Indices:
    """Labels that join the facets with one key, as far as no corner parts them."""
    from scipy.sparse import coo_array, csgraph

    flat, normals = keys.ravel(), unit(normals).reshape(keys.size, normals.shape[2])
    order = np.argsort(flat)
    links = [np.zeros((2, 0), dtype=int)]
    for shift in range(1, np.bincount(flat).max(initial=0)):
        pairs = np.array([order[:-shift], order[shift:]])
        pairs = pairs[:, flat[pairs[0]] == flat[pairs[1]]]
        links.append(pairs[:, np.vecdot(*normals[pairs]) > np.cos(_CORNER)])
    ends = np.hstack(links)
    graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(keys.size,) * 2)
    return csgraph.connected_components(graph, directed=False)[1].reshape(keys.shape)


def _face_normals(wall: Wall, faces: Indices) -> Array:
    """At vertices a weighted mean. What that changes is interpolated to the other nodes."""
    count = wall.weights.shape[1]
    vertices, own = faces[:, :count], wall.normals[:, :count]
    means = unit(_sums(vertices, wall.weights[:, :, None] * own)[vertices])
    return unit(_sums(faces, wall.normals + wall.hats @ (means - own)))


def _eliminated(products: Array, is_free: Flags) -> tuple[Flags, Array]:
    """From Σ n nᵀ at each node: which components are given, and their weights on the others."""
    size = is_free.shape[1]
    is_given = np.zeros_like(is_free)
    preference = 1 - 1e-6 * np.arange(size)  # or round-off would choose on a diagonal
    for _ in range(size):
        pivots = np.einsum("nii->ni", products) * (is_free & ~is_given) * preference
        nodes = np.flatnonzero(pivots.max(axis=1) > _PARALLEL**2)
        best = pivots[nodes].argmax(axis=1)
        row = products[nodes, best] / products[nodes, best, best, None]
        products[nodes] -= products[nodes, :, best][:, :, None] * row[:, None]
        products[nodes, best], is_given[nodes, best] = row, True
    is_weight = is_given[:, :, None] & ~is_given[:, None] & (np.abs(products) > _NOISE)
    return is_given, -products * is_weight


def _sealing(
    wall: Wall, nodes: Indices, leaks: Array, is_given: Flags, is_smooth: Flags
) -> tuple[Indices, Indices, Array]:
    """Entries by which the given components take back the `leaks` of the free ones.

    A field that is tangential at the nodes still crosses a curved wall between them. Unless that
    flux adds up to zero, a constant pressure would drive a flow. So the nodes of each facet share
    out its flux, and each lets its share back in. Normals that conserve mass by themselves are
    only of first order on irregular meshes.
    """
    from scipy.sparse import coo_array

    sizes = np.linalg.norm(wall.fluxes, axis=2)
    leaks = leaks * (np.abs(leaks) > _NOISE * sizes.sum(axis=1)[:, None, None])
    outflows = _sums(nodes, wall.fluxes) * is_given
    squares = np.vecdot(outflows, outflows)
    # The vertices of quadratic triangles carry no flux, nor does the tip of a slit.
    shares = wall.shares * (wall.shares > 1e-6) * (squares > (_sums(nodes, sizes) / 4) ** 2)[nodes]
    on_faces = shares * is_smooth[nodes]
    shares = np.where(on_faces.any(axis=1, keepdims=True), on_faces, shares)
    divisors = shares.sum(axis=1, keepdims=True) * squares[nodes]
    factors = np.divide(shares, divisors, out=np.zeros_like(shares), where=shares > 0)

    def by_facet(values: Array) -> coo_array:
        facet, node, component = where = np.nonzero(values)
        columns = nodes[facet, node] * is_given.shape[1] + component
        return coo_array((values[where], (facet, columns)), shape=(len(nodes), is_given.size))

    product = (by_facet(-factors[:, :, None] * outflows[nodes]).T @ by_facet(leaks)).tocoo()
    return product.row, product.col, product.data
