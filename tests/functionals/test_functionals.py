"""Functions of integrals, and values at points."""

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import WORLD, check_on_any_ranks, field, lagrange, scalar_problem, square
from dolfinx import fem, mesh

import fe_opt as fo


def test_arithmetic():
    p = scalar_problem()
    c = fem.Constant(p.mesh, [2.0, 3.0])
    half, third = fo.Functional(p.x[0] * ufl.dx), p.x[0] ** 2 * ufl.dx
    cases = [
        (half + third - 1, -1 / 6),
        (third - half, -1 / 6),
        (third / half, 2 / 3),
        (np.float64(3) * -half, -1.5),
        (c[0] / half**2 + c[1] * half, 9.5),
        (4**half * abs(half - 1), 1),
        (half ** c[1], 1 / 8),
        ((half * third).apply(ufl.sqrt), 6**-0.5),
        (half.apply(lambda s: ufl.max_value(s, c[0]) + ufl.erf(0 * s)), 2),
        (sum([half, half, half]), 1.5),
        (ufl.dot(c, c), 13),
        (2.5, 2.5),
    ]
    assert [fo.evaluate(f) for f, _ in cases] == pytest.approx([value for _, value in cases])


def test_derivatives_of_a_function_of_integrals_points_and_constants():
    def build(comm):
        p = scalar_problem(comm=comm)
        c = fem.Constant(p.mesh, [1.0, 2.0])
        pde = fo.PDE(p.laplace + (p.u**3 - 10 * c[0] - 30 * p.q) * p.v * ufl.dx, p.u, p.clamped)
        mean, energy = fo.Functional(p.u * ufl.dx), fo.Functional(ufl.grad(p.u) ** 2 * ufl.dx)
        probe = fo.point_value(ufl.exp(p.u * c[1]) * p.u.dx(0) + p.q**2, (0.3, 0.55))
        cost = energy.apply(ufl.sqrt) / mean + (c[1] * mean - probe) ** 2 + ufl.dot(c, c) ** 1.5
        return fo.ReducedFunctional(cost + cost * (p.q**2 * p.domain.ds("top")), pde, [p.q, c])

    check_on_any_ranks(build)


def distorted(cell):
    if cell == "interval":
        grid = mesh.create_unit_interval(WORLD, 5)
    elif cell in ("triangle", "quadrilateral"):
        grid = square(3, cell).mesh
    else:
        grid = mesh.create_unit_cube(WORLD, 2, 2, 2, mesh.CellType[cell])
    x, dim = grid.geometry.x, grid.geometry.dim
    x[:, :dim] += 0.1 * np.prod(np.sin(np.pi * x[:, :dim]), axis=1, keepdims=True)
    return grid


@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_values_and_derivatives_at_points_of_distorted_cells(cell):
    grid = distorted(cell)
    dim = grid.geometry.dim
    u, x = field(lagrange(grid, 3), lambda x: x[0] ** 2 + x[dim - 1]), ufl.SpatialCoordinate(grid)
    points = np.random.default_rng(0).random((50, dim))
    expression = ufl.as_vector([ufl.sin(u) * x[0], u.dx(0), ufl.div(ufl.grad(u))])
    a, b = points[:, 0], points[:, -1]
    data = np.column_stack([np.sin(a**2 + b) * a, 2 * a + (dim == 1), 2 + 0 * a])
    assert fo.evaluate(fo.point_misfit(expression, points, data)) < 1e-18
    weights = np.arange(50.0)
    misfit = fo.point_misfit(expression, points, data + np.array([1, 0, 2]), weights=weights)
    assert fo.evaluate(misfit) == pytest.approx(2.5 * weights.sum())


def test_points_in_mixed_and_piola_spaces():
    grid = distorted("tetrahedron")
    elements = [basix.ufl.element(family, "tetrahedron", 2) for family in ("P", "N2curl", "BDM")]
    w = field(fem.functionspace(grid, basix.ufl.mixed_element(elements)))
    w.sub(0).interpolate(lambda x: x[0] * x[1])
    for index in (1, 2):
        w.sub(index).interpolate(lambda x: [x[1] * x[2], x[0] ** 2, x[2] ** 2])
    p, e, h = ufl.split(w)
    expression = ufl.as_vector([p, e[0], ufl.curl(e)[2], h[1], ufl.div(h), w.sub(2)[2]])
    points = np.random.default_rng(1).random((40, 3))
    x, y, z = points.T
    data = np.column_stack([x * y, y * z, 2 * x - z, x**2, 2 * z, z**2])
    assert fo.evaluate(fo.point_misfit(expression, points, data)) < 1e-20


def test_points_in_curved_cells_and_on_a_facet_submesh():
    straight = square(2).mesh
    curved = fem.interpolate_geometry(straight, fem.coordinate_element(mesh.CellType.triangle, 2))
    curved.geometry.x[:, 1] += 0.3 * curved.geometry.x[:, 0] * (1 - curved.geometry.x[:, 0])
    u = field(lagrange(curved, 2), lambda x: x[0] + 2 * x[1])
    assert fo.evaluate(fo.point_value(u + u.dx(1), (0.3, 1.06))) == pytest.approx(4.42)

    q = field(lagrange(square().submesh("top"), 2), lambda x: x[0] ** 2)
    assert fo.evaluate(fo.point_value(q + q.dx(0), (0.3, 1.0))) == pytest.approx(0.69)
    with pytest.raises(fo.ProblemError, match="outside"):
        fo.point_value(q, (0.3, 0.9))


@pytest.mark.three_ranks
def test_points_on_vertices_borders_and_the_boundary_count_once():
    ticks = np.linspace(0, 1, 9)
    points = np.array([*np.dstack(np.meshgrid(ticks, ticks)).reshape(-1, 2), (0.5, 0.5)])

    def build(comm):
        p = scalar_problem(comm=comm)
        p.u.x.array[:] = 1.0
        assert fo.evaluate(fo.point_misfit(p.u, points, np.zeros(82))) == pytest.approx(41)
        pde = fo.PDE(p.laplace + (p.u**3 + p.u - p.q) * p.v * ufl.dx, p.u)
        # The gradient jumps at these points, so the choice of a cell shows.
        misfit = fo.point_misfit(ufl.as_vector([p.u**2, 30 * p.u.dx(0)]), points, points)
        return fo.ReducedFunctional(misfit, pde, p.q)

    check_on_any_ranks(build)


def test_a_hundred_thousand_observations():
    p = scalar_problem(32)
    points = np.random.default_rng(2).random((100_000, 2))
    pde = fo.PDE((p.u - p.q) * p.v * ufl.dx, p.u)
    reduced = fo.ReducedFunctional(fo.point_misfit(p.u, points, points[:, 1]), pde, p.q)
    p.q.interpolate(lambda x: x[0])
    difference = points[:, 0] - points[:, 1]
    assert reduced.value() == pytest.approx(difference @ difference / 2)
    assert reduced.derivative({p.q: p.q}) == pytest.approx(difference @ points[:, 0])


@pytest.mark.three_ranks
def test_bad_observations_raise_on_every_rank():
    p = scalar_problem()
    inside = np.array([[0.1, 0.2], [0.3, 0.4]])
    for call, message in [
        (lambda: fo.point_value(p.u, (1.01, 0.5)), r"\(1.01, 0.5\) lies outside"),
        (lambda: fo.point_misfit(p.u, [*inside, (-1, 0)], np.ones(3)), "outside"),
        (lambda: 2 * fo.point_value(ufl.grad(p.u), (0.5, 0.5)), "pick a component"),
        (lambda: fo.Functional(fo.point_value(p.u, inside)), "one point"),
        (lambda: fo.point_value(p.u, (0.5, 0.5, 0.5)), "rows of 2 coordinates"),
        (lambda: fo.point_misfit(p.v, inside, [1, 1]), "without test functions"),
        (lambda: fo.point_misfit(p.u, inside, np.ones(3)), r"shape \(2,\), not \(3,\)"),
        (lambda: fo.point_misfit(p.u, inside, [1, np.nan]), "NaN or infinity, first in row 1"),
        (lambda: fo.point_misfit(p.u, inside, [1, 1], weights=[1, -1]), "negative"),
        (lambda: fo.evaluate(fo.point_value(ufl.FacetNormal(p.mesh)[0], (0, 0))), "FacetNormal"),
    ]:
        with pytest.raises(fo.ProblemError, match=message):
            call()
    if WORLD.size > 1:
        with pytest.raises(fo.ProblemError, match="differ between ranks"):
            fo.point_misfit(p.u, inside, [1, WORLD.rank])
