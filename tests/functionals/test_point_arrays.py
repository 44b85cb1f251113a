"""Vectors, and values at many points, as arrays."""

import numpy as np
import pytest
import ufl
from cases import field, lagrange, scalar_problem
from dolfinx import fem
from pytest import approx

import fe_opt as fo


@pytest.mark.three_ranks
@pytest.mark.parametrize("unit", [1, 1e-20])
def test_shapes_and_order(unit):
    p = scalar_problem()
    w = field(lagrange(p.mesh, 2, (2,)), lambda x: [unit * x[0] * x[1], x[0] ** 2])
    points = np.random.default_rng(0).random((10_000, 2))
    x, y = points.T
    for expression, where, expected in [
        (w, (0.3, 0.5), [0.15 * unit, 0.09]),
        (w, [(0.3, 0.5)], [[0.15 * unit, 0.09]]),
        (w[0], points, unit * x * y),
        (ufl.grad(w)[0, :], points, unit * points[:, ::-1]),
        (ufl.outer(w, p.x), (1, 0.5), [[unit / 2, unit / 4], [1, 0.5]]),
    ]:
        found = fo.evaluate(fo.point_value(expression, where))
        assert found.shape == np.shape(expected)
        np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_traces_in_time_and_lists():
    p = scalar_problem()
    k, times = fem.Constant(p.mesh, 2.0), np.linspace(0, 1, 5)
    pde = fo.TransientPDE((fo.Dt(p.u) - k * p.x[0]) * p.v * ufl.dx, p.u, times=times, initial=0)
    points = np.array([(0.1, 0.2), (0.7, 0.3), (1, 1)])
    gauges, last = fo.point_value(p.u, points), fo.point_value(p.u, points[-1])
    traces = np.array([fo.evaluate(gauges) for _ in pde.steps()])
    assert traces == approx(2 * np.outer(times, points[:, 0]))
    now, corner, number = fo.evaluate([gauges, last, k])
    assert (*now, corner, number) == approx((0.2, 1.4, 2, 2, 2))

    before = pde.counts["linear_solves"]
    assert fo.evaluate([fo.at_time(last, t) for t in times], along=pde) == approx(2 * times)
    assert pde.counts["linear_solves"] - before <= 4

    for use in [
        lambda: fo.ReducedFunctional(gauges, pde, k),
        lambda: fo.at_time(gauges, 1),
        lambda: last + gauges,
        lambda: gauges <= 1,
        lambda: fo.Scenarios({k: [1, 2]}).sum(gauges),
    ]:
        with pytest.raises(fo.ProblemError, match=r"scalar.*shape \(3,\)"):
            use()
    with pytest.raises(fo.ProblemError, match="no `along`"):
        fo.evaluate(gauges, along=pde)
