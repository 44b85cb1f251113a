"""The Poisson problems against closed forms: exact values, and orders of convergence."""

import numpy as np
import pytest

from fe_opt.problems import box_control, nonlinear_poisson, poisson_control

POISSON_OPTIMUM = (25 * np.pi**4 + 1000) / 8


def solve(module, **parameters):
    problem = module.build(**parameters)
    outcome = problem.solve(progress=False)
    found = problem.measure(outcome)
    assert outcome.converged
    assert {k: found[k] for k, r in problem.references.items() if not r.accepts(found[k])} == {}
    return found


def order(coarse, fine, name, exact=0.0):
    return np.log2(abs(coarse[name] - exact) / abs(fine[name] - exact))


def test_poisson_control_converges_at_the_expected_orders():
    coarse, fine = (solve(poisson_control, refine=refine) for refine in (-1, 0))
    assert fine["objective"] == pytest.approx(POISSON_OPTIMUM, rel=1e-5)
    # The control is Q1 and the state Q2; the objective is stationary, so its order is doubled.
    assert order(coarse, fine, "control_l2_error") == pytest.approx(2, abs=0.15)
    assert order(coarse, fine, "state_l2_error") == pytest.approx(3, abs=0.25)
    assert order(coarse, fine, "objective", POISSON_OPTIMUM) == pytest.approx(4, abs=0.25)


def test_poisson_control_by_trust_region_on_triangles():
    found = solve(poisson_control, refine=-1, alpha=1e-2, cell="simplex", method="trust-region")
    assert found["objective"] == pytest.approx((25 * np.pi**4 + 100) / 8, rel=1e-4)


def test_box_control_holds_its_bounds_exactly_at_the_nodes():
    problem = box_control.build(refine=-1)
    problem.solve(progress=False)
    values = np.concatenate(problem.comm.allgather(problem.subject.controls[0].variable.x.array))
    assert (values.min(), values.max()) == (-500, 500)


def test_box_control_with_slack_bounds_is_poisson_control():
    found = solve(box_control, refine=-1, bound=2000.0)
    assert found["objective"] == pytest.approx(POISSON_OPTIMUM, rel=1e-4)
    assert found["active_fraction"] == 0


@pytest.mark.parametrize(
    ("dimension", "cell", "jacobian"),
    [
        (1, "simplex", "assembled"),
        (2, "cube", "finite-difference"),
        (2, "cube", "matrix-free"),
        (3, "simplex", "assembled"),
    ],
)
def test_quadratic_elements_reproduce_case_a(dimension, cell, jacobian):
    found = solve(
        nonlinear_poisson, case="A", refine=-2, dimension=dimension, cell=cell, jacobian=jacobian
    )
    assert found["mean_value"] == pytest.approx(dimension / 3, abs=1e-8)
    assert found["h1_error"] < 1e-7


@pytest.mark.parametrize(("degree", "cell"), [(1, "cube"), (2, "simplex"), (3, "simplex")])
def test_case_b_converges_at_the_expected_orders(degree, cell):
    coarse, fine = (solve(nonlinear_poisson, refine=r, degree=degree, cell=cell) for r in (-1, 0))
    assert order(coarse, fine, "l2_error") == pytest.approx(degree + 1, abs=0.15)
    assert order(coarse, fine, "h1_error") == pytest.approx(degree, abs=0.15)
    assert abs(fine["newton_iterations"] - coarse["newton_iterations"]) <= 1
