"""Derivatives where a norm is zero: their limits if they have any, and an error if not."""

import numpy as np
import pytest
import ufl
from cases import JIT, field, lagrange, square
from dolfinx import fem
from ufl import dot, dx, grad, inner

import fe_opt as fo
from fe_opt.symbolic.at_rest import with_limits_at_rest
from fe_opt.symbolic.derivatives import differentiate, expand
from fe_opt.symbolic.numeric import Program


def norm(a):
    return ufl.sqrt(inner(a, a))


def along_first_axis(cost, order, at, exponent):
    """A derivative as a kernel would compute it."""
    grid = square(1).mesh
    u, p = fem.Constant(grid, np.array(at, float)), fem.Constant(grid, float(exponent))
    derivative = expand(cost(u, p))
    for _ in range(order):
        derivative = differentiate(derivative, u)

    def value_of(leaf):
        is_constant = isinstance(leaf.terminal, fem.Constant)
        return leaf.terminal.value[leaf.component] if is_constant else float(leaf.component == (0,))

    return Program(with_limits_at_rest(derivative))(value_of)


NAN = np.nan
# A function of u and an exponent p; then p, and the first two derivatives along u₀ at u = 0.
CASES = {
    "|u|u": (lambda u, p: norm(u) * u[0], 0, 0, 0),
    "(u·u)^½ u": (lambda u, p: dot(u, u) ** 0.5 * u[0] + u[0], 0, 1, 0),
    "|u|^0.1 u": (lambda u, p: norm(u) ** p * u[0], 0.1, 0, NAN),
    "|u|^1.5 u": (lambda u, p: dot(u, u) ** (p / 2) * u[0], 1.5, 0, 0),
    "|u|^0 u": (lambda u, p: norm(u) ** p * u[0], 0, 1, 0),
    "|u|^-½ u": (lambda u, p: u[0] / norm(u) ** 0.5, 0, NAN, NAN),
    "|u₀|^½ u": (lambda u, p: abs(u[0]) ** 0.5 * u[0], 0, 0, NAN),
    "|u₀|²": (lambda u, p: abs(u[0]) ** 2 + abs(u[0]) * abs(u[0]), 0, 0, 4),
    "|u|²": (lambda u, p: 3 * norm(u) ** 2, 0, 0, 6),
    "|u|^p, p = 2": (lambda u, p: dot(u, u) ** (p / 2), 2, 0, 2),
    "|u|³": (lambda u, p: norm(u) ** 3, 0, 0, 0),
    "|u|^1.5": (lambda u, p: norm(u) ** p, 1.5, 0, NAN),
    "cos|u|": (lambda u, p: ufl.cos(norm(u)), 0, 0, -1),
    "|u|": (lambda u, p: norm(u), 0, NAN, NAN),
    "|u|^0.99": (lambda u, p: dot(u, u) ** 0.495, 0, NAN, NAN),
    "√u₀ beside |u|u": (lambda u, p: ufl.sqrt(u[0]) + norm(u) * u[0], 0, NAN, NAN),
    "√u₀ √u₀": (lambda u, p: ufl.sqrt(u[0]) * ufl.sqrt(u[0]) + norm(u) ** 3, 0, NAN, NAN),
    "e^(1/|u|) u": (lambda u, p: ufl.exp(1 / norm(u)) * u[0] ** 4, 0, NAN, NAN),
}


@pytest.mark.serial
@pytest.mark.parametrize("at", [(0, 0), (1e-170, 0)])
@pytest.mark.parametrize("name", CASES)
def test_limits(name, at):
    cost, exponent, *wanted = CASES[name]
    for order, value in enumerate(wanted, 1):
        found = along_first_axis(cost, order, at, exponent)
        if not np.isnan(value):
            assert found == pytest.approx(value), order
        elif not any(at):
            assert not np.isfinite(found), order


@pytest.mark.serial
@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_a_small_field_is_not_at_rest(size):
    slope = along_first_axis(CASES["|u|u"][0], 1, (3 * size, 4 * size), 0)
    assert slope == pytest.approx((5 + 9 / 5) * size, rel=1e-12, abs=0)


def test_friction_from_rest():
    """u′ + c|u|ᵖu = 1. Gradient and Hessian are compared with differences."""
    grid = square(1).mesh
    V = lagrange(grid, shape=(2,))
    u, v, c = field(V), ufl.TestFunction(V), fem.Constant(grid, [1.0, 1.5])
    F = (dot(fo.Dt(u) + c[0] * norm(u) ** c[1] * u, v) - v[0]) * dx(degree=2)
    pde = fo.TransientPDE(
        F, u, times=[0, 0.5, 1], initial=0.0, scheme="crank-nicolson", jit_options=JIT
    )
    reduced = fo.ReducedFunctional(fo.at_time(u[0] * dx, 1.0), pde, c)
    direction, start = np.array([1.0, 0.5]), c.value.copy()
    found = [reduced.derivative({c: direction}), *reduced.hessian({c: direction})[c]]
    ends = []
    for step in (-1e-5, 1e-5):
        c.value = start + step * direction
        ends.append([reduced.value(), *reduced.gradient()[c]])
    assert found == pytest.approx(np.diff(ends, axis=0)[0] / 2e-5, rel=1e-6)


def test_an_energy_with_a_norm_is_minimised_from_rest():
    """The flux (1 + |u′|)u′ is 6 throughout, so u′ = 2."""
    domain = square(2)
    V = lagrange(domain.mesh)
    u = field(V)
    energy = (norm(grad(u)) ** 2 / 2 + norm(grad(u)) ** 3 / 3) * dx - 6 * u * domain.ds("right")
    F = ufl.derivative(energy, u, ufl.TestFunction(V))
    fo.PDE(F, u, [fo.Dirichlet(V, 0.0, on=domain.boundary("left"))]).solve()
    assert fo.evaluate(fo.point_value(u, (1, 0.5))) == pytest.approx(2)


def test_a_power_of_an_absolute_value_that_turns_out_to_be_a_square():
    grid = square(1).mesh
    V = lagrange(grid)
    u, c, p = field(V), fem.Constant(grid, 0.0), fem.Constant(grid, 2.0)
    pde = fo.PDE((u - c) * ufl.TestFunction(V) * dx, u)
    reduced = fo.ReducedFunctional(fo.point_value(abs(u) ** p, (0.3, 0.4)), pde, c)
    assert reduced.hessian({c: 1.0})[c] == pytest.approx(2)
    p.value = 0.5
    with pytest.raises(fo.ConvergenceError, match="not differentiable"):
        reduced.gradient()
