"""With iterative solvers, optimisers find the same optimum for less work."""

import numpy as np
import pytest
import ufl
from cases import as_if_large, distance, field, lagrange, minimize, scalar_problem, square, tracking
from dolfinx import fem
from ufl import div, dx, grad, inner

import fe_opt as fo


def compared(build, **options):
    """The result with iterative solvers, which is checked against that with factors."""
    expected = minimize(build(), **options)
    with as_if_large():
        result = minimize(reduced := build(), **options)
        assert reduced.value() == result.value
    assert result.converged
    assert result.value == pytest.approx(expected.value, rel=1e-6)
    return result, expected


@pytest.mark.parametrize("alpha", [1e-5, 1e-7, 1e-9])
def test_hessian_actions_do_not_grow_as_alpha_falls(alpha):
    result, _ = compared(lambda: tracking(24, alpha=alpha).reduced, method="newton", rtol=1e-9)
    assert result.counts["hessian_actions"] <= 24


@pytest.mark.parametrize(
    "options", [{"cubic": 10.0}, {"lower": -200, "upper": 200}, {"grading": 2}], ids=str
)
def test_other_tracking_problems_take_fewer_hessian_actions(options):
    def build():
        return tracking(12, alpha=1e-7, **options).reduced

    result, plain = compared(build, method="newton", rtol=1e-8)
    assert result.counts["hessian_actions"] < 0.6 * plain.counts["hessian_actions"]


@pytest.mark.parametrize(("unit", "sign"), [(1.0, 1.0), (1e-12, -1.0)])
def test_a_cellwise_source_in_any_units_is_preconditioned(unit, sign):
    def build():
        p = tracking(16)
        q, scale = field(fem.functionspace(p.mesh, ("DG", 0))), fem.Constant(p.mesh, unit)
        F = fem.Constant(p.mesh, sign * 1e9) * (p.laplace + q / scale * p.v * dx)
        J = ((p.u - p.d) ** 2 + 1e-8 * (q / scale) ** 2) * dx
        return fo.ReducedFunctional(J, fo.PDE(F, p.u, p.clamped), q)

    assert compared(build, method="newton", rtol=1e-9)[0].counts["hessian_actions"] <= 40


def test_a_force_in_a_flow_is_preconditioned():
    def build():
        m = square(8).mesh
        V, Q = lagrange(m, 2, (2,)), lagrange(m)
        u, p, q, v, w = field(V), field(Q), field(V), ufl.TestFunction(V), ufl.TestFunction(Q)
        F = [(inner(grad(u), grad(v)) - p * div(v) - inner(q, v)) * dx, -w * div(u) * dx]
        pde = fo.PDE(F, [u, p], [fo.Dirichlet(V, (0.0, 0.0), on=lambda x: x[0] < 1)])
        misfit = u - field(V, lambda x: np.sin(5 * x[1::-1]))
        return fo.ReducedFunctional((inner(misfit, misfit) + 1e-7 * inner(q, q)) * dx, pde, q)

    result, plain = compared(build, method="newton", rtol=1e-8)
    assert result.counts["hessian_actions"] < 0.3 * plain.counts["hessian_actions"]


def heat_sink():
    p = scalar_problem(16)
    q = field(fem.functionspace(p.mesh, ("DG", 0)), 0.4)
    F = ((0.01 + q) * inner(grad(p.u), grad(p.v)) - p.v) * dx
    pde = fo.PDE(F, p.u, [fo.Dirichlet(p.V, 0.0, on=lambda x: (x[0] == 0) & (x[1] < 0.3))])
    return fo.ReducedFunctional(p.u * dx, pde, fo.Control(q, lower=0, upper=1)), q


def test_mma_takes_about_one_rough_solve_an_iterate_and_ends_exact():
    with as_if_large():
        reduced, q = heat_sink()
        limit = [fo.Functional(q * dx) <= 0.4]
        reduced.value()
        cold = reduced.counts["linear_iterations"]
        result = minimize(reduced, constraints=limit, ftol=1e-4)
    assert result.counts["linear_solves"] <= 1.3 * result.iterations + 4
    assert result.counts["linear_iterations"] < 0.75 * cold * result.counts["linear_solves"]
    exact, same = heat_sink()
    plain = minimize(exact, constraints=[fo.Functional(same * dx) <= 0.4], ftol=1e-4)
    assert result.value == pytest.approx(plain.value, rel=1e-3)
    same.x.array[:] = q.x.array
    assert result.value == pytest.approx(exact.value(), rel=1e-10)


def test_a_callback_gets_exact_gradients():
    exact, errors = tracking(12, alpha=1e-3), []

    def compare(row):
        exact.q.x.array[:] = p.q.x.array
        found, expected = (each.reduced.gradient()[each.q].x.array for each in (p, exact))
        errors.append(distance(found, expected) / first)

    first = distance(exact.reduced.gradient()[exact.q].x.array)
    with as_if_large():
        p = tracking(12, alpha=1e-3)
        assert minimize(p.reduced, method="lbfgs", callback=compare).converged
    assert len(errors) > 3 and np.max(errors) < 1e-9
