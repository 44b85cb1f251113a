"""`sparse_control` against a solver that does not split the control."""

import pytest
from independent_sparse import optimum

from fe_opt.problems import sparse_control


def test_the_stored_reference_is_the_independent_one():
    cost, q = optimum(32)
    assert (cost, (q == 0).mean(), abs(q).mean()) == pytest.approx(sparse_control.OPTIMA[0], 1e-7)


@pytest.mark.parametrize(("alpha", "beta", "bound"), [(1e-6, 3e-3, 20.0), (1e-4, 1e-4, 1e3)])
def test_other_weights_and_bounds(alpha, beta, bound):
    problem, (cost, q) = (
        sparse_control.build(-2, alpha, beta, bound),
        optimum(8, alpha, beta, bound),
    )
    result = problem.solve(progress=False)
    found = problem.measure(result)
    assert result.counts["linear_solves"] < 250
    assert found["objective"] == pytest.approx(cost, rel=1e-8)
    assert found["zero_fraction"] == pytest.approx((q == 0).mean())
