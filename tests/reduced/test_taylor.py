import math

import numpy as np
import pytest
import ufl
from cases import distance, scalar_problem, tracking
from dolfinx import fem

import fe_opt as fo
from fe_opt.parallel import dot
from fe_opt.reduced.reduced_functional import problem_of
from fe_opt.reduced.sweeps import Sweeps


def test_it_leaves_everything_as_it_was():
    p = scalar_problem()
    a, b = fem.Constant(p.mesh, 1.0), fem.Constant(p.mesh, 1.0)
    pde = fo.PDE(p.laplace - a * p.v * ufl.dx, p.u, p.clamped)
    reduced = fo.ReducedFunctional((a**3 + a * b**2) * ufl.dx, pde, [a, b])
    for state_is_solved in (False, True):
        state = p.u.x.array.copy()
        assert (distance(state) > 0) == state_is_solved
        result = fo.taylor_test(reduced)
        assert result.passed
        assert (result.gradient_rate, result.hessian_rate) == pytest.approx((2, 3), abs=0.05)
        assert (float(a), float(b)) == (1, 1)
        assert distance(p.u.x.array, state) == 0
        assert list(reduced.gradient().values()) == pytest.approx([4, 2])


def test_a_quadratic_passes_on_round_off():
    result = fo.taylor_test(tracking(8).reduced)
    assert result.passed
    assert result.gradient_remainders[0] / result.gradient_remainders[1] == pytest.approx(
        4, rel=1e-6
    )
    # The rate comes from the last remainders above round-off, which may be a thirtieth of them.
    assert result.gradient_rate == pytest.approx(2, abs=math.log2(1 + 1 / 30) / 2)
    assert result.hessian_rate == math.inf
    assert "exact to round-off" in str(result)


@pytest.mark.parametrize("cubic", [0, 10])
@pytest.mark.parametrize("seed", range(3))
def test_an_error_orthogonal_to_the_gradient_fails(cubic, seed, monkeypatch):
    reduced = tracking(8, cubic=cubic).reduced
    assert fo.taylor_test(reduced, seed=seed).passed
    right = problem_of(reduced).derivative()
    error = np.random.default_rng(reduced.comm.rank).normal(size=len(right))
    error -= right * dot(reduced.comm, error, right) / dot(reduced.comm, right, right)
    error *= 0.01 * (dot(reduced.comm, right, right) / dot(reduced.comm, error, error)) ** 0.5
    monkeypatch.setattr(Sweeps, "derivative", lambda _: right + error)
    result = fo.taylor_test(reduced, seed=seed)
    assert not result.passed
    assert result.gradient_rate < 1.5


@pytest.mark.parametrize("cubic", [0, 10])
def test_an_error_in_the_hessian_fails(cubic, monkeypatch):
    p = tracking(8, cubic=cubic)
    p.q.x.array[:] = 20.0
    right = Sweeps.hessian_action
    monkeypatch.setattr(Sweeps, "hessian_action", lambda *args: 1.01 * right(*args))
    result = fo.taylor_test(p.reduced)
    assert not result.passed
    assert result.gradient_rate == pytest.approx(2, abs=0.05)


def test_it_stays_within_the_bounds():
    p = scalar_problem()
    p.q.x.array[:] = 1.0
    pde = fo.PDE(p.laplace - p.q * p.v * ufl.dx, p.u, p.clamped)
    cost = ((1 - p.q + 1e-14) ** 4.5 + p.u**3) * ufl.dx  # NaN beyond the bound
    assert fo.taylor_test(fo.ReducedFunctional(cost, pde, fo.Control(p.q, upper=1))).passed


def modulus_and_load(offset=0.0, load=0.0):
    """A modulus in pascals, and a load in small units that counts for little in the cost."""
    p = scalar_problem(2)
    c = fem.Constant(p.mesh, [2e11, load])
    stiffness = c[0] / 1e11 * ufl.inner(ufl.grad(p.u), ufl.grad(p.v))
    pde = fo.PDE((stiffness - p.v) * ufl.dx, p.u, p.clamped)
    cost = fo.Functional(p.u**2 * ufl.dx) + 1e-9 * (c[1] / 1e-12 - 1) ** 4 + offset
    return fo.ReducedFunctional(cost, pde, c)


@pytest.mark.parametrize("load", [0, 1e-25, 2e-12])
def test_an_error_in_a_weak_control_fails_and_is_named(load, monkeypatch):
    reduced = modulus_and_load(load=load)
    assert fo.taylor_test(reduced).passed
    right = Sweeps.derivative
    monkeypatch.setattr(Sweeps, "derivative", lambda s: right(s) * [1, 1.01][: len(right(s))])
    result = fo.taylor_test(reduced)
    assert not result.passed
    assert "for component 1 of the Constant" in str(result)


def test_a_change_that_is_lost_beside_the_cost_is_inconclusive():
    result = fo.taylor_test(modulus_and_load(offset=1e12))
    assert not result.passed
    assert "inconclusive" in str(result)
    assert math.isnan(result.gradient_rate)


@pytest.mark.parametrize("error", [0, 0.3])
def test_noise_makes_it_inconclusive_whether_the_gradient_is_right_or_not(error, monkeypatch):
    p, random = tracking(4, cubic=1), np.random.default_rng(0)
    p.q.x.array[:] = 5.0
    value, derivative = fo.ReducedFunctional.value, Sweeps.derivative
    monkeypatch.setattr(Sweeps, "derivative", lambda s: (1 + error) * derivative(s))
    monkeypatch.setattr(
        fo.ReducedFunctional, "value", lambda s: value(s) * (1 + 1e-3 * random.normal())
    )
    result = fo.taylor_test(p.reduced)
    assert not result.passed
    assert "inconclusive" in str(result)


def test_round_off_that_grows_with_the_step_is_no_failure():
    """A hundredth of a kelvin, on top of room temperature."""
    p = scalar_problem(4)
    wall = fem.Constant(p.mesh, 293.15)
    pde = fo.PDE(p.laplace - 0.01 * p.v * ufl.dx, p.u, [fo.Dirichlet(p.V, wall)])
    reduced = fo.ReducedFunctional((p.u - 293.16) ** 2 * ufl.dx, pde, wall)
    assert all(fo.taylor_test(reduced, seed=seed).passed for seed in range(3))


def test_a_control_without_effect_here_does_not_spoil_the_test():
    p = scalar_problem(2)
    c = fem.Constant(p.mesh, [0.0, 3.0])
    pde = fo.PDE(p.laplace - c[0] * ufl.exp(-c[1]) * p.v * ufl.dx, p.u, p.clamped)
    assert fo.taylor_test(fo.ReducedFunctional((p.u - 1) ** 2 * ufl.dx, pde, c)).passed
