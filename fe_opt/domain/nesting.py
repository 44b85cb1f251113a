"""The common refinement of two meshes that stem from one coarse mesh."""

from dataclasses import dataclass

import basix
import numpy as np
from dolfinx.mesh import Mesh

from fe_opt.domain.entities import count, everywhere, exterior_facet_sides
from fe_opt.domain.location import locate
from fe_opt.domain.reference_cell import cell_midpoints, cell_nodes, cell_volumes
from fe_opt.parallel import Array, Flags, Indices, anywhere, total

_TOLERANCE = 1e-8


@dataclass(frozen=True)
class _Containment:
    """For the owned cells of one mesh: the cell of another mesh that holds each midpoint."""

    inside: Flags
    host_ranks: Indices
    host_cells: Indices
    vertices: Array  # in the host's reference coordinates


class Nesting:
    """Splits the regions of `mesh` into its own cells and those of `other`, whichever are finer.

    `is_split` is false if `mesh` is nowhere the coarser one, or if the meshes are not nested;
    `is_finer` tells the first case. Every method is collective.
    """

    def __init__(self, mesh: Mesh, other: Mesh) -> None:
        self._mesh, self._other = mesh, other
        self._is_coarse = ~_containment(mesh, other).inside
        self.is_split, self.is_finer = False, not anywhere(mesh.comm, self._is_coarse.any())
        if not self.is_finer:
            self._hosts = _containment(other, mesh)
            coarse = cell_volumes(mesh, np.flatnonzero(self._is_coarse)).sum()
            fine = cell_volumes(other, np.flatnonzero(self._inherit(self._is_coarse))).sum()
            coarse, fine = total(mesh.comm, np.array([coarse, fine]))
            self.is_split = abs(coarse - fine) <= _TOLERANCE * coarse

    def touches_coarse_cells(self, cells: Indices) -> bool:
        """Whether the other mesh is finer in any of these cells that are owned."""
        owned = cells[cells < len(self._is_coarse)]
        return anywhere(self._mesh.comm, self._is_coarse[owned].any())

    def split(self, rows: Indices) -> tuple[Indices, Indices]:
        """Rows of cells, or of (cell, boundary facet), as rows on each of the two meshes."""
        coarse = self._is_coarse[rows[:, 0]]
        if rows.shape[1] == 1:
            selected = np.zeros(len(self._is_coarse), dtype=bool)
            selected[rows[coarse, 0]] = True
            return rows[~coarse], np.flatnonzero(self._inherit(selected))[:, None]
        return rows[~coarse], self._fine_facets(rows[coarse])

    def _fine_facets(self, sides: Indices) -> Indices:
        cell_type = self._mesh.basix_cell()
        normals = basix.cell.facet_outward_normals(cell_type)
        corners = [facet[0] for facet in basix.topology(cell_type)[-2]]
        offsets = np.einsum("fd,fd->f", normals, basix.geometry(cell_type)[corners])
        selected = np.zeros((len(self._is_coarse), len(normals)), dtype=bool)
        selected[sides[:, 0], sides[:, 1]] = True

        other = self._other
        fine = exterior_facet_sides(other, everywhere(other, other.topology.dim - 1))
        facet_vertices = np.array(basix.topology(other.basix_cell())[-2])[fine[:, 1]]
        centres = self._hosts.vertices[fine[:, :1], facet_vertices].mean(axis=1)
        lies_in = np.abs(centres @ normals.T - offsets) < _TOLERANCE
        return fine[(lies_in & self._inherit(selected)[fine[:, 0]]).any(axis=1)]

    def _inherit(self, flags: Flags) -> Flags:
        """Flags on the cells of `mesh`, handed down to the cells of `other` inside them."""
        comm, hosts = self._mesh.comm, self._hosts
        asking = [np.flatnonzero(hosts.inside & (hosts.host_ranks == r)) for r in range(comm.size)]
        questions = comm.alltoall([hosts.host_cells[each] for each in asking])
        inherited = np.zeros((len(hosts.inside), *flags.shape[1:]), dtype=bool)
        answers = comm.alltoall([flags[cells] for cells in questions])
        inherited[np.concatenate(asking)] = np.concatenate(answers)
        return inherited


def _containment(mesh: Mesh, host: Mesh) -> _Containment:
    comm, dim = mesh.comm, mesh.topology.dim
    size, corners = count(mesh, dim, ghosts=False), mesh.ufl_cell().num_vertices
    cells = np.arange(size)
    vertices = cell_nodes(mesh, cells)[:, :corners].reshape(-1, mesh.geometry.dim)
    found = locate(host, vertices, np.repeat(cell_midpoints(mesh, cells), corners, axis=0))

    ends = np.cumsum(comm.allgather(len(vertices)))
    askers = np.searchsorted(ends, found.numbers, side="right")
    table = np.column_stack(
        [found.distance, np.full(len(askers), comm.rank), found.cells, found.reference]
    )
    replies = comm.alltoall(
        [(found.numbers[askers == r], table[askers == r]) for r in range(comm.size)]
    )
    answers = np.zeros((len(vertices), 3 + dim))
    answers[:, 0] = np.inf
    for numbers, rows in replies:
        answers[numbers - (ends[comm.rank] - len(vertices))] = rows
    answers = answers.reshape(size, corners, 3 + dim)
    inside = answers[:, :, 0].max(axis=1) <= _TOLERANCE
    ranks, host_cells = answers[:, 0, 1:3].astype(np.int32).T
    return _Containment(inside, ranks, host_cells, answers[:, :, 3:])
