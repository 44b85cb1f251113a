"""Control problems beyond their default size: orders of convergence and stored tables."""

import numpy as np
import pytest
import ufl
from test_poisson_problems import order, solve

import fe_opt as fo
from fe_opt.problems import dirichlet_control, point_tracking, two_mesh_control


def test_point_tracking_recovers_the_control_to_second_order():
    coarse, fine = (solve(point_tracking, refine=refine) for refine in (-1, 0))
    errors = [np.subtract(each["control"], [1, 0.5, 1]) for each in (coarse, fine)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx([2, 2, 2], abs=0.05)
    assert order(coarse, fine, "initial_objective", 4.65349) == pytest.approx(2, abs=0.05)


def test_dirichlet_control_matches_an_independent_solution_on_the_same_mesh():
    found = solve(dirichlet_control)
    assert found["initial_objective"] == pytest.approx(16.45134, abs=1e-5)
    assert found["objective"] == pytest.approx(11.23575, abs=1e-5)
    assert found["control"] == pytest.approx([-0.09521, -0.09215, -0.09397, -0.09397, 0], abs=1e-5)


@pytest.mark.parametrize("levels", two_mesh_control.SQUARED_ERRORS)
def test_two_mesh_control_has_dopelibs_errors_under_its_quadrature(levels):
    problem = two_mesh_control.build(*levels)
    found = problem.measure(problem.solve(progress=False))
    assert all(reference.accepts(found[name]) for name, reference in problem.references.items())

    q, u = problem.subject.controls[0].variable, problem.subject.pde.states[0]
    finer = (q if levels[1] > 0 else u).function_space.mesh
    errors = [q - 1000 * two_mesh_control.wave(finer, 1), u - two_mesh_control.wave(finer, 4)]
    squares = [fo.evaluate(error**2 * ufl.dx(finer, degree=3)) for error in errors]
    assert squares == pytest.approx(two_mesh_control.SQUARED_ERRORS[levels], rel=0.035)  # 2 digits


def test_a_control_mesh_finer_than_the_state_mesh_gains_nothing():
    """The optimal control is a multiple of the adjoint, so it lies in the state's space."""
    same, finer = (solve(two_mesh_control, control_refine=levels) for levels in (0, 1))
    for name in ("objective", "control_l2_error", "state_l2_error"):
        assert finer[name] == pytest.approx(same[name], rel=1e-4)
