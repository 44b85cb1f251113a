"""The map from the reference cell to the cells of a mesh, for arrays of points."""

import basix
import basix.ufl
import numpy as np
from dolfinx.mesh import Mesh

from fe_opt.parallel import Array, Indices
from fe_opt.upstream import Element

_NEWTON_STEPS = 12


def reference_midpoint(mesh: Mesh) -> Array:
    """The centre of the reference cell."""
    return basix.geometry(mesh.basix_cell()).mean(axis=0)


def derivative_table(element: Element, points: Array, axes: tuple[int, ...]) -> Array:
    """A scalar element's basis, differentiated along `axes`: shape (points, basis functions)."""
    if element.is_real:
        return np.full((len(points), 1), float(not axes))
    if len(points) == 0:
        return derivative_table(element, np.zeros((1, points.shape[1])), axes)[:0]
    orders = [axes.count(axis) for axis in range(points.shape[1])]
    return element.tabulate(len(axes), np.ascontiguousarray(points))[basix.index(*orders)]


def cell_nodes(mesh: Mesh, cells: Indices) -> Array:
    """The coordinates of the cells' nodes: shape (cells, nodes, geometric dimension)."""
    return mesh.geometry.x[:, : mesh.geometry.dim][mesh.geometry.dofmaps[0][cells]]


def push_forward(mesh: Mesh, cells: Indices, points: Array, axes: tuple[int, ...] = ()) -> Array:
    """The images of one reference point for each cell, or their derivatives along `axes`."""
    return _combine(mesh, cell_nodes(mesh, cells), points, axes)


def cell_midpoints(mesh: Mesh, cells: Indices) -> Array:
    """The mean of each cell's nodes."""
    return cell_nodes(mesh, cells).mean(axis=1)


def cell_volumes(mesh: Mesh, cells: Indices) -> Array:
    """The measure of each cell."""
    nodes = cell_nodes(mesh, cells)
    volumes = np.zeros(len(cells))
    for point, weight in zip(*basix.make_quadrature(mesh.basix_cell(), 3), strict=True):
        jacobian = _jacobian(mesh, nodes, np.tile(point, (len(cells), 1)))
        volumes += weight * np.sqrt(np.linalg.det(jacobian.mT @ jacobian))
    return volumes


def pull_back(mesh: Mesh, cells: Indices, points: Array) -> tuple[Array, Array]:
    """Reference coordinates of one point for each cell, and how far outside the cell it lies.

    The distance is relative to the size of the cell, and zero inside. Cells of a lower
    dimension than the space give the nearest point.
    """
    nodes = cell_nodes(mesh, cells)
    origin = nodes.mean(axis=1)
    nodes, points = nodes - origin[:, None], points - origin
    reference = np.tile(reference_midpoint(mesh), (len(cells), 1))
    affine = mesh.ufl_domain().is_piecewise_linear_simplex_domain()
    for _ in range(1 if affine else _NEWTON_STEPS):
        jacobian = _jacobian(mesh, nodes, reference)
        defect = points - _combine(mesh, nodes, reference, ())
        step = _least_squares(jacobian, defect)
        # Far from the cell, a curved map may fold.
        reference = reference + step if affine else np.clip(reference + step, -0.5, 1.5)
        if np.abs(step).max(initial=0.0) < 1e-14:
            break
    gap = np.linalg.norm(points - _combine(mesh, nodes, reference, ()), axis=1)
    size = np.linalg.norm(nodes, axis=2).max(axis=1, initial=0.0)
    is_simplex = mesh.ufl_cell().is_simplex
    beyond = (reference.sum(axis=1) if is_simplex else reference.max(axis=1)) - 1
    return reference, np.maximum.reduce([gap / size, beyond, -reference.min(axis=1)])


def _combine(mesh: Mesh, nodes: Array, points: Array, axes: tuple[int, ...]) -> Array:
    element = mesh.ufl_domain().ufl_coordinate_element().sub_elements[0]
    return np.einsum("pn,png->pg", derivative_table(element, points, axes), nodes)


def _jacobian(mesh: Mesh, nodes: Array, points: Array) -> Array:
    columns = [_combine(mesh, nodes, points, (axis,)) for axis in range(mesh.topology.dim)]
    return np.stack(columns, axis=2)


def _least_squares(matrices: Array, vectors: Array) -> Array:
    right = vectors[:, :, None]
    if matrices.shape[1] != matrices.shape[2]:
        matrices, right = matrices.mT @ matrices, matrices.mT @ right
    try:
        return np.linalg.solve(matrices, right)[:, :, 0]
    except np.linalg.LinAlgError:
        return (np.linalg.pinv(matrices) @ right)[:, :, 0]
