"""The transient problems: DOpElib's values on its own meshes, and orders against closed forms."""

from math import e, pi
from typing import get_args

import numpy as np
import pytest
import ufl
from dolfinx import fem
from test_poisson_problems import order, solve

import fe_opt as fo
from fe_opt.forms import pricing
from fe_opt.forms.heat import sine_mode
from fe_opt.forms.norms import squared_l2_norm
from fe_opt.forms.stepping import Scheme
from fe_opt.meshes.box import unit_box
from fe_opt.problems import (
    black_scholes,
    heat_1d,
    heat_initial_control,
    heat_mean_control,
    heat_nonlinear,
    heat_source_control,
    heat_time_control,
)
from fe_opt.symbolic.schemes import SCHEMES


def test_the_parameter_offers_every_scheme():
    assert set(get_args(Scheme.__value__)) == set(SCHEMES)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_heat_1d_has_the_stored_value_of_each_scheme(scheme):
    found = solve(heat_1d, scheme=scheme)["midpoint_value"]
    assert found == pytest.approx(heat_1d.STORED[scheme], rel=1e-5)


def test_heat_1d_follows_its_fourier_series():
    series = heat_1d.build(refine=2, steps=200).solve().series
    modes = pi * np.arange(1, 100, 2)
    exact = np.exp(-np.outer(series["time"], modes**2)) @ (4 / modes**2)
    assert series["midpoint_value"][20:] == pytest.approx(exact[20:], rel=3e-3)
    assert exact[100] == pytest.approx(heat_1d.EXACT, rel=1e-7)


@pytest.mark.parametrize(("steps", "cause"), [(25, "must be even"), (0, "between 1 and")])
def test_unfit_numbers_of_steps_are_refused(steps, cause):
    with pytest.raises(fo.ProblemError, match=cause):
        heat_1d.build(steps=steps)


def test_heat_nonlinear_has_the_stored_values_and_second_order():
    found = solve(heat_nonlinear, project_initial=True)
    assert [found["start_value"], found["end_value"]] == pytest.approx([1.00644, 0.999964], 1e-5)
    coarse, fine = (
        solve(heat_nonlinear, refine=refine, steps=steps, scheme="crank-nicolson")
        for refine, steps in ((-1, 8), (0, 16))
    )
    assert order(coarse, fine, "l2_error") == pytest.approx(2, abs=0.05)


def test_black_scholes_has_the_stored_price_and_nears_the_exact_one():
    assert solve(black_scholes)["option_price"] == pytest.approx(2.24846, rel=1e-5)
    fine = solve(black_scholes, refine=1, degree=2, steps=100)
    assert fine["option_price"] == pytest.approx(black_scholes.EXACT, rel=1e-3)


def test_the_product_of_correlated_assets_grows_at_its_known_rate():
    """u = exp((r + C₁₂) t) x₁x₂ solves the equation, and lies in the space."""
    V = fem.functionspace(unit_box(2, 2).mesh, ("Lagrange", 1))
    u, t, x = fem.Function(V), fem.Constant(V.mesh, 0.0), ufl.SpatialCoordinate(V.mesh)
    covariance = fem.Constant(V.mesh, np.array([[0.25, 0.1], [0.1, 0.09]]))
    F = pricing.black_scholes(u, ufl.TestFunction(V), covariance, 0.05)
    exact = ufl.exp(0.15 * t) * x[0] * x[1]
    stepping = {"times": np.linspace(0, 1, 11), "time": t, "scheme": "crank-nicolson"}
    fo.TransientPDE(F, u, [fo.Dirichlet(V, exact)], initial=exact, **stepping).solve()
    assert fo.evaluate(fo.point_value(u, (0.5, 0.5))) == pytest.approx(e**0.15 / 4, rel=1e-5)


def test_heat_initial_control_has_the_stored_optimum_and_converges():
    coarse, fine = solve(heat_initial_control, refine=-1, steps=12), solve(heat_initial_control)
    assert fine["objective"] == pytest.approx(6.78e-5, rel=1e-3)
    assert [fine["start_value"], fine["end_value"]] == pytest.approx([1.00663, 0.99997], rel=1e-5)
    # The steps shrink like h², and the objective is the square of an error.
    assert order(coarse, fine, "control_l2_error") == pytest.approx(2, abs=0.15)
    assert order(coarse, fine, "objective") == pytest.approx(4, abs=0.25)


def test_heat_source_control_converges_at_second_order():
    coarse, fine = (
        solve(heat_source_control, refine=refine, steps=steps, scheme="fractional-step-theta")
        for refine, steps in ((-1, 10), (0, 20))
    )
    assert order(coarse, fine, "objective", 2.8838158196) == pytest.approx(2, abs=0.1)
    assert order(coarse, fine, "control_l2_error") == pytest.approx(2, abs=0.1)
    assert order(coarse, fine, "end_value", 1) == pytest.approx(2, abs=0.1)


def test_heat_time_control_converges_at_first_order_in_the_step():
    coarse, fine = (solve(heat_time_control, refine=1, steps=steps) for steps in (20, 40))
    assert order(coarse, fine, "objective", 1.0447835916) == pytest.approx(1, abs=0.1)
    assert order(coarse, fine, "control_l2_error") == pytest.approx(1, abs=0.1)
    assert order(coarse, fine, "state_l2_error") == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("store", ["disk", 3])
def test_the_store_does_not_change_what_is_reported(store):
    size = {"refine": -2, "steps": 10, "method": "newton"}
    expected = solve(heat_time_control, **size)
    assert solve(heat_time_control, store=store, **size) == pytest.approx(expected, rel=1e-9)


def test_heat_mean_control_starts_from_the_stored_value_under_the_trapezoidal_rule():
    problem = heat_mean_control.build(refine=-1, steps=300, scheme="backward-euler")
    pde, total_heat = problem.subject.pde, problem.series["total_heat"]
    squares = [fo.evaluate(total_heat) ** 2 for _ in pde.steps()]
    distance = fo.evaluate(squared_l2_norm(sine_mode(pde.states[0].function_space.mesh)))
    assert (np.trapezoid(squares, pde.times) + distance) / 2 == pytest.approx(8.15404, rel=1e-5)
