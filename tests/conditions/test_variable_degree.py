"""A degree for each cell."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import WORLD, check_on_any_ranks, field, lagrange, scalar_problem
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import fe_opt as fo
from fe_opt.forms.norms import l2_norm


def halves(west, east):
    return lambda x: np.where(x[0] < 0.5, west, east)


def box(cell, comm=WORLD):
    kind = mesh.CellType[cell]
    if cell == "interval":
        return mesh.create_unit_interval(comm, 4)
    create = mesh.create_unit_square if mesh.cell_dim(kind) == 2 else mesh.create_unit_cube
    return create(comm, *[2] * mesh.cell_dim(kind), kind)


@pytest.mark.three_ranks
@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "tetrahedron"])
def test_each_half_holds_the_polynomials_of_its_degree_and_no_more(cell):
    grid = box(cell)
    V, x = lagrange(grid, 4), ufl.SpatialCoordinate(grid)
    u, v, extra = field(V), ufl.TestFunction(V), fem.Constant(grid, 0.0)
    held = sum(x) ** 2 + ufl.max_value(x[0] - 0.5, 0) * sum(x) ** 3
    target = held + extra * ufl.min_value(x[0] - 0.5, 0) ** 3
    pde = fo.PDE((u - target) * v * dx(degree=8), u, [fo.VariableDegree(V, halves(2, 4))])
    pde.solve()
    assert fo.evaluate(l2_norm(u - target, dx(degree=8))) < 1e-12
    extra.value = 1.0
    pde.solve()
    assert fo.evaluate(l2_norm(u - target, dx(degree=8))) > 1e-5


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_one_lower_degree_everywhere_is_the_space_of_that_degree(cell):
    grid = box(cell)
    x, found = ufl.SpatialCoordinate(grid), []
    for V, degree in ((lagrange(grid, 2, (2,)), None), (lagrange(grid, 3, (2,)), halves(2, 2))):
        u, v = field(V), ufl.TestFunction(V)
        F = (inner(grad(u), grad(v)) - ufl.exp(x[0]) * v[0] - x[1] * v[1]) * dx(degree=7)
        pde = fo.PDE(
            F, u, [fo.Dirichlet(V, 0.0), *([fo.VariableDegree(V, degree)] if degree else [])]
        )
        pde.solve()
        found.append((pde.unknowns, fo.evaluate(inner(u, u) * dx(degree=7))))
    assert found[1] == pytest.approx(found[0], rel=1e-11)


def test_a_discontinuous_space_can_go_down_to_constants():
    grid = box("triangle")
    V, degree = (
        fem.functionspace(grid, ("DG", 2)),
        field(fem.functionspace(grid, ("DG", 0)), halves(0, 1)),
    )
    u = field(V)
    pde = fo.PDE((u - 1) * ufl.TestFunction(V) * dx, u, [fo.VariableDegree(V, degree)])
    assert pde.unknowns == 4 * 1 + 4 * 3


def test_dirichlet_values_do_not_depend_on_the_partition():
    found = []
    for comm in (WORLD, MPI.COMM_SELF):
        V = lagrange(box("tetrahedron", comm), 3)
        u, v, x = field(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
        bcs = [fo.VariableDegree(V, halves(2, 3)), fo.Dirichlet(V, ufl.sin(3 * x[0] + 5 * x[1]))]
        fo.PDE(inner(grad(u), grad(v)) * dx, u, bcs).solve()
        found.append(fo.evaluate(u**2 * dx))
    assert found[0] == pytest.approx(found[1], rel=1e-11)


def test_derivatives_with_a_variable_degree_and_periodicity():
    def build(comm):
        p = scalar_problem(2, 3, comm=comm)
        c = fem.Constant(p.mesh, 0.5)
        bcs = [
            fo.VariableDegree(p.V, halves(3, 2)),
            fo.Periodic(p.V, (1, 0)),
            fo.Dirichlet(p.V, c**2 * ufl.sin(ufl.pi * p.x[0]), on=p.domain.boundary("top")),
        ]
        pde = fo.PDE(p.laplace + (p.u**3 - p.q) * p.v * dx, p.u, bcs)
        return fo.ReducedFunctional((p.u - p.x[0]) ** 2 * dx, pde, [p.q, c])

    check_on_any_ranks(build)


@pytest.mark.parametrize(
    ("element", "degree", "cause"),
    [
        (("P", 2), halves(1, 3), "from 1 to that of the space, 2"),
        (("P", 2), halves(1, 1.5), "whole number"),
        (("P", 2), 1, "scalar Function"),
        (("RT", 2), halves(1, 2), "Lagrange"),
    ],
)
def test_faulty_degrees_are_refused(element, degree, cause):
    with pytest.raises(fo.ProblemError, match=cause):
        fo.VariableDegree(fem.functionspace(box("triangle"), element), degree)
