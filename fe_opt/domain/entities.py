"""Sets of cells and facets as local index arrays. Every function is collective."""

import basix
import dolfinx.mesh
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from fe_opt.errors import ProblemError
from fe_opt.parallel import Indices, anywhere

_NO_GHOSTS = "without ghost cells. Create the mesh with ghost_mode=GhostMode.shared_facet."


def mesh_of(domain: ufl.Mesh) -> Mesh:
    """The DOLFINx mesh behind a UFL one."""
    return Mesh(domain.ufl_cargo(), domain)


def count(mesh: Mesh, dim: int, *, ghosts: bool = True) -> int:
    """How many entities of dimension `dim` this rank holds."""
    mesh.topology.create_entities(dim)
    index_map = mesh.topology.index_map(dim)
    return index_map.size_local + ghosts * index_map.num_ghosts


def everywhere(mesh: Mesh, dim: int, *, ghosts: bool = True) -> Indices:
    """All local entities of dimension `dim`."""
    return np.arange(count(mesh, dim, ghosts=ghosts), dtype=np.int32)


def fill_ghosts(mesh: Mesh, dim: int, values: Indices) -> Indices:
    """One value for each local entity, with ghosts taking their owner's."""
    vector = la.vector(mesh.topology.index_map(dim), dtype=values.dtype)
    vector.array[:] = values
    vector.scatter_forward()
    return vector.array.copy()


def with_ghosts(mesh: Mesh, dim: int, entities: Indices) -> Indices:
    """The local copies of all entities that any rank lists."""
    mesh.topology.create_entities(dim)
    listed = la.vector(mesh.topology.index_map(dim), dtype=np.int32)
    listed.array[:] = 0
    listed.array[entities] = 1
    listed.scatter_reverse(la.InsertMode.add)
    listed.scatter_forward()
    return np.flatnonzero(listed.array).astype(np.int32)


def least_over_ranks(
    index_map: IndexMap, block_size: int, positions: Indices, values: Indices
) -> Indices:
    """For each of some local positions, the least of the values that any rank gives for it."""
    negated = np.full((index_map.size_local + index_map.num_ghosts) * block_size, -np.inf)
    np.maximum.at(negated, positions, -values.astype(float))
    ghosts = index_map.ghosts.astype(PETSc.IntType)
    sizes = (index_map.size_local * block_size, PETSc.DETERMINE)
    vector = PETSc.Vec().createGhostWithArray(ghosts, negated, sizes, block_size, index_map.comm)
    vector.ghostUpdate(PETSc.InsertMode.MAX_VALUES, PETSc.ScatterMode.REVERSE)
    vector.ghostUpdate(PETSc.InsertMode.INSERT_VALUES, PETSc.ScatterMode.FORWARD)
    vector.destroy()
    return -negated[positions].astype(values.dtype)


def least_around(mesh: Mesh, dim: int, values: Indices) -> Indices:
    """The least of the owned cells' `values` around each entity: shape (cells, entities of one)."""
    topology, width = mesh.topology, len(basix.topology(mesh.basix_cell())[dim])
    topology.create_connectivity(topology.dim, dim)
    entities = topology.connectivity(topology.dim, dim).array.reshape(-1, width)[: len(values)]
    return least_over_ranks(topology.index_map(dim), 1, entities, values[:, None])


def connect_facets(mesh: Mesh) -> None:
    """Make the connectivity between cells and facets available, both ways."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    mesh.topology.create_connectivity(dim, dim - 1)


def exterior_facets(mesh: Mesh) -> Indices:
    """The owned facets on the boundary."""
    connect_facets(mesh)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    if mesh.topology.dim == 1 and mesh.comm.size > 1:
        # Without ghost cells, DOLFINx takes the vertex between two ranks for an end.
        cells = la.vector(mesh.topology.index_map(0), dtype=np.int32)
        ends = mesh.topology.connectivity(1, 0).array[: 2 * count(mesh, 1, ghosts=False)]
        cells.array[:] = np.bincount(ends, minlength=len(cells.array))
        cells.scatter_reverse(la.InsertMode.add)
        if anywhere(mesh.comm, (cells.array[facets] > 1).any()):
            raise ProblemError(f"The ends of a 1D mesh cannot be found {_NO_GHOSTS}")
    return facets


def exterior_facet_sides(mesh: Mesh, facets: Indices) -> Indices:
    """Rows (cell, local facet) for those of `facets` that are owned and on the boundary."""
    selected = np.intersect1d(facets, exterior_facets(mesh)).astype(np.int32)
    kind = fem.IntegralType.exterior_facet
    return fem.compute_integration_domains(kind, mesh.topology, selected).reshape(-1, 2)


def interior_facet_pairs(mesh: Mesh, facets: Indices, ranks: Indices | None = None) -> Indices:
    """Rows (cell, local facet, cell, local facet) for the owned, interior ones of `facets`.

    With `ranks`, one number for each cell, the cell with the smaller number comes first.
    """
    dim = mesh.topology.dim
    inside = np.setdiff1d(facets, exterior_facets(mesh)).astype(np.int32)
    inside = inside[inside < count(mesh, dim - 1, ghosts=False)]
    neighbours = np.diff(mesh.topology.connectivity(dim - 1, dim).offsets)[inside]
    if anywhere(mesh.comm, (neighbours < 2).any()):
        raise ProblemError(f"Interior facets cannot be integrated over {_NO_GHOSTS}")
    kind = fem.IntegralType.interior_facet
    pairs = fem.compute_integration_domains(kind, mesh.topology, inside).reshape(-1, 4)
    if ranks is None:
        return pairs
    swap = ranks[pairs[:, 0]] > ranks[pairs[:, 2]]
    return np.where(swap[:, None], pairs[:, [2, 3, 0, 1]], pairs)


def cell_facets(mesh: Mesh) -> Indices:
    """The facets of each local cell, as a row."""
    dim = mesh.topology.dim
    connect_facets(mesh)
    return mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, mesh.ufl_cell().num_facets)


def facet_numbers(mesh: Mesh, sides: Indices) -> Indices:
    """The local facet index for each row that starts with (cell, local facet)."""
    return cell_facets(mesh)[sides[:, 0], sides[:, 1]]
