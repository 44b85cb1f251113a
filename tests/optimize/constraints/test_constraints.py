"""Constraints against closed forms and an independent dense solution."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.optimize
import ufl
from cases import distance, integral, minimize, scalar_problem, tracking
from dolfinx import fem, mesh

import fe_opt as fo
from fe_opt.reduced.reduced_functional import simulation_of

METHODS = ["auto", "trust-region", "lbfgs", "mma", "ipopt", "scipy:SLSQP", "tao:bqnls"]


def identity(**control):
    """u = q, and ½‖u − x‖² to be minimised."""
    p = scalar_problem(grading=1.5)
    pde = fo.PDE((p.u - p.q) * p.v * ufl.dx, p.u)
    p.reduced = fo.ReducedFunctional(
        (p.u - p.x[0]) ** 2 / 2 * ufl.dx, pde, fo.Control(p.q, **control)
    )
    p.total, p.nodes = fo.Functional(p.u * ufl.dx), p.V.tabulate_dof_coordinates()
    return p


@pytest.mark.parametrize("method", METHODS)
def test_multipliers_of_active_and_slack_constraints(method):
    p = identity()
    moment = fo.Functional(p.q * (p.x[1] - 0.5) * ufl.dx)
    constraints = [p.total <= 0.2, moment >= 0.1, p.total >= -1]
    result = minimize(p.reduced, method=method, constraints=constraints, rtol=1e-7)
    assert result.converged
    assert result.multipliers == pytest.approx([0.3, 1.2, 0], abs=1e-5)
    assert distance(p.q.x.array, p.nodes[:, 0] - 0.3 + 1.2 * (p.nodes[:, 1] - 0.5)) < 1e-4
    assert result.value == pytest.approx((0.09 + 0.12) / 2, rel=1e-5)
    assert result.history[-1]["objective"] == pytest.approx(result.value)
    assert result.history[0]["infeasibility"] == pytest.approx(1)
    assert result.history[-1]["infeasibility"] <= 1e-7


@pytest.mark.parametrize("method", METHODS)
def test_a_nonlinear_equality_from_the_unconstrained_optimum(method):
    p = identity()
    p.q.interpolate(lambda x: x[0])
    size = fo.Functional(p.u**2 * ufl.dx).apply(ufl.sqrt)
    result = minimize(p.reduced, method=method, constraints=size.equals(2 / 3**0.5))
    assert result.converged
    assert distance(p.q.x.array, 2 * p.nodes[:, 0]) < 1e-3
    assert result.multipliers == pytest.approx([-(3**-0.5)], rel=1e-4)


def constrained_tracking(comm=MPI.COMM_WORLD):
    p = tracking(4, alpha=1e-3, cubic=1, lower=0, upper=30, comm=comm)
    p.functionals = [fo.point_value(p.u, (0.5, 0.5)), fo.Functional(p.q * ufl.dx)]
    return p


@pytest.fixture(scope="module")
def dense_solution():
    """By SciPy, from values alone."""
    p = constrained_tracking(MPI.COMM_SELF)

    def at(function):
        def call(x):
            p.q.x.array[:] = 30 * x
            return function(p.reduced.value())

        return call

    constraints = [
        {"type": "eq", "fun": at(lambda _: fo.evaluate(p.functionals[0]) - 0.8)},
        {"type": "ineq", "fun": at(lambda _: 6 - fo.evaluate(p.functionals[1]))},
    ]
    found = scipy.optimize.minimize(
        at(float), np.full(25, 0.3), bounds=[(0, 1)] * 25, constraints=constraints, tol=1e-13
    )
    return found.fun, found.multipliers * [-1, 1]


@pytest.mark.parametrize("method", METHODS)
def test_state_and_control_constraints_with_bounds(method, dense_solution):
    p = constrained_tracking()
    constraints = [p.functionals[0].equals(0.8), p.functionals[1] <= 6]
    result = minimize(p.reduced, method=method, constraints=constraints)
    assert result.converged
    assert result.value == pytest.approx(dense_solution[0], rel=1e-5)
    assert result.multipliers == pytest.approx(dense_solution[1], rel=1e-3)
    assert min(map(abs, result.multipliers)) > 1e-4
    assert [fo.evaluate(f) for f in p.functionals] == pytest.approx([0.8, 6], rel=2e-6)


@pytest.mark.parametrize("method", METHODS[:-1])
@pytest.mark.parametrize("conflict", ["with bounds", "with each other"])
def test_an_infeasible_problem_says_so(conflict, method):
    p = identity(upper=1) if conflict == "with bounds" else identity()
    constraints = [p.total >= 2] + [p.total <= 1] * (conflict == "with each other")
    with pytest.warns(UserWarning, match="constraints (are|seem to be) infeasible"):
        result = minimize(p.reduced, method=method, constraints=constraints)
    assert not result.converged
    assert "infeasible" in result.reason


def test_a_bound_may_be_a_constant_or_another_functional():
    p = identity()
    limit = fem.Constant(p.mesh, 0.4)
    constraint = p.total <= limit
    for limit.value in (0.4, 0.1):
        assert minimize(p.reduced, constraints=[constraint]).converged
        assert fo.evaluate(p.total) == pytest.approx(float(limit), rel=1e-5)
    west = fo.Functional(p.u * p.domain.dx("west"))
    assert minimize(p.reduced, constraints=[west >= p.total - west]).converged
    assert fo.evaluate(west / p.total) == pytest.approx(0.5, rel=1e-5)


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_state_bounds_on_both_sides(method):
    p = identity()
    result = minimize(
        p.reduced, method=method, constraints=[fo.StateBounds(p.u, lower=0.2, upper=0.7)]
    )
    q = identity(lower=0.2, upper=0.7)  # Here the same thing is a bound on the control.
    assert result.converged
    assert result.value == pytest.approx(minimize(q.reduced).value, rel=1e-4)
    assert distance(p.u.x.array, q.u.x.array) < 1e-4
    [density] = result.multipliers
    assert integral(density * ufl.dx) == pytest.approx(integral((p.x[0] - p.u) * ufl.dx), abs=1e-5)
    assert distance(density.x.array[(p.u.x.array > 0.21) & (p.u.x.array < 0.69)]) == 0


def test_state_bounds_on_a_component_reach_the_exact_optimum():
    grid = mesh.create_unit_interval(MPI.COMM_WORLD, 32)
    V = fem.functionspace(grid, ("Lagrange", 1, (2,)))
    u, v, q = (
        fem.Function(V),
        ufl.TestFunction(V),
        fem.Function(fem.functionspace(grid, ("Lagrange", 1))),
    )
    pde = fo.PDE((ufl.inner(u.dx(0), v.dx(0)) - q * v[1]) * ufl.dx, u, [fo.Dirichlet(V, 0.0)])
    reduced = fo.ReducedFunctional((q - 16) ** 2 / 2 * ufl.dx, pde, q)
    result = minimize(reduced, constraints=[fo.StateBounds(u[1], upper=1.0)])
    # Only the midpoint touches: q = 16 − λ·G with Green's function G, and 1 = 2 − λ/48.
    assert result.converged
    assert result.value == pytest.approx(24, rel=1e-4)
    assert integral(result.multipliers[0] * ufl.dx) == pytest.approx(48, rel=1e-4)


def test_state_bounds_that_the_conditions_violate_are_infeasible():
    p = tracking(4)
    with pytest.warns(UserWarning, match="infeasible"):
        assert not minimize(p.reduced, constraints=[fo.StateBounds(p.u, lower=0.1)]).converged


def test_constrained_runs_leave_nothing_behind():
    p = identity()
    cache, sizes = simulation_of(p.reduced).cache, []
    for _ in range(3):
        minimize(p.reduced, constraints=[p.total <= 0.3, fo.StateBounds(p.u, upper=0.5)])
        sizes.append(len(cache._tracked) + len(cache._results))
    assert sizes[0] == sizes[2]
