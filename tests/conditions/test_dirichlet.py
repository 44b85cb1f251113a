"""Dirichlet values against DOLFINx's own interpolation, and against closed forms."""

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import WORLD, distance, field, lagrange, scalar_problem, square
from dolfinx import fem, mesh

import fe_opt as fo


def project(space, bcs):
    """The function nearest to zero that meets the conditions."""
    u = field(space)
    fo.PDE(ufl.inner(u, ufl.TestFunction(space)) * ufl.dx, u, bcs).solve()
    return u


def boundary_dofs(space):
    dim = space.mesh.topology.dim
    space.mesh.topology.create_connectivity(dim - 1, dim)
    facets = mesh.exterior_facet_indices(space.mesh.topology)
    return fem.locate_dofs_topological(space, dim - 1, facets)


@pytest.mark.parametrize(
    ("family", "degree", "shape", "dim"),
    [("Lagrange", 3, (2,), 2), ("RT", 2, None, 2), ("N1curl", 2, None, 3), ("BDM", 1, None, 3)],
)
def test_values_are_those_of_dolfinx(family, degree, shape, dim):
    grid = square(3).mesh if dim == 2 else mesh.create_unit_cube(WORLD, 2, 1, 1)
    V, x = fem.functionspace(grid, (family, degree, shape)), ufl.SpatialCoordinate(grid)
    value = ufl.as_vector([ufl.sin(i + x[0] + 2 * x[1]) for i in range(dim)])
    expected = field(V, lambda x: np.sin(np.arange(dim)[:, None] + x[0] + 2 * x[1]))
    plain = fem.dirichletbc(expected, boundary_dofs(V))
    dofs, _ = plain.dof_indices()
    for condition in (fo.Dirichlet(V, value), fo.Dirichlet(V, expected), plain):
        assert distance(project(V, [condition]).x.array[dofs], expected.x.array[dofs]) < 1e-13


def test_every_way_to_give_a_value_on_a_mixed_space():
    domain = square(2)
    vector = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    scalar = basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(domain.mesh, basix.ufl.mixed_element([vector, scalar]))
    two = fem.Constant(domain.mesh, 2.0)
    collapsed = W.sub(0).collapse()[0]
    pair = fem.locate_dofs_topological((W.sub(0), collapsed), 1, domain.boundary().facets)
    last = fem.locate_dofs_topological(W.sub(1), 1, domain.boundary().facets)
    ways = [
        [fo.Dirichlet(W, (1, two, 3))],
        [fo.Dirichlet(W.sub(0), np.array([1.0, 2.0])), fo.Dirichlet(W.sub(1), 3)],
        [fo.Dirichlet(W, 3.0), fo.Dirichlet(W.sub(0), 1.0), fo.Dirichlet(W.sub(0).sub(1), two)],
        [fo.Dirichlet(W.sub(0), lambda x: [[1], [2]] + 0 * x[:2]), fo.Dirichlet(W.sub(1), 1 + two)],
        [
            fem.dirichletbc(field(collapsed, lambda x: [[1], [2]] + 0 * x[:2]), pair, W.sub(0)),
            fem.dirichletbc(3.0, last, W.sub(1)),
        ],
    ]
    for bcs in ways:
        w = project(W, bcs)
        assert fo.evaluate((w - ufl.as_vector([1, 2, 3])) ** 2 * ufl.ds) < 1e-26


def test_symmetric_tensors():
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2, 2), symmetry=True)
    V = fem.functionspace(square(2).mesh, element)
    value = ufl.as_matrix([[1, 2], [2, 3]])
    assert fo.evaluate((project(V, [fo.Dirichlet(V, value)]) - value) ** 2 * ufl.ds) < 1e-26


@pytest.mark.three_ranks
def test_the_later_condition_wins_at_a_corner():
    p = scalar_problem()
    left = fo.Dirichlet(p.V, 1.0, on=p.domain.boundary("left"))
    bottom = fo.Dirichlet(p.V, 2.0, on=lambda x: np.isclose(x[1], 0))
    for bcs, expected in (([left, bottom], 2.0), ([bottom, left], 1.0)):
        assert fo.evaluate(fo.point_value(project(p.V, bcs), (0, 0))) == pytest.approx(expected)


def test_pinned_points_and_interior_facets():
    p = scalar_problem()
    bcs = [
        fo.Dirichlet(p.V, 5.0, on=[(0.25, 0.75), (1, 1)]),
        fo.Dirichlet(p.V, p.x[1], on=p.domain.boundary("middle")),
    ]
    u = project(p.V, bcs)
    for point, expected in [((0.25, 0.75), 5), ((1, 1), 5), ((0.5, 0.3), 0.3)]:
        assert fo.evaluate(fo.point_value(u, point)) == pytest.approx(expected)


def test_the_normal_is_averaged_at_corners():
    domain = square()
    V = lagrange(domain.mesh, shape=(2,))
    u = project(V, [fo.Dirichlet(V, ufl.FacetNormal(domain.mesh))])
    for point, expected in [((0, 0.5), -1), ((1, 0.25), 1), ((0.5, 1), 0), ((1, 1), 0.5)]:
        assert fo.evaluate(fo.point_value(u[0], point)) == pytest.approx(expected, abs=1e-14)


def test_values_follow_their_data_and_the_mesh():
    p = scalar_problem()
    slope = fem.Constant(p.mesh, 1.0)
    pde = fo.PDE(p.laplace, p.u, [fo.Dirichlet(p.V, slope * p.x[0])])
    pde.solve()
    slope.value = 3.0
    p.mesh.geometry.x[:, 0] *= 2
    pde.solve()
    assert distance(p.u.x.array, 3 * p.V.tabulate_dof_coordinates()[:, 0]) < 1e-13
