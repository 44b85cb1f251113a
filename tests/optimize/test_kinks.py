"""The manual's recipes for L¹ and total variation, and what happens without them."""

import numpy as np
import pytest
import ufl
from cases import distance, field, minimize, scalar_problem, square
from dolfinx import fem
from ufl import dS, dx

import fe_opt as fo
from fe_opt.optimize.kinks import may_have_kinks
from fe_opt.reduced.reduced_functional import problem_of

# Of the control, of length and of the cost.
UNITS = [(1.0, 1.0, 1.0), (2e11, 1e-6, 1e-20)]


class Denoising:
    """½∫(u − d)² with u = q in each cell, so that optima have closed forms."""

    def __init__(self, data, size=1.0, length=1.0, cost=1.0):
        self.mesh = square(4).mesh
        self.mesh.geometry.x[:] *= length
        self.Q = fem.functionspace(self.mesh, ("DG", 0))
        self.u, self.q = field(self.Q), field(self.Q)
        self.d = field(self.Q, lambda x: size * data(x / length))
        self.weight = fem.Constant(self.mesh, cost / (size * length) ** 2)
        self.misfit = self.weight * (self.u - self.d) ** 2 / 2 * dx

    def reduced(self, term, source, controls):
        pde = fo.PDE((self.u - source) * ufl.TestFunction(self.Q) * dx, self.u)
        return fo.ReducedFunctional(self.misfit + term, pde, controls)


def wave(x):
    return np.sin(7 * x[0] + 3 * x[1])


def step(x):
    return 1.0 * (x[0] > 0.5)


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("method", ["auto", "lbfgs", "kkt"])
def test_two_parts_give_the_soft_threshold_with_exact_zeros(method, units):
    p, size = Denoising(wave, *units), units[0]
    plus, minus, beta = p.q, field(p.Q), fem.Constant(p.mesh, 0.4 * size)
    parts = [fo.Control(part, lower=0, upper=size / 2) for part in (plus, minus)]
    reduced = p.reduced(p.weight * beta * (plus + minus) * dx, plus - minus, parts)
    assert minimize(reduced, method=method).converged
    for part, sign in ((plus, 1), (minus, -1)):
        best = np.clip(sign * p.d.x.array / size - 0.4, 0, 0.5)
        assert distance(part.x.array / size, best) < 1e-5
        assert distance(part.x.array[best == 0]) == 0


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("method", ["kkt", "newton"])
def test_smoothed_total_variation_tends_to_the_closed_form_for_a_step(method, units):
    p, (size, length, cost) = Denoising(step, *units), units
    beta = p.weight * fem.Constant(p.mesh, 0.05 * size * length)
    epsilon, s = fem.Constant(p.mesh, 1.0), ufl.jump(p.q)
    smoothed = ufl.sqrt(s**2 + epsilon**2)
    reduced = p.reduced(beta * smoothed * dS, p.q, p.q)
    for share in (1, 0.1, 0.01, 0.001):
        epsilon.value = share * size / 4
        result = minimize(reduced, method=method)
        assert result.converged
        assert result.iterations < 25
        excess = fo.evaluate(p.misfit + beta * abs(s) * dS) - 0.045 * cost
        gap = fo.evaluate(beta * (abs(s) - s**2 / smoothed) * dS)
        assert 0 < excess < 1.001 * gap < share * 0.045 * cost
        assert distance(p.q.x.array / size, 0.1 + 0.8 * p.d.x.array / size) < share


def with_abs(units=UNITS[0]):
    p = Denoising(wave, *units)
    term = p.weight * fem.Constant(p.mesh, 0.4 * units[0]) * abs(p.q) * dx
    return p.reduced(term, p.q, p.q)


@pytest.mark.parametrize("method", ["auto", "lbfgs", "kkt", "mma", "scipy:L-BFGS-B"])
def test_abs_is_given_up_with_the_recipe(method):
    with pytest.warns(UserWarning, match="plus - minus.*Costs with kinks"):
        assert not minimize(with_abs(), method=method, max_iterations=15).converged


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("method", ["auto", "kkt"])
def test_a_cost_that_settles_at_a_kink_has_not_converged(method, units):
    with pytest.warns(UserWarning, match="ftol over 5 iterations, but at a kink"):
        assert not minimize(with_abs(units), method=method, ftol=1e-3).converged


def test_ftol_holds_where_no_kink_is_near():
    p = Denoising(lambda x: 3 + wave(x))
    reduced = p.reduced(ufl.sqrt(1 + p.q**4) * dx, p.q, p.q)
    result = minimize(reduced, method="projected-gradient", rtol=1e-14, ftol=1e-2)
    assert result.converged
    assert "ftol" in result.reason
    assert reduced.value() == pytest.approx(result.history[-1]["objective"], rel=1e-12)


def test_a_small_gain_at_a_kink_is_not_taken_for_the_drift_of_a_design():
    """An `atol` as large as the slope of the kink leaves the verdict to the Newton step alone."""
    p = scalar_problem(8)
    q, (x, y) = field(fem.functionspace(p.mesh, ("DG", 0))), p.x
    d = ufl.sin(2 * np.pi * x) * ufl.sin(2 * np.pi * y) * ufl.exp(2 * x) / 6
    J = ((p.u - d) ** 2 / 2 + 1e-5 * q**2 / 2 + 1e-3 * abs(q)) * dx
    pde = fo.PDE(p.laplace - q * p.v * dx, p.u, p.clamped)
    reduced = fo.ReducedFunctional(J, pde, fo.Control(q, lower=-30, upper=30))
    with pytest.warns(UserWarning, match="Costs with kinks"):
        assert not minimize(reduced, method="kkt", atol=1e-3, max_iterations=6).converged


def test_only_a_kink_in_what_varies_is_suspected():
    p = Denoising(wave)

    def is_suspected(term):
        return may_have_kinks(problem_of(p.reduced(fo.Functional(term), p.q, p.q)))

    assert is_suspected(ufl.max_value(p.u, 0) * dx)
    assert is_suspected(abs(fo.Functional(p.q * dx)))
    assert not is_suspected((ufl.max_value(p.u, 0) ** 2 + abs(p.d) * p.q) * dx)
