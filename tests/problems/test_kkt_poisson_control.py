"""The all-at-once Poisson control problem against its closed form, and against reduced Newton."""

import numpy as np
import pytest

import fe_opt as fo
from fe_opt.forms.norms import l2_norm
from fe_opt.problems import kkt_poisson_control

ERRORS = ("state_l2_error", "control_l2_error", "adjoint_l2_error")


def solve(**parameters):
    problem = kkt_poisson_control.build(**parameters)
    outcome = problem.solve(progress=False)
    found = problem.measure(outcome)
    assert outcome.converged
    assert [name for name, r in problem.references.items() if not r.accepts(found[name])] == []
    return found, problem.fields, outcome.result


@pytest.mark.parametrize(
    ("dimension", "alpha", "refine", "optimum"),
    [
        (1, 1e-4, 1, 2.458948603e-3),
        (2, 1e-6, 1, 4.872352258e-5),
        (2, 1e-4, 1, 5.060225172e-3),
        (3, 1e-4, 2, 5.959618253e-3),
    ],
)
def test_all_three_fields_converge_at_order_two(dimension, alpha, refine, optimum):
    coarse, fine = (
        solve(dimension=dimension, alpha=alpha, refine=r)[0] for r in (refine - 1, refine)
    )
    assert [np.log2(coarse[name] / fine[name]) for name in ERRORS] == pytest.approx(
        [2, 2, 2], abs=0.1
    )
    assert abs(fine["objective"] - optimum) < abs(coarse["objective"] - optimum) / 3.5
    assert fine["objective"] == pytest.approx(optimum, rel=1e-2)


@pytest.mark.parametrize(("control_degree", "order"), [(1, 2), (2, 3)])
def test_the_control_has_a_degree_of_its_own(control_degree, order):
    coarse, fine = (
        solve(dimension=1, degree=2, control_degree=control_degree, refine=r)[0] for r in (0, 1)
    )
    orders = [np.log2(coarse[name] / fine[name]) for name in ERRORS]
    assert orders == pytest.approx([3, order, 3], abs=0.25)


@pytest.mark.parametrize("other", [{"method": "newton"}, {"solver": "multigrid"}])
def test_other_ways_reach_the_same_discrete_optimum(other):
    (found, fields, result), (found_too, fields_too, result_too) = solve(), solve(**other)
    assert (result.method, result_too.method) == ("kkt", other.get("method", "kkt"))
    if "solver" in other:
        assert 1 < result_too.counts["linear_iterations"] < 40
    assert found_too["objective"] == pytest.approx(found["objective"], rel=1e-7)
    for name, field in fields.items():
        size = fo.evaluate(l2_norm(field))
        assert fields_too[name].x.array == pytest.approx(field.x.array, abs=1e-4 * size)


def test_with_equal_spaces_the_control_is_a_multiple_of_the_adjoint():
    _, fields, _ = solve(alpha=1e-2)
    assert fo.evaluate(l2_norm(fields["control"] + fields["adjoint"] / 1e-2)) < 1e-8


def test_multigrid_is_refused_for_a_reduced_method():
    with pytest.raises(fo.ProblemError, match="multigrid is for method = kkt"):
        kkt_poisson_control.build(method="lbfgs", solver="multigrid")
