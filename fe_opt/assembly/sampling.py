"""Basis functions and geometry at the points of a set."""

import math
from collections.abc import Callable, Hashable

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes

from fe_opt.assembly.dofs import PointSpace, cell_dofs, global_dofs, owned_size
from fe_opt.assembly.points import CellPoints, PointSet
from fe_opt.assembly.sparse import SparseMatrix, first_index, from_entries
from fe_opt.domain.entities import mesh_of
from fe_opt.domain.location import Location
from fe_opt.domain.reference_cell import cell_nodes, derivative_table, push_forward
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, anywhere
from fe_opt.symbolic.derivatives import ConstantSpace
from fe_opt.symbolic.numeric import Leaf

_TRACE = 2e-15
_SAME_POINT = 1e-10  # on the reference cell


class Sampler:
    """Supplies the leaves of expressions at one set of points, while no mesh moves."""

    def __init__(self, points: PointSet, locate: Callable[[Mesh], Location] | None = None) -> None:
        self.points = points
        self._locate = locate or points.locate_in
        self._comm = points.mesh.comm
        self._known: dict[Hashable, tuple[object, object]] = {}

    def matrix(self, leaf: Leaf) -> SparseMatrix:
        """The map from a function's array to the leaf's value at each point. Collective."""
        space = leaf.terminal.ufl_function_space()
        shape = space.ufl_element().reference_value_shape
        component = int(np.ravel_multi_index(leaf.component, shape)) if shape else 0
        key = (id(space), component, leaf.derivatives)
        return self._once(key, space, lambda: self._matrix(space, component, leaf.derivatives))

    def geometry(self, leaf: Leaf) -> Array:
        """A geometric quantity at each point. Collective."""
        return self._once(leaf, None, lambda: self._geometry(leaf))

    def location(self, domain: ufl.Mesh) -> Location:
        """Where the points lie in a mesh. Collective."""
        return self._once(domain, None, lambda: self._locate(mesh_of(domain)))

    def _once[T](self, key: Hashable, kept: object, make: Callable[[], T]) -> T:
        if key not in self._known:
            self._known[key] = (kept, make())
        return self._known[key][1]  # type: ignore[return-value]

    def _matrix(
        self, space: ufl.FunctionSpace, component: int, axes: tuple[int, ...]
    ) -> SparseMatrix:
        count = self.points.count
        shape = (count, owned_size(space))
        if isinstance(space, ConstantSpace | PointSpace):
            rows = first_index(self._comm, count) + np.arange(count)
            stride = math.prod(space.value_shape) if isinstance(space, PointSpace) else 0
            return from_entries(self._comm, shape, rows, rows * stride + component, float(not axes))
        location = self.location(space.ufl_domain())
        part, component = _part_with(space, component)
        table = _basis_table(part, location, component, axes)
        columns = global_dofs(part, cell_dofs(part, location.cells))
        return from_entries(self._comm, shape, location.numbers[:, None], columns, table)

    def _geometry(self, leaf: Leaf) -> Array:
        quantity, component, axes = leaf
        if isinstance(quantity, classes.SpatialCoordinate) and not axes:
            return self.points.coordinates()[:, component[0]]
        domain = ufl.domain.extract_unique_domain(quantity)
        mesh, location = mesh_of(domain), self.location(domain)
        cell = mesh.basix_cell()
        match quantity:
            case classes.SpatialCoordinate():
                values = push_forward(mesh, location.cells, location.reference, axes)
            case classes.CellVertices():
                values = cell_nodes(mesh, location.cells)
            case classes.CellEdgeVectors():
                ends = cell_nodes(mesh, location.cells)[:, basix.topology(cell)[1]]
                values = ends[:, :, 0] - ends[:, :, 1]
            case classes.ReferenceCellVolume():
                values = np.full(len(location.cells), basix.cell.volume(cell))
            case classes.CellOrientation():
                values = np.ones(len(location.cells))
            case classes.ReferenceNormal() if self._has_facets_of(domain):
                assert isinstance(self.points, CellPoints)
                values = basix.cell.facet_outward_normals(cell)[self.points.facets]
            case _:
                name = type(quantity).__name__.replace("ReferenceNormal", "FacetNormal")
                raise ProblemError(f"{name} has no value at a point.")
        picked = np.moveaxis(values, 0, -1)[component]
        # As a matrix of one column, the values find their way to the ranks that listed them.
        width = int(self._comm.rank == 0)
        shape = (self.points.count, width)
        column = from_entries(self._comm, shape, location.numbers, np.zeros(1, int), picked)
        return column.apply(np.ones(width))

    def _has_facets_of(self, domain: ufl.Mesh) -> bool:
        points = self.points
        is_own = domain == points.mesh.ufl_domain()
        return is_own and isinstance(points, CellPoints) and points.facets is not None


def _part_with(space: fem.FunctionSpace, component: int) -> tuple[fem.FunctionSpace, int]:
    """The innermost sub-space that has a reference component, and the component's number there."""
    # To DOLFINx, a vector with one component has no parts.
    for index, element in enumerate(space.ufl_element().sub_elements[: space.num_sub_spaces]):
        size = math.prod(element.reference_value_shape)
        if component < size:
            return _part_with(space.sub(index), component)
        component -= size
    return space, component


def _basis_table(
    space: fem.FunctionSpace, location: Location, component: int, axes: tuple[int, ...]
) -> Array:
    """One component of the basis of a space without sub-spaces: shape (points, dofs of a cell)."""
    element = space.ufl_element()
    if element.is_quadrature:
        gaps = np.abs(location.reference[:, None] - element.custom_quadrature()[0])
        is_at = gaps.max(axis=2) < _SAME_POINT
        if anywhere(space.mesh.comm, axes or not is_at.any(axis=1).all()):
            raise ProblemError("A function in a quadrature space has no value at other points.")
        return is_at.astype(float)
    scalar = element.get_component_element(component)[0]
    table = np.array(derivative_table(scalar, location.reference, axes), order="C")
    # At a node, Basix leaves traces of the other functions, which would fill a diagonal matrix.
    table[np.abs(table) < _TRACE * np.abs(table).max(axis=1, keepdims=True)] = 0.0
    if space.element.needs_dof_transformations:
        space.mesh.topology.create_entity_permutations()
        if len(table):
            permutations = space.mesh.topology.get_cell_permutation_info()[location.cells]
            space.element.T_apply(table.reshape(-1), permutations, 1)
    return table
