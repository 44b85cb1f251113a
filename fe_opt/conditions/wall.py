"""The facets of a slip wall, each on its own: their nodes, and the normals and fluxes there."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from fe_opt.assembly.dofs import cell_dofs, global_dofs
from fe_opt.conditions.dof_selection import DofSelection
from fe_opt.domain.entities import cell_facets, exterior_facets
from fe_opt.domain.reference_cell import cell_nodes, derivative_table
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, Indices, fail_together

# By the number of a facet's vertices: those to which its edges lead from each.
_NEIGHBOURS = {
    1: [[]],
    2: [[1], [0]],
    3: [[1, 2], [0, 2], [0, 1]],
    4: [[1, 2], [0, 3], [0, 3], [1, 2]],
}


@dataclass(frozen=True)
class FacetNodes:
    """The nodes on one facet of the reference cell, vertices first.

    Attributes:
        points: Their reference coordinates.
        dofs: Shape (nodes, components): numbers among the dofs of a cell.
    """

    points: Array
    dofs: Indices


@dataclass(frozen=True)
class Wall:
    """Arrays with a row for each side of a facet; an interior one has two.

    Attributes:
        sides: A global number.
        dofs: Shape (sides, nodes, components): global numbers.
        normals: The facet's outward unit normal at each node.
        fluxes: ∫ φ n ds for each node's basis function φ; zero unless the wall is to be sealed.
        shares: The integral of φ over the reference facet.
        hats: Shape (sides, nodes, vertices): the vertices' hat functions at the nodes.
        weights: Those of the facet in the mean normal of each vertex.
    """

    sides: Indices
    dofs: Indices
    normals: Array
    fluxes: Array
    shares: Array
    hats: Array
    weights: Array

    def __getitem__(self, rows: Any) -> "Wall":
        return Wall(*(getattr(self, each.name)[rows] for each in fields(self)))


def joined(walls: Sequence[Wall]) -> Wall:
    """The rows of all."""
    return Wall(*(np.concatenate([getattr(w, each.name) for w in walls]) for each in fields(Wall)))


def unit(vectors: Array) -> Array:
    """Along the last axis."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def facet_nodes(space: fem.FunctionSpace) -> list[FacetNodes]:
    """Those of each facet of a cell."""
    element, size = space.ufl_element(), space.mesh.geometry.dim
    refusal = ProblemError(
        "Slip needs Lagrange, MINI or H(div) elements. For others, impose u·n = 0 weakly, as terms "
        "of the residual."
    )
    if element.sobolev_space != ufl.H1 or space.element.needs_dof_transformations:
        raise refusal
    base, found = element.basix_element, []
    matrix = base.interpolation_matrix
    for closure in element.entity_closure_dofs[space.mesh.topology.dim - 1]:
        rows, within = np.divmod(closure, element.block_size)
        columns = matrix[rows].argmax(axis=1)
        if not np.allclose(matrix[rows], np.eye(matrix.shape[1])[columns]):
            raise refusal
        component, point = np.divmod(columns, len(base.points))
        order = np.lexsort((component + within, point)).reshape(-1, size)
        found.append(FacetNodes(base.points[point[order[:, 0]]], np.array(closure)[order]))
    return found


def wall_of(
    space: fem.FunctionSpace, nodes: list[FacetNodes], selection: DofSelection, is_sealed: bool
) -> Wall:
    """This rank's facets, as the mesh lies now. Collective."""
    mesh, parts = space.mesh, []
    facets, outer = cell_facets(mesh), exterior_facets(mesh)
    with fail_together(mesh.comm), np.errstate(divide="raise", invalid="raise"):
        for local, own in enumerate(nodes):
            cells = selection.cells[selection.selected[:, own.dofs.ravel()].all(axis=1)]
            try:
                part = _facets(space, own, cells, local)
            except (np.linalg.LinAlgError, FloatingPointError):
                raise ProblemError(
                    "A cell at a Slip wall is degenerate: it has no normal."
                ) from None
            is_outer = np.isin(facets[cells, local], outer)
            part = replace(part, fluxes=part.fluxes * (is_sealed & is_outer)[:, None, None])
            inner = part[~is_outer]
            parts += [part, replace(inner, sides=~inner.sides, normals=-inner.normals)]
    return joined(parts)


def _facets(space: fem.FunctionSpace, nodes: FacetNodes, cells: Indices, local: int) -> Wall:
    """The facet with the number `local` of each cell."""
    mesh, cell, dim = space.mesh, space.mesh.basix_cell(), space.mesh.topology.dim
    geometry = _geometry_element(mesh)
    x = cell_nodes(mesh, cells)
    x = x - x[:, :1]
    at_nodes = derivative_table(geometry, nodes.points, ()) @ x
    vertices = basix.topology(cell)[dim - 1][local]
    linear = basix.create_element(basix.ElementFamily.P, cell, 1)
    hats = linear.tabulate(0, nodes.points)[0, :, :, 0][:, vertices]

    areas, gradients = _areas(mesh, x, nodes.points, local)
    normals = unit(areas)
    if geometry.degree == 1:
        normals = hats @ normals[:, : len(vertices)]
    else:
        on_facet = geometry.entity_closure_dofs[dim - 1][local]
        spokes = x[:, None, on_facet] - at_nodes[:, :, None]
        normals = _rounded(normals, spokes, gradients[..., on_facet]) if dim > 1 else normals

    points, weights = _facet_rule(space, local)
    basis = weights[:, None] * _basis(space, nodes, points)
    return Wall(
        mesh.topology.index_map(dim - 1).local_to_global(cell_facets(mesh)[cells, local]),
        global_dofs(space, cell_dofs(space, cells)[:, nodes.dofs]),
        normals,
        basis.T @ _areas(mesh, x, points, local)[0],
        np.tile(basis.sum(axis=0) / weights.sum(), (len(cells), 1)),
        np.tile(hats, (len(cells), 1, 1)),
        _vertex_weights(at_nodes[:, : len(vertices)]),
    )


def _geometry_element(mesh: Mesh) -> Any:
    return mesh.ufl_domain().ufl_coordinate_element().sub_elements[0]


def _areas(mesh: Mesh, x: Array, points: Array, local: int) -> tuple[Array, Array]:
    """At points of a facet, n·ds for a unit reference area; and ∇ of the geometry's basis."""
    axes = range(mesh.topology.dim)
    table = np.stack(
        [derivative_table(_geometry_element(mesh), points, (a,)) for a in axes], axis=1
    )
    transposed = table @ x[:, None]
    if len(axes) == x.shape[2]:
        inverse, volumes = np.linalg.inv(transposed), np.abs(np.linalg.det(transposed))
    else:
        inverse, volumes = np.linalg.pinv(transposed), _spanned(transposed)
    outward = basix.cell.facet_outward_normals(mesh.basix_cell())[local]
    return volumes[..., None] * (inverse @ outward), inverse @ table


def _spanned(rows: Array) -> Array:
    """The length, area or volume that some vectors span."""
    return np.sqrt(np.linalg.det(rows @ rows.mT))


def _facet_rule(space: fem.FunctionSpace, local: int) -> tuple[Array, Array]:
    """Points and weights on a facet of the reference cell, exact for a flux."""
    cell, dim = space.mesh.basix_cell(), space.mesh.topology.dim
    corners = basix.geometry(cell)[basix.topology(cell)[dim - 1][local]]
    if dim == 1:
        return corners, np.ones(1)
    degree = space.ufl_element().embedded_superdegree + 2 * _geometry_element(space.mesh).degree
    points, weights = basix.make_quadrature(
        basix.cell.subentity_types(cell)[dim - 1][local], degree
    )
    edges = corners[1:dim] - corners[0]
    return corners[0] + points @ edges, weights * _spanned(edges)


def _basis(space: fem.FunctionSpace, nodes: FacetNodes, points: Array) -> Array:
    """Shape (points, nodes)."""
    element = space.ufl_element()
    return element.basix_element.tabulate(0, points)[0][
        :, nodes.dofs[:, 0] // element.block_size, 0
    ]


def _vertex_weights(vertices: Array) -> Array:
    """Nelson Max's (1999), which are exact on circles and spheres."""
    neighbours = np.array(_NEIGHBOURS[vertices.shape[1]], dtype=int)
    edges = vertices[:, neighbours] - vertices[:, :, None]
    return _spanned(edges) / (edges**2).sum(axis=3).prod(axis=2)


def _rounded(normals: Array, spokes: Array, gradients: Array) -> Array:
    """The normals of curved facets, changed within their error so that a sphere's are exact.

    On a sphere, N·e + κ|e|²/2 = 0 for the `spokes` e from a node to the others of its facet. So
    the interpolant of that has no slope along the facet, which gives N in terms of κ.
    """
    squares = (spokes**2).sum(axis=3) / 2
    slopes = np.vecdot(gradients, squares[:, :, None])
    slopes -= np.vecdot(slopes, normals)[..., None] * normals
    heights = np.vecdot(spokes, normals[:, :, None])
    rest = squares - np.vecdot(spokes, slopes[:, :, None])
    curvatures = -np.vecdot(heights, rest) / np.vecdot(rest, rest)
    return unit(normals - curvatures[..., None] * slopes)
