"""Costs at times between the steps, and with time derivatives in them."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from cases import WORLD, check_derivatives, check_on_any_ranks, field, lagrange, minimize
from dolfinx import fem, mesh
from ufl import dx

import fe_opt as fo
from fe_opt import Dt
from fe_opt.runs import time_checkpoint

QUARTERS, UNEVEN = np.linspace(0, 1, 5), np.array([0, 0.1, 0.4, 0.5, 1])
SCHEMES = ["backward-euler", "forward-euler", "crank-nicolson", "fractional-step-theta"]


def line(times=QUARTERS, decay=0.0, initial=0.0, comm=WORLD, **options):
    """u′ + decay·u = k + q, where all is uniform at first."""
    grid = mesh.create_unit_interval(comm, 4)
    V = lagrange(grid)
    u, q, v = field(V, name="u"), field(V, name="q"), ufl.TestFunction(V)
    k, t, decay, initial = (fem.Constant(grid, each) for each in (2.0, 0.0, decay, initial))
    F = (Dt(u) + decay * u - k - q) * v * dx
    pde = fo.TransientPDE(F, u, times=times, initial=initial, time=t, **options)
    return SimpleNamespace(mesh=grid, V=V, u=u, q=q, v=v, k=k, t=t, decay=decay, pde=pde)


def gauge(expression, times, data=None):
    data = np.zeros(len(times)) if data is None else data
    return fo.point_misfit(expression, [0.4], data, times=times)


def stepped(p, cost, variable, values):
    control = fo.Control(variable, per_step=True)
    reduced = fo.ReducedFunctional(cost, p.pde, control)
    control.values.T[...] = values
    return reduced


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_gauges_between_steps(unit):
    p = line(unit * QUARTERS)
    p.k.value = 2 / unit
    reduced = fo.ReducedFunctional(gauge(p.u, unit * np.array([0.3, 0.7])), p.pde, p.k)
    assert reduced.value() == pytest.approx(1.16, rel=1e-12)
    assert reduced.derivative({p.k: 1 / unit}) == pytest.approx(1.16, rel=1e-12)
    assert reduced.hessian({p.k: 1.0})[p.k] == pytest.approx(0.58 * unit**2, rel=1e-12, abs=0)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_observations_in_any_order_see_their_own_time_and_row(scheme):
    p = line(UNEVEN, scheme=scheme, store="recent")
    times, data = np.array([0.9, 0.4, 0.55, 0, 0.56, 1, 0.01]), np.arange(7.0)
    expected = np.sum((2 * times * np.exp(times) - data) ** 2) / 2
    misfit = gauge(p.u * ufl.exp(p.t), times, data)
    assert fo.evaluate(misfit, along=p.pde) == pytest.approx(expected, rel=1e-12)
    assert (float(p.t), fo.evaluate(gauge(p.u, [1]), along=p.pde)) == pytest.approx((1, 2))


@pytest.mark.parametrize("scheme", SCHEMES[2:])
def test_second_order_is_kept(scheme):
    """u = exp(−t), at a third of a step."""
    errors = []
    for steps in (8, 32):
        p = line(np.linspace(0, 1, steps + 1), 1.0, 1.0, scheme=scheme)
        p.k.value = 0
        costs = fo.at_time(p.u * dx, 2 / 3), fo.time_integral((Dt(p.u) * p.u) * dx)
        values = [fo.evaluate(each, along=p.pde) for each in costs]
        errors.append(np.subtract(values, [math.exp(-2 / 3), (math.exp(-2) - 1) / 2]))
    assert np.log2(errors[0] / errors[1]) / 2 == pytest.approx([2, 2], abs=0.15)


def test_a_per_step_control_and_a_reaction_are_those_of_the_step():
    p = line()
    reduced = stepped(p, fo.at_time(p.k * (p.u * dx), 0.3), p.k, [1, 2, 3, 4])
    assert reduced.value() == pytest.approx(2 * (0.25 + 0.05 * 2))
    inertia = fo.reaction(p.pde, p.V, terms=Dt(p.u) * p.v * dx)  # Two hats of area 1/8.
    assert fo.evaluate(fo.at_time(inertia * p.k, 0.6), along=reduced) == pytest.approx(9 / 4)
    with pytest.raises(fo.ProblemError, match="Give it its own"):
        fo.evaluate(fo.at_time(inertia * p.t, 0.6), along=reduced)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_a_smooth_control(unit):
    p = line(unit * QUARTERS)
    for variable, square in (
        (p.k, Dt(p.k) ** 2),
        (p.k, Dt(p.k) ** 2 * dx),
        (p.q, Dt(p.q) ** 2 * dx),
    ):
        reduced = stepped(p, unit * fo.time_integral(square), variable, QUARTERS[1:])
        assert reduced.value() == pytest.approx(0.75, rel=1e-12)
        assert reduced.derivative({variable: reduced.controls[0].values}) == pytest.approx(1.5)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_rates_on_uneven_steps_leave_the_other_terms_as_they_are(scheme):
    p, values = line(UNEVEN, scheme=scheme), np.array([1.0, 3, 2, 5])
    lengths = np.diff(UNEVEN)
    gaps = np.diff(UNEVEN[:-1] + lengths / 2)
    rates, other = np.diff(values) / gaps, p.k * p.t * (p.u * dx)
    reduced = stepped(p, fo.time_integral(other), p.k, values)
    for term, expected in [
        (ufl.sin(Dt(p.k)), gaps @ np.sin(rates)),
        (Dt(p.u) * p.u * dx, None),
        (fo.Functional(Dt(p.u) * dx) ** 2 + Dt(3 * p.k), lengths @ values**2 + 3 * 4),
    ]:
        alone = fo.evaluate(fo.time_integral(term), along=reduced)
        assert expected is None or alone == pytest.approx(expected, rel=1e-12)
        both = fo.evaluate(fo.time_integral(fo.Functional(term) + other), along=reduced)
        assert both == pytest.approx(alone + reduced.value(), rel=1e-12)
    times = [0, 0.04, 0.1, 0.25, 0.26, 0.8]
    found = [fo.evaluate(fo.at_time(Dt(p.k), t), along=reduced) for t in times]
    assert found == pytest.approx([0, 0, rates[0], rates[0], rates[1], 0])
    speeds = gauge(Dt(p.u), times, values[[0, 0, 0, 1, 1, 3]] + 1)
    assert fo.evaluate(speeds, along=reduced) == pytest.approx(3, rel=1e-12)


def test_the_gradient_of_a_rate_is_not_that_of_the_control():
    p = line()
    values = np.outer(field(p.V, lambda x: 2 * x[0]).x.array, QUARTERS[1:] + 7)
    for slope in (ufl.grad(Dt(p.q)), Dt(ufl.grad(p.q))):
        reduced = stepped(p, fo.time_integral(ufl.inner(slope, slope) * dx), p.q, values)
        assert reduced.value() == pytest.approx(4 * 0.75)


def everything(scheme="crank-nicolson", store="memory", comm=WORLD):
    p = line(UNEVEN, 0.7, 0.5, comm, scheme=scheme, store=store)
    mean, knobs = fo.Functional(p.u * dx), fem.Constant(p.mesh, [1.0, 0.5])
    cost = (
        gauge(p.u * p.u + Dt(p.u) + p.t, [0.45, 0.05, 0, 0.42, 0.5])
        + fo.at_time(mean**2 * knobs[0] * ufl.cos(Dt(knobs)[1]), 0.3)
        + fo.time_integral(Dt(p.q) ** 2 * p.u * dx) ** 2
        + fo.time_integral(fo.Functional(Dt(p.u) * dx) * mean * ufl.exp(Dt(knobs[0]) / 9))
    )
    controls = [p.decay, *(fo.Control(each, per_step=True) for each in (p.q, knobs))]
    return fo.ReducedFunctional(cost, p.pde, controls)


def test_derivatives_on_any_ranks_and_with_every_store():
    expected = check_on_any_ranks(lambda comm: everything(comm=comm), step=1e-4)
    for store in ("disk", 1):
        assert check_derivatives(everything(store=store), step=1e-4) == pytest.approx(expected)
    check_derivatives(everything("fractional-step-theta", 2), step=1e-4)


def test_scenarios_and_a_later_stage():
    p = line()
    w = field(p.V)
    later = fo.TransientPDE((Dt(w) - p.u) * p.v * dx, w, times=[1, 2, 4], initial=0)
    shots = fo.Scenarios({p.q: [1.0, 3.0]})
    cost = shots.sum(gauge(p.u, [0.3]) + gauge(w, [2.5]) + gauge(Dt(w), [1.5]))
    reduced = fo.ReducedFunctional(cost, [p.pde, later], p.k)
    factor = 0.3**2 + 1.5**2 + 1
    assert reduced.value() == pytest.approx(factor * (3**2 + 5**2) / 2)
    assert reduced.gradient()[p.k] == pytest.approx(factor * (3 + 5))
    assert reduced.hessian({p.k: 1.0})[p.k] == pytest.approx(2 * factor)
    with pytest.raises(fo.ProblemError, match="along a later stage"):
        fo.evaluate(fo.time_integral(Dt(p.u) * w * dx), along=reduced)


def test_a_run_goes_on_from_its_checkpoint(shared_path, monkeypatch):
    monkeypatch.setattr(time_checkpoint, "_SECONDS", 0)
    monkeypatch.setattr(time_checkpoint, "_FACTOR", 0)
    for expected_rows in (5, 1):
        p, rows = line(), []
        quantities = {"level": gauge(p.u, [0.8, 0.3, 0.7]), "speed": gauge(Dt(p.u), [0, 0.8])}
        problem = fo.Problem(p.pde, quantities=quantities)
        outcome = problem.solve(checkpoints=shared_path, at_each_time=rows.append)
        assert problem.measure(outcome) == pytest.approx({"level": 1.16 + 1.28, "speed": 4})
        assert len(rows) == expected_rows


def smoothed(steps, kind, unit=1.0, **bounds):
    p = line(unit * np.linspace(0, 1, steps + 1), 1 / unit)
    variable, inner, span = p.k, "H1", fem.Constant(p.mesh, unit)
    if kind == "Function":
        trial = ufl.TrialFunction(p.V)
        variable, inner = p.q, (trial * p.v + span**2 * Dt(trial) * Dt(p.v)) * dx
    p.k.value = 0
    misfit = (p.u - ufl.sin(6 * p.t / span)) ** 2
    cost = fo.time_integral((misfit + 1e-4 * span**4 * Dt(variable) ** 2) / span * dx)
    control = fo.Control(variable, per_step=True, inner=inner, **bounds)
    return fo.ReducedFunctional(cost, p.pde, control)


@pytest.mark.parametrize("kind", ["Constant", "Function"])
def test_the_gradient_belongs_to_the_inner_product_in_time(kind):
    p = line(2 * UNEVEN)
    variable, inner, trial = p.k, "H1", ufl.TrialFunction(p.V)
    if kind == "Function":
        variable, inner = p.q, (trial * p.v + 4 * ufl.inner(Dt(trial), Dt(p.v))) * dx
    control = fo.Control(variable, per_step=True, inner=inner)
    half_square = fo.time_integral((variable**2 + 4 * Dt(variable) ** 2) / 2 * dx)
    reduced = fo.ReducedFunctional(half_square, p.pde, control)
    shape = 1.0 if kind == "Constant" else field(p.V, lambda x: np.cos(5 * x[0])).x.array
    control.values = np.multiply.outer([1, -2, 4, 3], shape)
    assert reduced.gradient()[variable] == pytest.approx(control.values, rel=1e-10)


@pytest.mark.parametrize(("kind", "method"), [("Constant", "lbfgs"), ("Function", "newton")])
def test_the_work_depends_neither_on_the_steps_nor_on_the_unit_of_time(kind, method):
    work = []
    for steps, unit in ((12, 1.0), (48, 1e-9)):
        reduced = smoothed(steps, kind, unit)
        assert minimize(reduced, method=method).converged
        work.append(reduced.counts["gradients"] + reduced.counts["hessian_actions"])
    assert work[1] <= 1.3 * work[0]


def reduce(p, cost):
    return stepped(p, cost, p.q, 0.0)


def gradient(p, inner):
    cost = fo.time_integral(p.q * dx)
    return fo.ReducedFunctional(cost, p.pde, control(p, inner)).gradient()


def control(p, inner, per_step=True):
    return fo.Control(p.q, inner=inner(ufl.TrialFunction(p.V), p.v) * dx, per_step=per_step)


MISTAKES = [
    ("1.01 lies outside the run", lambda p: reduce(p, gauge(p.u, [0.5, 1.01]))),
    ("-0.01 lies outside the run", lambda p: reduce(p, fo.at_time(p.u * dx, -0.01))),
    ("same time twice", lambda p: reduce(p, gauge(p.u, [0.3, 0.3]))),
    ("within time_integral", lambda p: reduce(p, Dt(p.q) ** 2 * dx)),
    ("within time_integral", lambda p: fo.evaluate(Dt(p.k) ** 2)),
    ("only transient states", lambda p: reduce(p, fo.time_integral(Dt(p.k) ** 2))),
    ("only transient states", lambda p: reduce(p, fo.time_integral(Dt(p.t * p.q) * dx))),
    ("only transient states", lambda p: fo.evaluate(gauge(Dt(p.q), [1]), along=p.pde)),
    ("only linear", lambda p: reduce(p, fo.time_integral(Dt(p.q**2) * dx))),
    ("cannot be nested", lambda p: reduce(p, fo.time_integral(Dt(Dt(p.q)) * dx))),
    (
        "together with ufl.derivative",
        lambda p: reduce(p, fo.time_integral(ufl.derivative(Dt(p.q) ** 2 * dx, p.q, p.u))),
    ),
    ("needs per_step", lambda p: control(p, lambda a, b: a * b + Dt(a) * Dt(b), False)),
    ("term without Dt", lambda p: control(p, lambda a, b: Dt(a) * Dt(b))),
    ("or of neither", lambda p: control(p, lambda a, b: a * b + Dt(a) * b)),
    ("only the trial", lambda p: control(p, lambda a, b: a * b * Dt(p.u))),
    ("lost in the round-off", lambda p: gradient(p, lambda a, b: a * b + 1e14 * Dt(a) * Dt(b))),
    ("not positive", lambda p: gradient(p, lambda a, b: a * b - 0.025 * Dt(a) * Dt(b))),
    ("is Euclidean", lambda p: fo.Control(p.k, inner="H1")),
    (
        "without test functions",
        lambda p: fo.TransientPDE((Dt(p.u) * p.v + Dt(p.v)) * dx, p.u, times=[0, 1], initial=0),
    ),
]


def test_mistakes_are_named():
    p = line()
    for message, mistake in MISTAKES:
        with pytest.raises(fo.ProblemError, match=message):
            mistake(p)
