"""Integrals with dP."""

import numpy as np
import pytest
import ufl
from cases import WORLD, check_on_any_ranks, field, lagrange, scalar_problem
from dolfinx import fem, mesh
from pytest import approx

import fe_opt as fo


def marked(grid, where):
    tags = mesh.meshtags(grid, 0, mesh.locate_entities(grid, 0, where), 1)
    return ufl.Measure("dP", domain=grid, subdomain_data=tags)


@pytest.mark.three_ranks
def test_each_vertex_counts_once():
    p = scalar_problem()
    middle = marked(p.mesh, lambda x: np.isclose(x[0], 0.5))
    assert fo.evaluate(1 * ufl.dP(p.mesh)) == 25
    assert fo.evaluate(p.x[1] * middle(1) + p.x[0] * middle) == approx(2.5 + 12.5)
    west = field(lagrange(p.domain.submesh("west")), lambda x: x[1])
    assert fo.evaluate(west * middle(1)) == approx(2.5)
    with pytest.raises(fo.ProblemError, match="outside"):
        fo.evaluate(west * middle)
    with pytest.raises(fo.ProblemError, match="tag"):
        fo.evaluate(1 * middle(2))

    heights = fo.Functional(p.x[1] * middle(1))
    assert fo.evaluate(heights) == approx(2.5)
    p.mesh.geometry.x[:] *= 1e-9
    assert 1e9 * fo.evaluate(heights) == approx(2.5)


@pytest.mark.three_ranks
def test_a_rank_may_have_no_vertex():
    V = lagrange(mesh.create_unit_interval(WORLD, 1))
    u, v, a = field(V), ufl.TestFunction(V), fem.Constant(V.mesh, 3.0)
    end = marked(V.mesh, lambda x: x[0] > 0.5)(1)
    pde = fo.PDE(u.dx(0) * v.dx(0) * ufl.dx + u * v * ufl.dP - a * v * end, u)
    assert fo.ReducedFunctional(u * end, pde, a).value() == approx(2)


@pytest.mark.three_ranks
def test_what_jumps_is_taken_from_the_cell_of_point_value():
    def build(comm):
        p = scalar_problem(comm=comm)
        middle = marked(p.mesh, lambda x: np.isclose(x[0], 0.5))(1)
        F = p.laplace + (p.u**3 + p.u) * p.v * ufl.dP - p.q * (p.v + p.v.dx(0)) * middle
        reduced = fo.ReducedFunctional(p.u.dx(0) ** 2 * middle, fo.PDE(F, p.u), p.q)
        p.q.interpolate(lambda x: x[1])
        points = np.column_stack([np.full(5, 0.5), np.linspace(0, 1, 5)])
        misfit = fo.point_misfit(p.u.dx(0), points, np.zeros(5), weights=2)
        assert reduced.value() == approx(fo.evaluate(misfit))
        return reduced

    check_on_any_ranks(build)
