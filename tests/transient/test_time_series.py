"""Measured data in time, in all places where UFL may stand."""

from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from cases import JIT, WORLD, check_derivatives, distance, field, lagrange
from dolfinx import fem, mesh
from ufl import dx

import fe_opt as fo
from fe_opt.runs import time_checkpoint

TIMES = np.linspace(0, 1, 8)


def line():
    grid = mesh.create_unit_interval(WORLD, 4)
    V = lagrange(grid)
    t, k = fem.Constant(grid, 0.0), fem.Constant(grid, 2.0)
    return SimpleNamespace(mesh=grid, V=V, u=field(V), v=ufl.TestFunction(V), t=t, k=k)


def driven(p, source, bcs=(), **options):
    """∂ₜu = source."""
    options = {"times": TIMES, "initial": 0.0, "time": p.t, "jit_options": JIT} | options
    return fo.TransientPDE((fo.Dt(p.u) - source) * p.v * dx, p.u, bcs, **options)


def ramps(p, count):
    """Samples of t²·x."""
    times = np.linspace(0, 1, count)
    return times, [field(p.V, lambda x, t=t: t**2 * x[0]) for t in times]


@pytest.mark.parametrize(
    ("scheme", "theta", "second", "unit"),
    [("backward-euler", 1, 1, 1), ("crank-nicolson", 0.5, 1e-12, 1e20), ("forward-euler", 0, 1, 1)],
)
def test_a_long_table_forces_a_problem_with_one_factorisation(scheme, theta, second, unit):
    p = line()
    samples = np.linspace(0, second, 10**5)
    values = unit * np.random.default_rng(0).uniform(size=len(samples))
    source = p.k * fo.TimeSeries(samples, values, p.t)
    pde = driven(p, source, times=second * TIMES, scheme=scheme, store=2)
    reduced = fo.ReducedFunctional(fo.at_time(p.u * dx, second), pde, p.k)
    g = np.interp(second * TIMES, samples, values)
    exact = second / 7 * (theta * g[1:].sum() + (1 - theta) * g[:-1].sum())
    assert reduced.derivative({p.k: 1}) == pytest.approx(exact, rel=1e-9, abs=0)
    assert reduced.counts["factorizations"] == 1


def test_vectors_in_conditions_rates_costs_and_bounds():
    p = line()
    g = fo.TimeSeries([0, 0.5, 2], [(1, 0), (2, 3), (-1, 3)], p.t)
    first, second = np.interp(TIMES, [0, 0.5, 2], [1, 2, -1]), np.minimum(6 * TIMES, 3)
    pde = driven(p, fo.Dt(g[0]), [fo.Dirichlet(p.V, g[0])], initial=g[0])
    for expected, _ in zip(first, pde.steps(), strict=True):
        assert distance(p.u.x.array, expected) < 1e-14
        assert fo.evaluate(g[0]) == pytest.approx(expected)
    found = fo.evaluate(fo.time_integral(p.u * g[1] * dx) + fo.time_integral(g[1]), along=pde)
    assert found == pytest.approx(((first + 1) * second)[1:].sum() / 7)

    q = field(p.V)
    controls = [
        fo.Control(p.k, per_step=True, upper=g[1]),
        fo.Control(q, per_step=True, upper=g[0]),
    ]
    space = fo.ReducedFunctional(fo.at_time(p.u * dx, 1), driven(p, p.k + q), controls)._space
    for block, expected in zip(space.blocks, (second, first), strict=True):
        assert distance(block.rows(space.bounds()[1]), expected[1:, None]) < 1e-14


@pytest.mark.parametrize("count", [3, 12])
def test_functions_count_with_their_present_values(count):
    p = line()
    times, samples = ramps(p, count)
    g = fo.TimeSeries(times, samples, p.t)
    pde = driven(p, p.k * g, scheme="crank-nicolson")
    J = fo.at_time(p.u * dx, 1) + fo.time_integral(g * dx)
    reduced = fo.ReducedFunctional(J, pde, p.k)
    for factor in (1, 5):
        heights = np.where(np.arange(count) == count // 2, factor, 1) * times**2
        integral = np.trapezoid(np.interp(TIMES, times, heights), TIMES) / 2
        assert reduced.value() == pytest.approx(3 * integral)
        assert reduced.derivative({p.k: 1}) == pytest.approx(integral)
        samples[count // 2].x.array[: p.V.dofmap.index_map.size_local] *= 5

    p.t.value, mean = 1.0, fo.Functional(g * dx)
    assert fo.evaluate(mean) == pytest.approx(0.5)
    samples[-1].x.array[:] = 7
    assert fo.evaluate(mean) == pytest.approx(7)


def test_samples_may_be_controls():
    p = line()
    knots, (times, samples) = fem.Constant(p.mesh, [1.0, 2.0, 0.5]), ramps(p, 3)
    source = fo.TimeSeries(times, samples, p.t) - fo.TimeSeries([0, 0.3, 1], knots, p.t) * p.u
    pde = driven(p, source, initial=1.0)
    check_derivatives(fo.ReducedFunctional(fo.at_time(p.u**2 * dx, 1), pde, [knots, samples[1]]))


def test_a_checkpoint_knows_the_table(shared_path, monkeypatch):
    def run(height):
        p = line()
        pde = driven(p, fo.TimeSeries([0, 0.1, 1], [height, 1, 1], p.t))
        fo.Problem(pde, quantities={"u": fo.at_time(p.u * dx, 1)}).solve(checkpoints=shared_path)

    monkeypatch.setattr(time_checkpoint, "_SECONDS", 0)
    run(1.0)
    run(1.0)
    with pytest.raises(fo.InputError, match="a TimeSeries differs"):
        run(2.0)


def test_mistakes_are_named():
    p = line()
    short, (times, samples) = fo.TimeSeries([0.1, 0.9], [1, 2], p.t), ramps(p, 12)
    J, long = fo.at_time(p.u * dx, 1), fo.TimeSeries(times, samples, p.t)
    timeless, bounded = driven(p, p.k, time=None), fo.Control(p.k, per_step=True, upper=short)
    steady = fo.PDE((p.u - short) * p.v * dx, p.u, jit_options=JIT)
    for message, mistake in {
        "time 1, but its samples reach only from 0.1 to 0.9": lambda: driven(p, short),
        "time 0, but": steady.solve,
        "needed at the time 0,": lambda: fo.evaluate(short),
        "needed at the time 1,": lambda: fo.evaluate(fo.time_integral(short), along=driven(p, 1)),
        "no derivative by its time": lambda: fo.ReducedFunctional(p.u * dx, steady, p.t),
        "more than 8 Functions": lambda: fo.ReducedFunctional(J, driven(p, long), samples[3]),
        "as `time` too": lambda: driven(p, long, time=None),
        "is not the time of": lambda: driven(p, long, time=p.k),
        "follows a Constant": lambda: fo.evaluate(fo.time_integral(long * dx), along=timeless),
        "follows a Constant that": lambda: fo.ReducedFunctional(J, timeless, bounded),
        "must not change in time": lambda: fo.Scenarios({p.k: [short, 1]}),
        "2 times, but 3 values": lambda: fo.TimeSeries([0, 1], [1, 2, 3], p.t),
        "must increase": lambda: fo.TimeSeries([0, 0], [1, 2], p.t),
        "NaN or infinity, first in row 1": lambda: fo.TimeSeries([0, 1], [1, np.nan], p.t),
        "one shape": lambda: fo.TimeSeries([0, 1], [p.k, (1, 2)], p.t),
        "vectors of one length": lambda: fo.TimeSeries([0, 1], [1, (1, 2)], p.t),
        "Constant of the time": lambda: fo.TimeSeries([0, 1], [1, 2], 0.5),
    }.items():
        with pytest.raises(fo.ProblemError, match=message):
            mistake()
    if WORLD.size > 1:
        with pytest.raises(fo.ProblemError, match="differs between ranks"):
            fo.TimeSeries([0, 1], [1, WORLD.rank], p.t)
