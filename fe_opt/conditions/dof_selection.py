"""The dofs of a space on which values are prescribed, cell by cell."""

from collections.abc import Callable
from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, locate_entities_boundary
from numpy.typing import ArrayLike

from fe_opt.assembly.dofs import cell_dofs
from fe_opt.domain.domain import Boundary
from fe_opt.domain.entities import (
    cell_facets,
    connect_facets,
    count,
    everywhere,
    exterior_facets,
    with_ghosts,
)
from fe_opt.domain.reference_cell import cell_nodes, reference_midpoint
from fe_opt.domain.submesh import parent_link
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, Flags, Indices, anywhere, fail_together
from fe_opt.upstream import is_same_mesh

type Where = Boundary | Callable[[Array], ArrayLike] | ArrayLike | None


@dataclass(frozen=True)
class DofSelection:
    """Rows that each stand for a cell or a facet, and select some of the cell's dofs.

    Attributes:
        cells: The cell of each row.
        selected: Shape (rows, dofs of a cell).
        centres: The reference coordinates of the middle of each cell or facet.
        facets: The local number of each facet, if all rows are boundary facets.
    """

    cells: Indices
    selected: Flags
    centres: Array
    facets: Indices | None = None


def whole_space(space: fem.FunctionSpace) -> DofSelection:
    """Every dof."""
    return _on_cells(space, lambda dofs: np.ones(dofs.shape, dtype=bool))


def listed_dofs(space: fem.FunctionSpace, positions: Indices) -> DofSelection:
    """The dofs at given positions of the local array."""
    return _on_cells(space, lambda dofs: np.isin(dofs, positions))


def select_dofs(space: fem.FunctionSpace, on: Where) -> DofSelection:
    """The dofs that the `on` of a condition selects. Collective."""
    mesh = space.mesh
    connect_facets(mesh)
    if on is None:
        facets = exterior_facets(mesh)
    elif isinstance(on, Boundary):
        facets = _facets_of(on, mesh)
    elif callable(on):
        facets = _marked_facets(mesh, on)
    else:
        return _at_points(space, on)
    if not anywhere(mesh.comm, len(facets)):
        raise ProblemError(
            "The boundary of a condition is empty: it selects no facet. A marker must hold "
            "at every vertex of a facet; for single points, give their coordinates as `on`."
        )
    selection = _on_facets(space, facets)
    if not anywhere(mesh.comm, selection.selected.any()):
        raise ProblemError(
            "The space of a condition has no dofs on facets. For a discontinuous "
            "space, impose the condition weakly, as terms of the residual."
        )
    return selection


def place_of(space: fem.FunctionSpace, selection: DofSelection) -> Where:
    """The boundary facets all of whose dofs are selected; if there are none, the vertices."""
    mesh, closures = space.mesh, _facet_closures(space)
    is_whole = (selection.selected[:, None] | ~closures).all(axis=2)
    facets = np.intersect1d(cell_facets(mesh)[selection.cells][is_whole], exterior_facets(mesh))
    if anywhere(mesh.comm, len(facets)):
        return Boundary(mesh, with_ghosts(mesh, mesh.topology.dim - 1, facets))
    at_vertices = [selection.selected[:, d].any(axis=1) for d in space.ufl_element().entity_dofs[0]]
    corners = cell_nodes(mesh, selection.cells)[:, : len(at_vertices)][np.transpose(at_vertices)]
    return np.unique(np.concatenate(mesh.comm.allgather(corners)), axis=0)


def _on_cells(space: fem.FunctionSpace, select: Callable[[Indices], Flags]) -> DofSelection:
    cells = everywhere(space.mesh, space.mesh.topology.dim, ghosts=False)
    selected = select(cell_dofs(space, cells))
    rows = selected.any(axis=1)
    centres = np.tile(reference_midpoint(space.mesh), (int(rows.sum()), 1))
    return DofSelection(cells[rows], selected[rows], centres)


def _on_facets(space: fem.FunctionSpace, facets: Indices) -> DofSelection:
    mesh, dim = space.mesh, space.mesh.topology.dim
    facets = facets[facets < count(mesh, dim - 1, ghosts=False)]
    to_cells = mesh.topology.connectivity(dim - 1, dim)
    cells = to_cells.array[to_cells.offsets[facets]]
    corners = np.array(basix.topology(mesh.basix_cell())[dim - 1])
    local = (cell_facets(mesh)[cells] == facets[:, None]).argmax(axis=1)

    centres = basix.geometry(mesh.basix_cell())[corners].mean(axis=1)
    has_interior = anywhere(mesh.comm, not np.isin(facets, exterior_facets(mesh)).all())
    return DofSelection(
        cells, _facet_closures(space)[local], centres[local], None if has_interior else local
    )


def _facet_closures(space: fem.FunctionSpace) -> Flags:
    """Shape (facets of a cell, dofs of a cell)."""
    listed = space.ufl_element().entity_closure_dofs[space.mesh.topology.dim - 1]
    return np.array([np.isin(np.arange(space.ufl_element().dim), dofs) for dofs in listed])


def _facets_of(boundary: Boundary, mesh: Mesh) -> Indices:
    if is_same_mesh(boundary.mesh, mesh):
        return boundary.facets
    link, dim = parent_link(mesh.ufl_domain()), boundary.mesh.topology.dim
    if not link or not is_same_mesh(link.parent, boundary.mesh) or mesh.topology.dim < dim:
        raise ProblemError(
            "The boundary of a condition belongs to another mesh than its space. Unless that is "
            "a domain.submesh(...) of cells, select the facets with a marker x -> bool."
        )
    cells = everywhere(mesh, dim)
    parents = link.entity_map.sub_topology_to_topology(cells, inverse=False)
    own, inherited = cell_facets(mesh), cell_facets(link.parent)[parents]
    return with_ghosts(mesh, dim - 1, own[np.isin(inherited, boundary.facets)])


def _marked_facets(mesh: Mesh, marker: Callable[[Array], ArrayLike]) -> Indices:
    failures: list[Exception] = []

    def guarded(x: Array) -> Flags:
        try:
            return np.broadcast_to(np.asarray(marker(x), dtype=bool), x.shape[1]).copy()
        except Exception as error:
            failures.append(error)
            return np.zeros(x.shape[1], dtype=bool)

    facets = locate_entities_boundary(mesh, mesh.topology.dim - 1, guarded)
    with fail_together(mesh.comm):
        if failures:
            raise ProblemError(
                "The marker of a condition must take coordinates of shape (3, n) to n "
                f"booleans, but it failed: {failures[0]!r}"
            ) from failures[0]
    return with_ghosts(mesh, mesh.topology.dim - 1, facets)


def _at_points(space: fem.FunctionSpace, on: ArrayLike) -> DofSelection:
    mesh, gdim = space.mesh, space.mesh.geometry.dim
    if isinstance(on, str) or np.asarray(on).dtype.kind not in "fi" or not _are_points(on, gdim):
        raise ProblemError(
            "`on` is None, a marker x -> bool, domain.boundary(tags), or the coordinates of "
            f"vertices with {gdim} entries each, not {on!r}."
        )
    points = np.reshape(on, (-1, gdim))
    cells = everywhere(mesh, mesh.topology.dim, ghosts=False)
    vertices = cell_nodes(mesh, cells)[:, : mesh.ufl_cell().num_vertices]
    tolerance = 1e-8 * np.ptp(vertices, axis=1).max(axis=1, keepdims=True)
    on_vertex = np.zeros((vertices.shape[1], space.ufl_element().dim), dtype=bool)
    for vertex, dofs in enumerate(space.ufl_element().entity_dofs[0]):
        on_vertex[vertex, dofs] = True
    selected = np.zeros((len(cells), on_vertex.shape[1]), dtype=bool)
    for point in points:
        here = (np.abs(vertices - point).max(axis=2) <= tolerance) @ on_vertex
        if not anywhere(mesh.comm, here.any()):
            raise ProblemError(
                f"Cannot pin the point {tuple(point.tolist())}: it is no vertex of the mesh, or "
                "the space has no dof there."
            )
        selected |= here
    return _on_cells(space, lambda _: selected)


def _are_points(on: ArrayLike, gdim: int) -> bool:
    array = np.asarray(on)
    # Whole numbers on their own, or an integer array, are more likely tags or facet indices.
    if array.ndim == 0 or (isinstance(on, np.ndarray) and array.dtype.kind == "i"):
        return False
    return array.size > 0 and array.ndim <= 2 and array.shape[-1] == gdim
