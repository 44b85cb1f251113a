"""Refusing cells that have no volume or fold over themselves."""

import basix
import numpy as np

from fe_opt.errors import InputError
from fe_opt.parallel import Array, Indices

_ROUND_OFF = 1e-12


def check_cells(shape: str, degree: int, cells: Indices, points: Array, node_ids: Indices) -> None:
    """Raise unless each cell's Jacobian keeps one sign. Either sign will do for DOLFINx."""
    cell_type = basix.CellType[shape]
    element = basix.create_element(
        basix.ElementFamily.P, cell_type, degree, basix.LagrangeVariant.equispaced
    )
    corners = basix.geometry(cell_type)
    coordinates = points[cells]
    coordinates -= coordinates[:, :1].copy()  # far from the origin, differences lose digits

    def tangents(point: Array) -> Array:
        return element.tabulate(1, point[None])[1:, 0, :, 0] @ coordinates

    at_centre = tangents(corners.mean(axis=0))
    central = oriented_volume(at_centre)
    volume = np.linalg.norm(central, axis=1)
    flat = volume <= _ROUND_OFF * np.linalg.norm(at_centre, axis=2).prod(axis=1)
    repeats = (np.diff(np.sort(cells, axis=1), axis=1) == 0).any(axis=1)
    _refuse(repeats, "degenerate (a node is repeated)", cells, node_ids)
    _refuse(flat, "degenerate (no length, area or volume)", cells, node_ids)
    if cells.shape[1] == corners.shape[1] + 1:
        return  # a straight simplex has one Jacobian
    for point in corners if degree == 1 else basix.make_quadrature(cell_type, 3)[0]:
        agreement = (oriented_volume(tangents(point)) * central).sum(axis=1)
        _refuse(agreement < -1e-6 * volume**2, "tangled or not convex", cells, node_ids)


def oriented_volume(tangents: Array) -> Array:
    """The determinant; on a curve or surface in a larger space, the tangent or normal."""
    _, dim, space_dim = tangents.shape
    if dim == space_dim:
        return np.linalg.det(tangents)[:, None]
    return tangents[:, 0] if dim == 1 else np.cross(tangents[:, 0], tangents[:, 1])


def _refuse(bad: np.ndarray, fault: str, cells: Indices, node_ids: Indices) -> None:
    if bad.any():
        nodes = sorted(node_ids[cells[bad.argmax()]].tolist())
        more = f", and so are {bad.sum() - 1} more" if bad.sum() > 1 else ""
        raise InputError(f"the cell with nodes {nodes} is {fault}{more}")
