"""Derivatives and optimisation in time, under every scheme and store."""

import math
import tempfile
import tracemalloc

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
    tracking,
)
from dolfinx import fem, mesh

import fe_opt as fo
from fe_opt import Dt
from fe_opt.reduced.reduced_functional import simulation_of
from fe_opt.symbolic.schemes import SCHEMES

STORES = ["memory", "disk", 1, 2, 50]


def everything(scheme, store="memory", comm=WORLD):
    """One problem with every kind of control and of cost."""
    p = scalar_problem(2, comm=comm)
    t, k = fem.Constant(p.mesh, 0.0), fem.Constant(p.mesh, 0.5)
    start, source = field(p.V, 1.0), field(p.V, 1.0)
    knobs, times = fem.Constant(p.mesh, [1.0, 0.5]), np.array([0, 0.1, 0.25, 0.3, 0.5])
    rate = (1 + p.u**2) * Dt(k * p.u + p.u)
    F = (
        0.02 * ufl.exp(k + t) * p.laplace
        + (rate + knobs[0] * p.u**3 - p.q**2 - t * source) * p.v * ufl.dx
    )
    bcs = [fo.Dirichlet(p.V, ufl.cos(k * t + knobs[1]), on=p.domain.boundary("left"))]
    pde = fo.TransientPDE(
        F, p.u, bcs, times=times, initial=k * start**2, time=t, scheme=scheme, store=store
    )
    mean = fo.Functional(p.u * ufl.dx)
    readings = np.arange(4.0).reshape(2, 2) / 4
    cost = (
        fo.time_integral((1 + t) * mean**2 + knobs[0] ** 2 * (source * p.u * ufl.dx)).apply(
            ufl.sqrt
        )
        + k * fo.at_time(mean, 0) * fo.at_time(knobs[1] * mean, 0.5)
        + fo.point_misfit(p.u, [(0.3, 0.4), (1, 1)], readings, times=[0.25, 0.1], weights=[1, 2])
        + p.q**4 * ufl.dx
    )
    p.q.x.array[:] = 1.0
    stepped = [fo.Control(source, per_step=True), fo.Control(knobs, per_step=True)]
    return fo.ReducedFunctional(cost, pde, [start, p.q, k, *stepped])


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_control_and_cost_under_every_scheme(scheme):
    reduced = everything(scheme)
    check_derivatives(reduced)
    for control in reduced.controls:
        result = fo.taylor_test(reduced, {control.variable: 1.0})
        assert (result.gradient_rate, result.hessian_rate) == pytest.approx((2, 3), abs=0.15)


def test_the_numbers_do_not_depend_on_the_ranks():
    check_on_any_ranks(lambda comm: everything("backward-euler", comm=comm))


def flattened(results):
    arrays = [value.x.array if hasattr(value, "x") else value for value in results.values()]
    return np.concatenate([np.ravel(array) for array in arrays])


@pytest.mark.parametrize("scheme", ["backward-euler", "fractional-step-theta"])
def test_all_stores_agree_to_round_off(scheme):
    answers = []
    for store in STORES:
        reduced = everything(scheme, store)
        direction = {control.variable: 1.0 for control in reduced.controls}
        parts = [reduced.hessian(direction), reduced.gradient(), reduced.hessian(direction)]
        answers.append(np.concatenate([*map(flattened, parts), [reduced.value()]]))
    assert distance(answers[1:], answers[0]) < 1e-12 * distance(answers[0])
    assert everything(scheme, "recent").value() == pytest.approx(answers[0][-1], rel=1e-14)


@pytest.mark.parametrize("store", STORES)
def test_derivatives_belong_to_the_present_control(store):
    p = scalar_problem(2)
    m = fem.Constant(p.mesh, 1.0)
    pde = fo.TransientPDE((p.u - m**2) * p.v * ufl.dx, p.u, times=range(5), initial=0, store=store)
    reduced = fo.ReducedFunctional(fo.time_integral(p.u * ufl.dx), pde, m)
    for m.value, slope in ((2, 16), (3, 24)):
        assert reduced.gradient()[m] == pytest.approx(slope)
        assert reduced.hessian({m: 1})[m] == pytest.approx(8)
        assert distance(p.u.x.array, float(m) ** 2) < 1e-12


@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson"])
def test_each_steps_dirichlet_value_has_its_derivative(scheme):
    p = scalar_problem()
    f, times = fem.Constant(p.mesh, 0.0), np.array([0, 0.01, 0.03, 0.04, 0.07])
    F = Dt(p.u) * p.v * ufl.dx + p.laplace
    pde = fo.TransientPDE(F, p.u, [fo.Dirichlet(p.V, f)], times=times, initial=0, scheme=scheme)
    control = fo.Control(f, per_step=True)
    reduced = fo.ReducedFunctional(fo.at_time(p.u**2 * ufl.dx, 0.07), pde, control)
    point = np.array([1.0, 2.0, -1.0, 3.0])

    def cost(values):
        control.values = values
        return reduced.value()

    differences = [(cost(point + unit) - cost(point - unit)) / 2 for unit in np.eye(4)]
    control.values[:] = point
    # The inner product of a per-step control is integrated over time.
    assert reduced.gradient()[f] * np.diff(times) == pytest.approx(differences, rel=1e-10)
    assert float(f) == 0
    assert [float(f) for _ in reduced.steps()] == [1, *point]


@pytest.mark.parametrize(
    ("scheme", "expected"), [("backward-euler", 19), ("crank-nicolson", 10.5), ("forward-euler", 2)]
)
def test_the_time_integral_uses_the_schemes_weights(scheme, expected):
    p = scalar_problem(2)
    t = fem.Constant(p.mesh, 0.0)
    F = (Dt(p.u) - 1) * p.v * ufl.dx
    pde = fo.TransientPDE(F, p.u, times=[0, 1, 3], initial=0, time=t, scheme=scheme)
    assert fo.evaluate(fo.time_integral(t * p.u * ufl.dx), along=pde) == pytest.approx(expected)


@pytest.mark.serial
def test_a_thousand_terms_at_given_times():
    p = scalar_problem(2)
    c = fem.Constant(p.mesh, 1.0)
    pde = fo.TransientPDE((Dt(p.u) - c) * p.v * ufl.dx, p.u, times=range(1001), initial=0)
    mean = fo.Functional(p.u * ufl.dx)
    reduced = fo.ReducedFunctional(sum(fo.at_time(mean, t) for t in range(1001)), pde, c)
    assert reduced.gradient()[c] == pytest.approx(500500)


def heating(n, steps, **options):
    """The transient problem of the speed benchmarks."""
    p = tracking(n, alpha=1e-4)
    t = fem.Constant(p.mesh, 0.0)
    F = (Dt(p.u) - p.q) * p.v * ufl.dx + p.laplace
    times = np.linspace(0, 1, steps + 1)
    p.pde = fo.TransientPDE(F, p.u, p.clamped, times=times, initial=0, time=t, **options)
    cost = fo.time_integral((p.u - t * p.d) ** 2 / 2 * ufl.dx) + p.alpha / 2 * p.q**2 * ufl.dx
    p.reduced = fo.ReducedFunctional(cost, p.pde, p.q)
    return p


def test_values_that_other_libraries_find():
    p = heating(64, 100)
    p.q.x.array[:] = p.d.x.array
    assert p.reduced.value() == pytest.approx(0.1105615536, abs=1e-10)
    assert p.reduced.derivative({p.q: p.d}) == pytest.approx(-1.264893746e-2, abs=1e-11)
    action = p.reduced.hessian({p.q: p.d})[p.q]
    assert fo.evaluate(action * p.d * ufl.dx) == pytest.approx(1.269857563e-3, abs=1e-12)


@pytest.mark.parametrize("store", ["memory", "disk", 3])
@pytest.mark.parametrize("scheme", ["crank-nicolson", "fractional-step-theta"])
def test_one_factorisation_serves_a_whole_optimisation(scheme, store):
    p = heating(4, 7, scheme=scheme, store=store)
    result = minimize(p.reduced)
    assert result.converged
    assert result.method == ("lbfgs" if store == 3 else "newton")
    assert result.counts["factorizations"] == 1


def test_nothing_is_compiled_or_built_inside_a_time_loop(monkeypatch):
    reduced = everything("crank-nicolson")
    stage, looping = simulation_of(reduced).workspace.main, []
    with_progress, build = stage.with_progress, ufl.Form.__init__

    def watched(visits, name):
        looping.append(name)
        yield from with_progress(visits, name)
        looping.pop()

    def guarded(*arguments):
        assert not looping
        build(*arguments)

    monkeypatch.setattr(stage, "with_progress", watched)
    monkeypatch.setattr(ufl.Form, "__init__", guarded)
    assert reduced.pde.solve().steps == 4
    reduced.hessian({control.variable: 1.0 for control in reduced.controls})


@pytest.mark.serial
def test_snapshots_keep_memory_flat_at_the_binomial_cost():
    peaks = []
    for steps in (20, 200):
        p = heating(32, steps, store=5)
        p.reduced.hessian({p.q: p.d})
        p.q.x.array[:] = 1.0
        solves = p.reduced.counts["linear_solves"]
        tracemalloc.start()
        p.reduced.gradient()
        solves = p.reduced.counts["linear_solves"] - solves
        p.reduced.hessian({p.q: p.d})
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        # Griewank's count of extra steps, plus one forward and one adjoint solve for each step.
        repeats = next(r for r in range(99) if math.comb(5 + r, r) >= steps)
        assert solves == repeats * steps - math.comb(5 + repeats, 6) + 2 * steps
    assert peaks[1] < 1.2 * peaks[0]


def test_the_disk_store_leaves_nothing_and_serves_two_runs(shared_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(shared_path))
    runs = [heating(4, 5, store=store) for store in ("disk", "disk", "memory")]
    for p, level in zip(runs, (1.0, 2.0, 1.0), strict=True):
        p.q.x.array[:] = level
        p.reduced.value()
    slopes = [p.reduced.derivative({p.q: 1.0}) for p in runs]
    assert slopes[0] == pytest.approx(slopes[2], rel=1e-14)
    assert slopes[1] != pytest.approx(slopes[2])
    assert list(shared_path.iterdir()) == []

    monkeypatch.setattr(
        tempfile, "tempdir", str(shared_path / "missing" if WORLD.rank == 0 else shared_path)
    )
    with pytest.raises(fo.Error, match="TMPDIR"):
        heating(4, 5, store="disk").reduced.value()


@pytest.mark.serial
def test_three_thousand_steps_with_a_control_each():
    V = lagrange(mesh.create_unit_interval(WORLD, 10))
    u, q, v = field(V), field(V), ufl.TestFunction(V)
    F = ((Dt(u) - q) * v + u.dx(0) * v.dx(0)) * ufl.dx
    pde = fo.TransientPDE(F, u, times=np.linspace(0, 1, 3001), initial=0)
    control = fo.Control(q, per_step=True)
    cost = fo.at_time((u - 2) ** 2 * ufl.dx, 1) + fo.time_integral(q**2 * ufl.dx)
    result = minimize(fo.ReducedFunctional(cost, pde, control), method="lbfgs", rtol=1e-4)
    assert result.value == pytest.approx(2)
    assert distance(control.values, 1.0) < 1e-3


def tank(store="memory", **bounds):
    """u′ = q(t) from 0, at the least ½∫q² dt."""
    p = scalar_problem(2)
    p.t, q = fem.Constant(p.mesh, 0.0), fem.Constant(p.mesh, 0.0)
    p.times = np.array([0, 0.1, 0.25, 0.5, 0.6, 1])
    F = (Dt(p.u) - q) * p.v * ufl.dx
    pde = fo.TransientPDE(
        F, p.u, times=p.times, initial=0, time=p.t, scheme="crank-nicolson", store=store
    )
    p.control, p.level = fo.Control(q, per_step=True, **bounds), fo.Functional(p.u * ufl.dx)
    p.reduced = fo.ReducedFunctional(fo.time_integral(q**2 / 2), pde, p.control)
    return p


@pytest.mark.parametrize(
    ("method", "store"),
    [
        (m, "memory")
        for m in ("auto", "trust-region", "lbfgs", "mma", "ipopt", "scipy:SLSQP", "tao:bncg")
    ]
    + [("newton", 2), ("mma", 2)],
)
def test_constraints_and_bounds_in_time(method, store):
    p = tank(store, upper=[1, 9, 9, 9, 9])
    constraints = [fo.at_time(p.level, 0.5) >= 1.3, fo.at_time(p.level, 1).equals(1)]
    result = minimize(p.reduced, method=method, constraints=constraints)
    assert result.converged
    assert p.control.values == pytest.approx([1, 3, 3, -0.6, -0.6], abs=1e-4)
    assert result.multipliers == pytest.approx([3.6, 0.6], abs=1e-3)
    assert distance(p.u.x.array, 1.0) < 1e-5


def test_state_bounds_hold_at_every_step():
    p = tank()
    floor = ufl.min_value(4 * p.t, 1)
    result = minimize(p.reduced, constraints=[fo.StateBounds(p.u, lower=floor)])
    assert result.converged
    assert p.control.values == pytest.approx([4, 4, 0, 0, 0], abs=1e-4)
    assert result.multipliers[0].shape == (5, len(p.u.x.array))
