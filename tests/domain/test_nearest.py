"""Points just off a mesh."""

import basix.ufl
import numpy as np
import pytest
import scipy.spatial
import ufl
from cases import WORLD, field, lagrange, square
from dolfinx import fem, mesh
from pytest import approx

import fe_opt as fo


def from_cells(points, cells, cell):
    element = ufl.Mesh(basix.ufl.element("P", cell, 1, shape=points.shape[1:]))
    count = None if WORLD.rank == 0 else 0
    return mesh.create_mesh(WORLD, cells[:count].astype(np.int64), element, points[:count])


def on_sphere(count):
    z, angle = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - 5**0.5) * np.arange(count)
    return np.column_stack(
        [(1 - z**2) ** 0.5 * np.cos(angle), (1 - z**2) ** 0.5 * np.sin(angle), z]
    )


def on_circle(angles):
    return np.column_stack([np.cos(angles), np.sin(angles)])


def check_taken_to(grid, points, places, size=1.0):
    where = field(lagrange(grid, shape=points.shape[1:]), lambda x: x[: points.shape[1]] / size)
    assert fo.evaluate(fo.point_misfit(where, size * points, places)) < 1e-22


@pytest.mark.three_ranks
def test_a_station_on_a_sphere():
    """z is an eigenfunction of −Δ with the eigenvalue 2."""
    nodes = on_sphere(302)
    hull = scipy.spatial.ConvexHull(nodes)
    V = lagrange(from_cells(nodes, hull.simplices, "triangle"))
    u, v, a = field(V), ufl.TestFunction(V), fem.Constant(V.mesh, 1.0)
    z = ufl.SpatialCoordinate(V.mesh)[2]
    F = (ufl.inner(ufl.grad(u), ufl.grad(v)) - a * z * v) * ufl.dx
    reduced = fo.ReducedFunctional(fo.point_value(u, (0.6, 0, 0.8)), fo.PDE(F, u, nullspace=V), a)
    assert reduced.derivative({a: 1.0}) == approx(0.4, rel=0.03)
    with pytest.raises(fo.ProblemError, match=r"outside.*by 0\.5"):
        fo.point_value(u, 1.5 * nodes[7])
    with pytest.raises(fo.ProblemError, match=f"outside.*by {-hull.equations[:, 3].max():.3g}"):
        fo.point_value(u, (0, 0, 0))


@pytest.mark.three_ranks
@pytest.mark.parametrize("size", [1, 1e-9, 6e6])
def test_a_circle_is_taken_to_its_polygon(size):
    step = np.pi / 6
    nodes = np.vstack([on_circle(step * np.arange(12)), (0, 0)])
    cells = np.array([(i, (i + 1) % 12, 12) for i in range(12)])
    grid = from_cells(size * nodes, cells, "triangle")
    angles = np.linspace(0.01, 6, 40)
    points, normals = on_circle(angles), on_circle(step * (angles // step + 0.5))
    heights = (points * normals).sum(axis=1, keepdims=True) - np.cos(step / 2)
    check_taken_to(grid, points, points - heights * normals, size)
    check_taken_to(grid, 1.02 * nodes, nodes, size)
    rim = mesh.create_submesh(
        grid, 1, mesh.locate_entities_boundary(grid, 1, lambda x: x[0] == x[0])
    )[0]
    check_taken_to(rim, points, points - heights * normals, size)


@pytest.mark.three_ranks
@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_flat_sides_allow_little(cell):
    grid = mesh.create_unit_cube(WORLD, 6, 6, 6, mesh.CellType[cell])
    points = np.array(
        [(1.001, 0.45, 0.52), (1.01, -0.01, 0.3), (1.01, 1.01, 1.01), (0.2, 0.3, 0.4)]
    )
    check_taken_to(grid, points, points.clip(0, 1))
    with pytest.raises(fo.ProblemError, match=r"outside.*by 0\.01"):
        fo.point_value(ufl.SpatialCoordinate(grid)[0], (1.01, 0.45, 0.52))
    with pytest.raises(fo.ProblemError, match="outside"):  # The next side is no bend.
        fo.point_value(ufl.SpatialCoordinate(grid)[0], (1.01, 0.95, 0.52))


def test_a_submesh_and_an_interval_end_where_they_end():
    west = field(lagrange(square().submesh("west")), lambda x: x[1])
    assert fo.evaluate(fo.point_value(west, (-0.001, 0.4))) == approx(0.4)
    with pytest.raises(fo.ProblemError, match=r"outside.*by 0\.001"):
        fo.point_value(west, (0.501, 0.4))
    with pytest.raises(fo.ProblemError, match=r"outside.*by 0\.001; 1 more"):
        fo.point_misfit(field(lagrange(mesh.create_unit_interval(WORLD, 1))), [1.001, 9], [0, 0])
