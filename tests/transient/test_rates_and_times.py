"""Dt wherever it stands, steps of any length, and inputs that change with time."""

from types import SimpleNamespace

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import JIT, WORLD, distance, field, lagrange
from dolfinx import fem, mesh
from ufl import dx

import fe_opt as fo
from fe_opt.pde.timeline import Timeline
from fe_opt.runs import time_checkpoint
from fe_opt.transient.theta import substep_weights


def line():
    grid = mesh.create_unit_interval(WORLD, 4)
    V = lagrange(grid)
    t, rate = fem.Constant(grid, 0.0), fem.Constant(grid, 1.0)
    return SimpleNamespace(mesh=grid, V=V, u=field(V), v=ufl.TestFunction(V), t=t, rate=rate)


def transient(F, u, bcs=(), **options):
    return fo.TransientPDE(F, u, bcs, jit_options=JIT, **options)


@pytest.mark.parametrize("has_potential", [False, True])
def test_the_gradient_of_a_rate_beside_or_inside_a_derivative(has_potential):
    """A Kelvin–Voigt bar relaxes as e⁻ᵗ."""
    p = line()
    strain_rate = fo.Dt(p.u).dx(0)
    viscous = strain_rate * p.v.dx(0) * dx
    if has_potential:
        viscous = ufl.derivative(strain_rate**2 / 2 * dx, p.u, p.v)
    F = viscous + ufl.derivative(p.u.dx(0) ** 2 / 2 * dx, p.u, p.v)
    held = [fo.Dirichlet(p.V, 0.0, on=lambda x: x[0] == 0)]
    transient(F, p.u, held, times=[0, 0.5, 1], initial=lambda x: x[0]).solve()
    assert fo.evaluate(fo.point_value(p.u, (1,))) == pytest.approx(1.5**-2)


def test_a_multiplier_inside_an_unused_rate_does_not_oscillate():
    grid = mesh.create_unit_interval(WORLD, 4)
    W = fem.functionspace(grid, basix.ufl.element("P", "interval", 1, shape=(2,)))
    w, test, t = field(W), ufl.TestFunction(W), fem.Constant(grid, 0.0)
    F = (ufl.dot(fo.Dt(w), ufl.as_vector([test[0], 0])) - w[1] * test[0]) * dx
    F += (w[0] - 3 * t) * test[1] * dx
    pde = transient(F, w, times=[0, 1, 2], time=t, initial=0.0, scheme="crank-nicolson")
    assert max([distance(w.x.array[1::2], 3) for _ in pde.steps()][1:]) < 1e-12


@pytest.mark.parametrize("scheme", ["backward-euler", "fractional-step-theta"])
def test_a_product_with_data_that_change_between_steps_is_conserved(scheme):
    p = line()
    pair = field(lagrange(p.mesh, shape=(2,)), 1.0)
    F = fo.Dt(p.rate * pair.sub(1) * p.u) * p.v * dx
    pde = transient(F, p.u, times=[0, 1, 2, 3, 4], initial=6.0, scheme=scheme)
    changes, seen = [(2, 1), (2, 3), (2, 3), (1e20, 3), (2, 1)], []
    for _, (p.rate.value, pair.x.array[:]) in zip(pde.steps(), changes, strict=True):
        seen.append(WORLD.allreduce(p.u.x.array.max(initial=0), max))
    assert seen == pytest.approx([6, 3, 1, 1, 2e-20], rel=1e-12, abs=0)
    pde.solve()
    assert distance(p.u.x.array, 6) < 1e-12


def test_the_rate_of_the_coordinates_of_a_moved_mesh_is_refused():
    p = line()
    F = fo.Dt(p.u + ufl.SpatialCoordinate(p.mesh)[0]) * p.v * dx
    steps = transient(F, p.u, times=[0, 1], initial=0.0).steps()
    next(steps)
    p.mesh.geometry.x[:] *= 2
    with pytest.raises(fo.ProblemError, match="mesh has moved"):
        next(steps)


@pytest.mark.parametrize("unit", [1e-15, 1.0, 1e15])
def test_steps_that_span_decades_in_any_unit(unit):
    p = line()
    times, p.rate.value = np.append(0, np.geomspace(1e-12, 1e6, 19)), 1e10 / unit
    pde = transient((fo.Dt(p.u) + p.rate * p.u) * p.v * dx, p.u, times=unit * times, initial=1.0)
    reduced = fo.ReducedFunctional(fo.at_time(p.u * dx, unit * times[4]), pde, p.rate)
    steps = 1e10 * np.diff(times[:5])
    value = np.prod(1 / (1 + steps))
    assert reduced.value() == pytest.approx(value, rel=1e-12)
    slope = -value * np.sum(steps / (1 + steps))
    assert reduced.derivative({p.rate: p.rate.value}) == pytest.approx(slope, rel=1e-12)
    between = fo.evaluate(fo.at_time(p.u * dx, unit * 2e-12), along=pde)
    assert between == pytest.approx(np.interp(2e-12, times[1:5], np.cumprod(1 / (1 + steps))))


@pytest.mark.serial
def test_steps_are_merged_only_within_round_off():
    for start, end in ((0, 1e-15), (-1, 1), (0, 3e15)):
        assert len(set(Timeline(np.linspace(start, end, 10001)).lengths)) == 1
    times = 1.7e9 + np.array([0, 1e-5, 2.2e-5])
    assert np.array_equal(Timeline(times).lengths, np.diff(times))


@pytest.mark.serial
def test_the_shifted_scheme_objects_to_long_steps():
    substep_weights("shifted-crank-nicolson", Timeline(np.linspace(0.1, 1.6, 4)).lengths)
    with pytest.warns(UserWarning, match="unit of time"):
        substep_weights("shifted-crank-nicolson", Timeline([0, 2]).lengths)
    with pytest.raises(fo.ProblemError, match="unit of time"):
        substep_weights("shifted-crank-nicolson", Timeline([0, 1e17]).lengths)


def test_bounds_follow_the_time():
    p = line()
    q, x = field(p.V), ufl.SpatialCoordinate(p.mesh)[0]
    F = (fo.Dt(p.u) - q - p.rate) * p.v * dx
    pde = transient(F, p.u, times=[0, 1, 3], time=p.t, initial=0.0)
    J = fo.time_integral(p.u * dx)
    controls = [
        fo.Control(q, per_step=True, upper=p.t * x),
        fo.Control(p.rate, per_step=True, lower=-(p.t**2), upper=p.t),
    ]
    space, p.t.value = fo.ReducedFunctional(J, pde, controls)._space, 7.0
    lower, upper = space.bounds()
    of_q, of_rate = space.blocks
    places = field(p.V, lambda x: x[0]).x.array[: of_q.variable.shape[1]]
    assert distance(of_q.rows(upper), np.outer([1, 3], places)) < 1e-14
    assert (
        distance(of_rate.rows(lower), [[-1], [-9]]) + distance(of_rate.rows(upper), [[1], [3]]) == 0
    )
    assert p.t.value == 7
    for bound, cause in ((1 + p.t, "per_step"), (p.u, "StateBounds"), (p.rate, "a constraint")):
        with pytest.raises(fo.ProblemError, match=cause):
            fo.ReducedFunctional(J, pde, [fo.Control(q, upper=bound), p.rate])


def pulse(height=1.0, start=0.0, where=0.25, weight=1.0, first=1.0):
    """None of these arguments touches the last steps."""
    p = line()
    p.rate.value, shape = height, field(p.V, lambda x: 1.0 * (x[0] == where))
    source = ufl.conditional(p.t < 1.5, p.rate * shape, 0)
    F, times = (fo.Dt(p.u) - source) * p.v * dx, [0, first, 2, 3, 4, 5]
    pde = transient(F, p.u, times=times, time=p.t, initial=start)
    total = fo.time_integral(fem.Constant(p.mesh, weight) * p.u * dx)
    return fo.Problem(pde, quantities={"total": total})


def test_a_checkpoint_serves_only_the_run_that_wrote_it(shared_path, monkeypatch):
    monkeypatch.setattr(time_checkpoint, "_SECONDS", 0)
    monkeypatch.setattr(time_checkpoint, "_FACTOR", 0)
    pulse(start=1.0).solve(checkpoints=shared_path)
    for edit in ({"start": 2.0}, {"height": 2.0}, {"where": 0.75}, {"weight": 2.0}, {"first": 0.5}):
        with pytest.raises(fo.InputError, match="differs"):
            pulse(**{"start": 1.0} | edit).solve(checkpoints=shared_path)
    rows, problem = [], pulse(start=1.0)
    outcome = problem.solve(checkpoints=shared_path, at_each_time=rows.append)
    assert [row["time"] for row in rows] == [5]
    assert problem.measure(outcome)["total"] == pytest.approx(5 * 1.25)
