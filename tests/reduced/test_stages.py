"""Several stages in one reduced functional."""

from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from cases import (
    WORLD,
    check_derivatives,
    check_on_any_ranks,
    distance,
    field,
    lagrange,
    minimize,
    scalar_problem,
)
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import fe_opt as fo


def rod(conductivity, length=1.0):
    """−k u″ = 1 has a quadratic solution, which the space holds."""
    grid = mesh.create_interval(WORLD, 6, (0, length))
    V, k = lagrange(grid, 2), fem.Constant(grid, conductivity)
    v, ends = ufl.TestFunction(V), [fo.Dirichlet(V, 0.0)]
    first, second = field(V, name="first"), field(V, name="second")
    return SimpleNamespace(
        V=V,
        k=k,
        v=v,
        ends=ends,
        first=first,
        second=second,
        F=lambda u: (k * inner(grad(u), grad(v)) - v) * dx,
    )


def curvature(reduced, k):
    return float(reduced.hessian({k: 1.0})[k])


@pytest.mark.parametrize(("unit", "length"), [(1, 1), (1e11, 1e-4)])
def test_two_experiments_share_a_material(unit, length):
    p, scale = rod(2.0 * unit, length), length**3 / unit
    left = [fo.Dirichlet(p.V, 0.0, on=lambda x: x[0] == 0)]
    stages = [fo.PDE(p.F(p.first), p.first, p.ends), fo.PDE(p.F(p.second), p.second, left)]
    reduced = fo.ReducedFunctional((p.first + p.second) * dx, stages, p.k)
    assert reduced.value() == pytest.approx(5 / 24 * scale, rel=1e-12, abs=0)
    assert reduced.derivative({p.k: unit}) == pytest.approx(-5 / 48 * scale, rel=1e-12, abs=0)
    assert curvature(reduced, p.k) * unit**2 == pytest.approx(5 / 48 * scale, rel=1e-11, abs=0)
    assert reduced.counts["factorizations"] == 2
    assert reduced.pde == tuple(stages)
    # The adjoint of J = ∫u solves the same equation as u.
    for state, adjoint in reduced.adjoint().items():
        assert distance(adjoint.x.array, state.x.array) < 1e-12 * length**2 / unit


def spin_up(store="memory"):
    p = rod(0.1)
    p.steady = fo.PDE(p.F(p.first), p.first, p.ends)
    F, times = fo.Dt(p.second) * p.v * dx + p.F(p.second), np.linspace(0, 0.1, 6)
    p.run = fo.TransientPDE(F, p.second, p.ends, times=times, initial=p.first, store=store)
    p.J = fo.at_time(p.second * dx, 0.1)
    return p


@pytest.mark.parametrize("store", ["memory", "disk", 2])
def test_a_spin_up_is_differentiated_too(store):
    p = spin_up(store)
    reduced = fo.ReducedFunctional(p.J, [p.run, p.steady], p.k)
    assert curvature(reduced, p.k) == pytest.approx(2 / 0.012, rel=1e-11)
    assert reduced.value() == pytest.approx(1 / 1.2, rel=1e-12)
    assert reduced.derivative({p.k: 1.0}) == pytest.approx(-1 / 0.12, rel=1e-12)
    assert fo.evaluate(p.J, along=[p.steady, p.run]) == pytest.approx(1 / 1.2, rel=1e-12)
    assert len(list(reduced.steps())) == 6


def test_a_stage_that_is_left_out_is_named():
    p = spin_up()
    p.steady.solve()
    del p.steady
    with pytest.warns(UserWarning, match="'first'.*not in the list") as caught:
        fo.ReducedFunctional(p.J, p.run, p.k)
    assert caught[0].filename == __file__


def test_a_stage_that_is_left_out_and_holds_no_control_is_data():
    p = spin_up()
    p.steady.solve()
    weight = fem.Constant(p.V.mesh, 2.0)
    assert fo.ReducedFunctional(weight * p.J, p.run, weight).value() == pytest.approx(2 / 1.2)


@pytest.mark.parametrize("k", [2.0, 2e11])
def test_the_tangent_of_a_field(k):
    p = rod(k)
    reduced = fo.ReducedFunctional(p.first * dx, fo.PDE(p.F(p.first), p.first, p.ends), p.k)
    change = reduced.tangent({p.k: 1.0})[p.first]
    assert distance(change.x.array * k**2, -p.first.x.array * k) < 1e-13
    assert fo.evaluate(p.first * dx) * k == pytest.approx(1 / 12)


@pytest.mark.parametrize("store", ["memory", "recent", 2])
def test_the_tangent_is_that_of_the_last_time(store):
    p = spin_up(store)
    changes = fo.ReducedFunctional(p.J, [p.steady, p.run], p.k).tangent({p.k: 1.0})
    for state in (p.first, p.second):
        assert distance(changes[state].x.array, -p.second.x.array / 0.1) < 1e-11


def chain(comm, store="memory"):
    """Steady → transient → transient → steady, through data, initial and boundary values."""
    p = scalar_problem(3, comm=comm)
    v, t, c, rate = p.v, *(fem.Constant(p.mesh, value) for value in (7.0, 0.8, 0.5))
    a, b, last, aside = (field(p.V, name=name) for name in ("a", "b", "last", "aside"))

    def flow(w):
        return (1 + w**2) * inner(grad(w), grad(v)) * dx

    def in_time(w, source, times, initial):
        F = fo.Dt(w) * v * dx + flow(w) - source * v * dx
        return fo.TransientPDE(F, w, times=times, time=t, initial=initial, store=store)

    stages = [
        fo.PDE(flow(last) - t * a * v * dx, last, [fo.Dirichlet(p.V, c * b**2)]),
        in_time(b, c * t * p.u, [0.2, 0.3, 0.5], a**2),
        in_time(a, rate * p.x[0] * (1 + p.q), [0, 0.1, 0.15, 0.2], p.u),
        fo.PDE(flow(p.u) - (9 + p.q + t) * v * dx, p.u, p.clamped),
        fo.PDE(flow(aside) - 9 * c * v * dx, aside, p.clamped),
    ]
    J = fo.time_integral((a - aside) ** 2 * dx + rate**2 * p.u * dx)
    J = J * fo.at_time(b * a * dx, 0.3) + fo.Functional((last + p.q) ** 2 * dx) ** 2
    return fo.ReducedFunctional(J, stages, [p.q, c, fo.Control(rate, per_step=True)])


@pytest.mark.parametrize("store", ["memory", 1])
def test_derivatives_through_a_chain(store):
    check_on_any_ranks(lambda comm: chain(comm, store))


def test_a_steady_stage_has_the_first_time_before_a_run_and_the_last_after_it():
    p = rod(1.0)
    t, after = fem.Constant(p.V.mesh, 99.0), field(p.V)
    F = (fo.Dt(p.second) - p.k) * p.v * dx
    stages = [
        fo.PDE((p.first - t) * p.v * dx, p.first),
        fo.TransientPDE(F, p.second, times=[2, 3, 5], time=t, initial=p.first),
        fo.PDE((after - t * p.second) * p.v * dx, after),
    ]
    assert fo.ReducedFunctional(after * dx, stages, p.k).value() == pytest.approx(5 * (2 + 3))


def test_stages_on_a_submesh_and_on_another_mesh():
    def build(comm):
        p, other = scalar_problem(4, comm=comm), scalar_problem(3, 2, comm=comm)
        west = p.domain.submesh("west")
        W, c = lagrange(west), fem.Constant(p.mesh, 1.0)
        w, test, on_west = field(W), ufl.TestFunction(W), dx(west)
        stages = [
            fo.PDE(p.laplace - (5 + p.q) * p.v * dx, p.u, p.clamped),
            fo.PDE((inner(grad(w), grad(test)) + (w - c * p.u**2) * test) * on_west, w),
            fo.PDE(other.laplace - c**2 * other.v * dx(other.mesh), other.u, other.clamped),
        ]
        J = fo.Functional(w * on_west) * fo.Functional(other.u * dx)
        return fo.ReducedFunctional(1e3 * J, stages, [p.q, c])

    check_on_any_ranks(build)


def test_only_what_a_change_touches_is_solved_again():
    p = rod(1.0)
    load, third = fem.Constant(p.V.mesh, 1.0), field(p.V)
    weight = fem.Constant(p.V.mesh, 1.0)
    stages = [
        fo.PDE(p.F(p.first), p.first, p.ends),
        fo.PDE((p.second - load * p.first) * p.v * dx, p.second),
        fo.PDE((third - load) * p.v * dx, third),
    ]
    reduced = fo.ReducedFunctional(weight * p.second * third * dx, stages, p.k)

    def solved(expected):
        before = [each.counts["linear_solves"] for each in stages]
        assert reduced.value() == pytest.approx(expected)
        return [each.counts["linear_solves"] > n for each, n in zip(stages, before, strict=True)]

    assert solved(1 / 12) == [True, True, True]
    weight.value = 2.0
    assert solved(2 / 12) == [False, False, False]
    load.value = 3.0
    assert solved(18 / 12) == [False, True, True]
    p.k.value = 2.0
    assert solved(9 / 12) == [True, True, False]
    before = stages[2].counts
    reduced.gradient()
    assert stages[2].counts == before
    p.first.x.array[:] = 5.0
    assert reduced.value() == pytest.approx(9 / 12)


def test_a_cost_needs_no_pde():
    p = scalar_problem(3)
    reduced = fo.ReducedFunctional((p.q - p.x[0]) ** 2 * dx + p.q**4 * 0 * dx(p.mesh), [], p.q)
    result = minimize(reduced, constraints=[fo.Functional(p.q * dx) >= 1.5])
    assert (result.converged, result.value) == (True, pytest.approx(1.0, rel=1e-5))
    check_derivatives(reduced)
    assert reduced.tangent({p.q: 1.0}) == {}


@pytest.mark.parametrize("method", ["auto", "lbfgs", "mma", "trust-region", "scipy:SLSQP"])
def test_optimisers_meet_a_constraint_on_an_earlier_stage(method):
    p = spin_up()
    control = fo.Control(p.k, lower=0.01, upper=10.0)
    reduced = fo.ReducedFunctional((p.J - 0.1) ** 2, [p.steady, p.run], control)
    result = minimize(reduced, method=method, constraints=[fo.Functional(p.first * dx) >= 0.25])
    assert (result.converged, float(p.k)) == (True, pytest.approx(1 / 3, rel=1e-5))


@pytest.mark.parametrize("state", ["first", "second"])
def test_state_bounds_hold_in_their_own_stage(state):
    p = spin_up()
    reduced = fo.ReducedFunctional((p.J - 2) ** 2, [p.steady, p.run], p.k)
    result = minimize(reduced, constraints=[fo.StateBounds(getattr(p, state), upper=2.0)])
    assert (result.converged, float(p.k)) == (True, pytest.approx(1 / 16, rel=1e-4))


def test_a_checkpoint_is_resumed(shared_path):
    def run(**options):
        p = spin_up()
        reduced = fo.ReducedFunctional((p.J - 2) ** 2, [p.steady, p.run], p.k)
        return minimize(reduced, checkpoint=shared_path / "run.zip", **options), float(p.k)

    with pytest.warns(UserWarning, match="stopped short"):
        first, _ = run(max_iterations=1)
    result, k = run()
    assert result.history[0] == first.history[0]
    assert k == pytest.approx(1 / 24, rel=1e-6)


def test_a_failure_names_its_stage_and_leaves_all_states():
    p = rod(0.5)
    stages = [
        fo.PDE((p.first - p.k) * p.v * dx, p.first),
        fo.PDE((ufl.tanh(p.second) - p.first) * p.v * dx, p.second),
    ]
    reduced = fo.ReducedFunctional(p.second * dx, stages, p.k)
    reduced.value()
    p.k.value = 2.0
    with pytest.raises(fo.ConvergenceError, match="In the stage of the Function 'second'"):
        reduced.value()
    assert distance(p.first.x.array, 0.5) < 1e-12
    p.k.value = 0.25
    assert reduced.value() == pytest.approx(np.arctanh(0.25))


def test_faulty_lists_are_refused():
    p = spin_up()
    back = fo.PDE(p.F(p.first) - p.second * p.v * dx, p.first, p.ends)
    twin = field(p.V)
    beside = fo.TransientPDE((fo.Dt(twin) - p.k) * p.v * dx, twin, times=[0, 1], initial=0.0)
    both = [p.steady, p.run, beside]
    for J, stages, message in [
        (p.J, [back, p.run], r"circle.*PDE\(\[F1, F2\]"),
        (p.J, [p.steady, p.run, p.steady], "Two of the stages solve for the Function 'first'"),
        (p.J, [p.steady, "run"], "it got a str"),
        (fo.time_integral(twin * p.second * dx), both, "side by side"),
        (fo.time_integral(p.k), both, "different times"),
        (p.second * dx, both, "does not say when"),
    ]:
        with pytest.raises(fo.ProblemError, match=message):
            fo.ReducedFunctional(J, stages, p.k)
    with pytest.raises(fo.ProblemError, match="all stages that hold it must be transient"):
        fo.ReducedFunctional(p.J, [p.steady, p.run], fo.Control(p.k, per_step=True))
    with pytest.raises(fo.ProblemError, match="for a single PDE"):
        fo.ReducedFunctional(p.J, [p.steady, p.run], p.k, adjoint="two-phase")
    reduced = fo.ReducedFunctional(p.J, [p.steady, p.run], p.k)
    with pytest.raises(fo.ProblemError, match="one PDE"):
        minimize(reduced, method="kkt")
    with pytest.raises(fo.ProblemError, match="one PDE"):
        fo.estimate_error(reduced)
