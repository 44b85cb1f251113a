"""Coarser sets of nodes for multigrid: the vertices of a mesh, and every other plane of a box."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np
from petsc4py import PETSc

from fe_opt.assembly.dofs import hats_at_dofs
from fe_opt.assembly.sparse import at_indices, first_index
from fe_opt.parallel import Array, Flags, Indices, anywhere
from fe_opt.solvers.structured.parts import Part


@dataclass(frozen=True)
class Coarsening:
    """Some nodes are kept, and all are interpolated from those. Collective.

    Attributes:
        kept: This rank's nodes that are coarse ones too.
        columns: For each of its nodes, the global numbers of some coarse ones, with `weights`.
    """

    comm: MPI.Comm
    kept: Indices
    columns: Indices
    weights: Array

    def interpolation(self, free: Flags) -> PETSc.Mat:
        """For `free` of shape (nodes, components). The other dofs take no part in any sum."""
        size = free.shape[1]
        columns = size * self.columns[:, None, :] + np.arange(size)[:, None]
        weights = np.broadcast_to(self.weights[:, None, :], columns.shape)
        is_used = np.abs(weights) > 1e-10
        is_used[is_used] = at_indices(self.comm, free[self.kept].ravel(), columns[is_used])
        is_used &= free[:, :, None]
        # A fixed coarse dof keeps its row of the identity.
        is_used[self.kept] |= weights[self.kept] > 0.5
        starts = np.append(0, np.cumsum(is_used.sum(axis=2)))
        sizes = (free.size, PETSc.DETERMINE), (size * len(self.kept), PETSc.DETERMINE)
        indices = (each.astype(PETSc.IntType) for each in (starts, columns[is_used]))
        return PETSc.Mat().createAIJ(sizes, size, csr=(*indices, weights[is_used]), comm=self.comm)


def to_vertices(part: Part) -> tuple[Coarsening | None, Array]:
    """From a Lagrange part to degree one, unless it has that; and the coarse nodes' points."""
    mesh, comm = part.space.mesh, part.state.comm
    (cells, places), corners = part.places(), len(basix.geometry(mesh.basix_cell()))
    kept = np.flatnonzero(places < corners)  # Basix numbers the vertices' dofs first.
    nodes = mesh.geometry.dofmaps[0][cells[kept], places[kept]]
    points = mesh.geometry.x[nodes, : mesh.geometry.dim]
    hats = hats_at_dofs(part.space)[:: part.components]
    if len(hats) == corners:
        return None, points
    numbers = np.zeros((1, part.state.size))
    own = part.first_dofs(cells[kept])[np.arange(len(kept)), places[kept]]
    numbers[0, own] = first_index(comm, len(kept)) + np.arange(len(kept))
    columns = part.state.with_ghosts(numbers)[0, part.first_dofs(cells)[:, :corners]]
    return Coarsening(comm, kept, columns.astype(np.int64), hats[places]), points


def lattice_coarsenings(comm: MPI.Comm, points: Array, enough: int) -> Iterator[Coarsening]:
    """Down to `enough` nodes, if the points are all crossings of some planes across the axes."""
    planes = _planes(comm, points)
    if planes is None:
        return
    places = [
        np.searchsorted((each[1:] + each[:-1]) / 2, x)
        for each, x in zip(planes, points.T, strict=True)
    ]
    while np.prod([*map(len, planes)]) > enough:
        # Smoothing works only along the short sides of cells, so the long ones have to wait.
        widths = [np.ptp(each) / (len(each) - 1) if len(each) > 1 else np.inf for each in planes]
        chosen = [
            _every_other(each) if width < 1.5 * min(widths) else np.arange(len(each))
            for each, width in zip(planes, widths, strict=True)
        ]
        if [*map(len, chosen)] == [*map(len, planes)]:
            return
        coarsening, places = _between_planes(comm, planes, chosen, places)
        planes = [each[kept] for each, kept in zip(planes, chosen, strict=True)]
        yield coarsening


def _planes(comm: MPI.Comm, points: Array) -> list[Array] | None:
    """Their coordinates along each axis."""
    count = comm.allreduce(len(points))
    lowest = np.min(comm.allgather(points.min(axis=0, initial=np.inf)), axis=0)
    highest = np.max(comm.allgather(points.max(axis=0, initial=-np.inf)), axis=0)
    slack = 1e-9 * (highest - lowest) + 1e-14 * np.abs(highest)

    def distinct(x: Array, axis: int) -> Array:
        x = np.sort(x)
        return x[np.diff(x, prepend=-np.inf) > slack[axis]]

    own = [distinct(x, axis) for axis, x in enumerate(points.T)]
    if anywhere(comm, np.prod([float(len(each)) for each in own]) > count):
        return None
    planes = [distinct(np.concatenate(comm.allgather(x)), axis) for axis, x in enumerate(own)]
    return planes if np.prod([float(len(each)) for each in planes]) == count else None


def _every_other(planes: Array) -> Indices:
    """With both ends. Of an odd number of layers the thickest stays single."""
    count = len(planes)
    if count < 4:
        return np.arange(count)
    single = count if count % 2 else 2 * int(np.argmax(np.round(_layers(planes)[::2], 6)))
    return np.append(np.arange(0, min(single + 1, count), 2), np.arange(single + 1, count, 2))


def _layers(planes: Array) -> Array:
    return np.diff(planes) / np.ptp(planes)


def _between_planes(
    comm: MPI.Comm, planes: list[Array], chosen: list[Indices], places: list[Indices]
) -> tuple[Coarsening, list[Indices]]:
    """Multilinear interpolation from the `chosen` planes; and the coarse nodes' places in those."""
    crossings, weights = np.zeros((len(places[0]), 1), dtype=np.int32), np.ones((len(places[0]), 1))
    positions = []
    for every, some, place in zip(planes, chosen, places, strict=True):
        positions.append(np.interp(every, every[some], np.arange(len(some)))[place])
        below, share = np.divmod(positions[-1], 1)
        pair = np.column_stack([below, below + (share > 0)]).astype(np.int32)
        shape = (len(place), 2 * crossings.shape[1])
        crossings = (crossings[:, :, None] * len(some) + pair[:, None, :]).reshape(shape)
        shares = np.column_stack([1 - share, share])
        weights = (weights[:, :, None] * shares[:, None, :]).reshape(shape)
    kept = np.flatnonzero(functools.reduce(np.logical_and, (each % 1 == 0 for each in positions)))
    # The numbers of the coarse nodes, by crossing, spread over the ranks.
    numbers = PETSc.Vec().createMPI(int(np.prod([*map(len, chosen)])), comm=comm)
    own = first_index(comm, len(kept)) + np.arange(len(kept), dtype=float)
    numbers.setValues(crossings[kept, 0].astype(PETSc.IntType), own)
    numbers.assemble()
    columns = at_indices(comm, numbers.array_r.astype(np.int32), crossings.ravel())
    coarsening = Coarsening(comm, kept, columns.reshape(weights.shape), weights)
    return coarsening, [each[kept].astype(int) for each in positions]
