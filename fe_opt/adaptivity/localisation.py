"""From a number on each dof to a number on each cell, by a partition of unity.

With ψᵢ the hat function of vertex i, a residual tested with w is split as Σᵢ ρ(I(w·ψᵢ)). That needs
only ψᵢ at each dof, and so serves any element and any kind of integral.
"""

import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from fe_opt.assembly.dofs import cell_dofs, hats_at_dofs, unmixed_parts
from fe_opt.domain.entities import connect_facets, count, everywhere
from fe_opt.domain.submesh import parent_link
from fe_opt.parallel import Array, Indices


class Indicators:
    """Contributions on several meshes, added up. Every method is collective."""

    def __init__(self) -> None:
        self._on_vertices: dict[object, tuple[Mesh, Array]] = {}
        self._on_cells: dict[object, tuple[Mesh, Array]] = {}

    def add_cells(self, mesh: Mesh, sizes: Array) -> None:
        """Add a size for each owned cell. A submesh hands them to its parent."""
        home, sizes = _on_parent(mesh, sizes)
        _, earlier = self._on_cells.get(home.ufl_domain(), (home, 0.0))
        self._on_cells[home.ufl_domain()] = (home, earlier + sizes)

    def add(self, space: fem.FunctionSpace, values: Array) -> None:
        """Add a number for each owned dof."""
        mesh = space.mesh
        _, sums = self._on_vertices.setdefault(mesh.ufl_domain(), (mesh, np.zeros(count(mesh, 0))))
        dofs = la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)
        dofs.array[: len(values)] = values
        dofs.scatter_forward()
        cells = everywhere(mesh, mesh.topology.dim, ghosts=False)
        shares = dofs.array / np.maximum(_summed(dofs, cell_dofs(space, cells), 1.0), 1)
        for part in unmixed_parts(space):
            on_corners = shares[cell_dofs(part, cells)] @ hats_at_dofs(part)
            sums += np.bincount(_vertices(mesh).ravel(), on_corners.ravel(), len(sums))

    def on_cells(self) -> list[tuple[Mesh, Array]]:
        """Each mesh, with a size for each owned cell. Nothing cancels with what is added later."""
        for mesh, sums in self._on_vertices.values():
            vertices, vector = _vertices(mesh), la.vector(mesh.topology.index_map(0))
            sizes = np.abs(_summed(vector, np.arange(len(sums)), sums))
            shares = sizes / np.maximum(_summed(vector, vertices, 1.0), 1)
            self.add_cells(mesh, shares[vertices].sum(axis=1))
        self._on_vertices.clear()
        return list(self._on_cells.values())


def _on_parent(mesh: Mesh, values: Array) -> tuple[Mesh, Array]:
    """Values on the owned cells of a mesh; or, if it is a submesh, on those of its parent."""
    if (link := parent_link(mesh.ufl_domain())) is None:
        return mesh, values
    parent, dim = link.parent, link.parent.topology.dim
    own = everywhere(mesh, mesh.topology.dim, ghosts=False)
    cells = link.entity_map.sub_topology_to_topology(own, inverse=False)
    if mesh.topology.dim < dim:
        connect_facets(parent)
        neighbours = parent.topology.connectivity(dim - 1, dim)
        starts, ends = neighbours.offsets[cells], neighbours.offsets[np.asarray(cells) + 1]
        cells, values = neighbours.array[np.append(starts, ends - 1)], np.tile(values / 2, 2)
    sums = _summed(la.vector(parent.topology.index_map(dim)), np.asarray(cells), values)
    return parent, sums[: count(parent, dim, ghosts=False)]


def _summed(vector: la.Vector, positions: Indices, values: Array | float) -> Array:
    """The sums over all ranks at each local position. The vector is used for the exchange."""
    kept, weights = vector.array.copy(), np.broadcast_to(values, positions.shape).ravel()
    vector.array[:] = np.bincount(positions.ravel(), weights, len(kept))
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    sums, vector.array[:] = vector.array.copy(), kept
    return sums


def _vertices(mesh: Mesh) -> Indices:
    dim = mesh.topology.dim
    rows = mesh.topology.connectivity(dim, 0).array.reshape(-1, mesh.ufl_cell().num_vertices)
    return rows[: count(mesh, dim, ghosts=False)]
