"""Equations with Dt(Dt(u))."""

from types import SimpleNamespace

import basix.ufl
import numpy as np
import pytest
import scipy.integrate
import ufl
from cases import JIT, WORLD, check_derivatives, distance, field, lagrange
from dolfinx import fem, mesh
from ufl import dx

import fe_opt as fo
from fe_opt import Dt
from fe_opt.runs import time_checkpoint

ORDERS = {
    "backward-euler": 1,
    "forward-euler": 1,
    "crank-nicolson": 2,
    "shifted-crank-nicolson": 2,
    "fractional-step-theta": 2,
    "newmark": 2,
    "generalized-alpha": 2,
    "central-difference": 2,
}
OWN = ["newmark", "generalized-alpha", "central-difference"]
LUMPED = dx(scheme="vertex")


def line(cells=4, degree=1, length=1.0):
    grid = mesh.create_interval(WORLD, cells, [0, length])
    V = lagrange(grid, degree)
    p = SimpleNamespace(mesh=grid, V=V, u=field(V), v=ufl.TestFunction(V))
    p.t, p.c, p.x = fem.Constant(grid, 0.0), fem.Constant(grid, 1.2), ufl.SpatialCoordinate(grid)[0]
    return p


def transient(F, u, bcs=(), **options):
    return fo.TransientPDE(F, u, bcs, jit_options=JIT, **options)


def string(p, times, scheme, mass=dx, **options):
    F = Dt(Dt(p.u)) * p.v * mass + p.c**2 * p.u.dx(0) * p.v.dx(0) * dx
    options.setdefault("initial", lambda x: np.sin(np.pi * x[0]))
    return transient(F, p.u, [fo.Dirichlet(p.V, 0.0)], times=times, scheme=scheme, **options)


@pytest.mark.parametrize("scheme", OWN)
def test_a_standing_wave_and_its_derivative_converge_with_order_two(scheme):
    errors = []
    for steps in (40, 80):
        p = line(8, degree=3)
        pde = string(p, np.linspace(0, 0.5, steps + 1), scheme)
        reduced = fo.ReducedFunctional(fo.at_time(fo.point_value(p.u, 0.5), 0.5), pde, p.c)
        found = np.array([reduced.value(), reduced.derivative({p.c: 1})])
        errors.append(found - [np.cos(0.6 * np.pi), -np.pi / 2 * np.sin(0.6 * np.pi)])
        assert reduced.counts["factorizations"] == 1 + (scheme == "central-difference")
    assert np.abs(errors[1]).max() < 1e-3
    assert np.log2(errors[0] / errors[1]) == pytest.approx([2, 2], abs=0.15)


def duffing(p, times, scheme, **options):
    """Forced, damped and nonlinear, also in its mass; the same at every x."""
    forces = Dt((1 + p.t) * Dt(p.u)) + p.c * Dt(p.u) + 4 * p.u + p.u**3 - ufl.cos(2 * p.t)
    options = {"initial": 1.0, "initial_rate": p.c, "time": p.t} | options
    return transient(forces * p.v * dx, p.u, times=times, scheme=scheme, **options)


@pytest.mark.parametrize("scheme", ORDERS)
def test_each_scheme_has_its_order_on_uneven_steps(scheme):
    def slopes(t, y):
        return [y[1], (np.cos(2 * t) - 2.2 * y[1] - 4 * y[0] - y[0] ** 3) / (1 + t), y[0] ** 2]

    exact = scipy.integrate.solve_ivp(slopes, (0, 1), [1, 1.2, 0], rtol=1e-11, atol=1e-12).y[
        ::2, -1
    ]
    errors = []
    for n in (10, 20):
        p = line(2)
        pde = duffing(p, np.cumsum([0, *[1, 2] * n]) / (3 * n), scheme)
        integral = fo.evaluate(fo.time_integral(p.u**2 * dx), along=pde)
        errors.append(np.linalg.norm([fo.evaluate(p.u * dx), integral] - exact))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(ORDERS[scheme], abs=0.2)


@pytest.mark.parametrize(("scheme", "store"), [*zip(OWN, ["disk", 2, "memory"], strict=True)])
def test_derivatives_of_a_nonlinear_oscillator(scheme, store):
    p = line(2)
    pde = duffing(p, [0, 0.1, 0.3, 0.4, 0.45], scheme, store=store)
    J = fo.at_time(p.u**2 * dx, 0.45) + fo.time_integral(pde.rates[0] ** 2 * dx)
    check_derivatives(fo.ReducedFunctional(J, pde, p.c))


@pytest.mark.parametrize("scheme", OWN)
def test_derivatives_by_a_density_a_stiffness_and_a_moving_end(scheme):
    p = line()
    density, stiffness, pull = field(p.V, 1.0), field(p.V, 1.0), fem.Constant(p.mesh, 0.3)
    F = density * Dt(Dt(p.u)) * p.v * LUMPED + stiffness * p.u.dx(0) * p.v.dx(0) * dx
    ends = [fo.Dirichlet(p.V, pull * p.x)]
    pde = transient(F, p.u, ends, times=[0, 0.1, 0.25, 0.3, 0.4], initial=0, scheme=scheme)
    controls = [density, stiffness, fo.Control(pull, per_step=True)]
    J = fo.time_integral(p.u**2 * dx + p.u * dx)
    check_derivatives(fo.ReducedFunctional(J, pde, controls))


@pytest.mark.parametrize(("metre", "second"), [(1, 1), (1e-6, 1e-13)])
def test_newmark_conserves_energy_and_generalized_alpha_damps_only_noise(metre, second):
    p = line(16, length=metre)
    p.c.value *= metre / second
    times = second * np.cumsum([0, *[0.3, 0.1] * 20])

    def energies(scheme, waves, times):
        pde = string(p, times, scheme, initial=lambda x: np.sin(waves * np.pi * x[0] / metre))
        energy = fo.Functional((pde.rates[0] ** 2 + p.c**2 * p.u.dx(0) ** 2) * dx)
        found = np.array([fo.evaluate(energy) for _ in pde.steps()])
        return found / found[0]

    assert energies("newmark", 15, times) == pytest.approx(1, rel=1e-12)
    assert energies("generalized-alpha", 15, times)[-1] < 1e-10
    assert energies("generalized-alpha", 1, times / 20)[-1] > 0.999


@pytest.mark.parametrize("second", [1, 1e-9])
def test_central_differences_need_no_solver_and_name_an_unstable_step(second):
    """With a lumped mass the limit is h/c, at which the scheme is exact."""
    p = line(32)
    p.c.value = 1 / second
    pde = string(p, second * np.arange(9) / 32, "central-difference", LUMPED)
    pde.solve()
    assert fo.evaluate(fo.point_value(p.u, 0.5)) == pytest.approx(np.cos(np.pi / 4), rel=1e-12)
    assert pde.counts["factorizations"] == 0
    p.c.value *= 1.1
    with pytest.raises(fo.ConvergenceError, match="is unstable") as failure:
        pde.solve()
    limit = float(str(failure.value).split("below about ")[1].split()[0])
    assert limit == pytest.approx(second / 32 / 1.1, rel=0.01)


def test_a_step_that_becomes_unstable_is_named_and_true_growth_is_not():
    p = line(2)
    F = (Dt(Dt(p.u)) + p.c * p.t * p.u) * p.v * LUMPED
    pde = transient(F, p.u, times=np.arange(30), time=p.t, initial=1, scheme="central-difference")
    p.c.value = 0.16
    with pytest.raises(fo.ConvergenceError, match=r"In step 2[6-9] .* is unstable"):
        pde.solve()
    p.c.value = -0.16
    pde.solve()
    assert fo.evaluate(p.u * dx) > 1e10


def test_an_instability_is_named_that_passes_or_has_only_one_step():
    p = line(20)
    stiffness = fo.TimeSeries([0, 0.3, 0.5, 0.7, 1], [1, 1, 4, 1, 1], p.t)
    F = Dt(Dt(p.u)) * p.v * LUMPED + stiffness * p.u.dx(0) * p.v.dx(0) * dx
    options = {"time": p.t, "initial": ufl.min_value(p.x, 1 - p.x), "scheme": "central-difference"}
    with pytest.raises(fo.ConvergenceError, match=r"In step 1\d .* is unstable"):
        transient(F, p.u, times=np.linspace(0, 1, 26), **options).solve()
    for scheme in ("central-difference", "forward-euler"):
        with pytest.raises(fo.ConvergenceError, match=r"below about 0\.05(0\d)? here"):
            transient(F, p.u, times=[0, 0.2], **options | {"scheme": scheme}).solve()


@pytest.mark.parametrize("scheme", OWN)
def test_a_multiplier_and_a_reaction_beside_inertia(scheme):
    """A mass of 3 on a rail along (1, 1), pushed along x by 6, moves by t²/2 in each direction."""
    p = line()
    W = fem.functionspace(p.mesh, basix.ufl.mixed_element([p.V.ufl_element()] * 3))
    w, test = field(W), ufl.TestFunction(W)
    force = ufl.as_vector([w[2] + 6, -w[2], w[1] - w[0]])
    inertia = 3 * ufl.as_vector([Dt(Dt(w))[0], Dt(Dt(w[1])), 0])
    times = np.linspace(0, 1, 21)
    transient(ufl.dot(inertia - force, test) * dx, w, times=times, initial=0, scheme=scheme).solve()
    assert [fo.evaluate(w[i] * dx) for i in range(3)] == pytest.approx([0.5, 0.5, -3], rel=1e-3)

    F = 3 * Dt(Dt(p.u)) * p.v * dx + 1e4 * fo.implicit(p.u.dx(0) * p.v.dx(0) * dx)
    ends = [fo.Dirichlet(p.V, p.t**2 / 2)]
    pde = transient(F, p.u, ends, times=times, time=p.t, initial=0, scheme=scheme)
    impulse = fo.evaluate(fo.time_integral(fo.reaction(pde, p.V)), along=pde)
    assert impulse == pytest.approx(3, rel=0.02)


def test_a_long_step_does_not_prolong_a_short_pulse():
    p = line(2)
    blow = fo.TimeSeries([0, 1e-3, 2e-3, 1], [0, 1e3, 0, 0], p.t)
    times = [*np.linspace(0, 2e-3, 41), 0.1, 0.2]
    options = {"times": times, "time": p.t, "initial": 0, "scheme": "generalized-alpha"}
    pde = transient((Dt(Dt(p.u)) - blow) * p.v * dx, p.u, **options)
    pde.solve()
    assert distance(pde.rates[0].x.array, 1) < 1e-3


def test_state_and_velocity_are_interpolated_between_steps():
    p = line(2)
    F = (Dt(Dt(p.u)) - 2) * p.v * dx
    pde = transient(F, p.u, times=[0, 1, 2], initial=0, scheme="newmark")
    parts = [fo.at_time(each * dx, 1.25) for each in (p.u, pde.rates[0], Dt(p.u), Dt(pde.rates[0]))]
    assert fo.evaluate(parts, along=pde) == pytest.approx([1.75, 2.5, 3, 2])


def test_an_equation_of_first_order_beside_one_of_second():
    """ü = −T with Ṫ = u̇ is a harmonic oscillator."""
    p = line()
    T = field(p.V.clone())
    s = ufl.TestFunction(T.function_space)
    F = [(Dt(Dt(p.u)) + T) * p.v * dx, (Dt(T) - Dt(p.u)) * s * dx]
    options = {"times": np.linspace(0, 1, 21), "initial": 0, "initial_rate": [1, 0]}
    pde = transient(F, [p.u, T], scheme="newmark", **options)
    pde.solve()
    assert pde.rates[1] is None
    assert distance(pde.rates[0].x.array, np.cos(1)) + distance(T.x.array, np.sin(1)) < 4e-4
    with pytest.raises(fo.ProblemError, match="takes Dt only of what is also in"):
        transient(F, [p.u, T], scheme="central-difference", **options)
    with pytest.raises(fo.ProblemError, match="initial_rate must be 0"):
        transient(F, [p.u, T], **options | {"initial_rate": 1})


def test_a_run_goes_on_from_its_checkpoint(shared_path, monkeypatch):
    def run(rate, **options):
        p = line(2)
        pde = duffing(p, np.linspace(0, 1, 6), "generalized-alpha", initial_rate=rate)
        problem = fo.Problem(pde, quantities={"u": fo.at_time(p.u * dx, 1)})
        return problem.measure(problem.solve(checkpoints=shared_path, **options))["u"]

    monkeypatch.setattr(time_checkpoint, "_SECONDS", 0)
    monkeypatch.setattr(time_checkpoint, "_FACTOR", 0)
    rows = []
    assert run(2.0) == pytest.approx(run(2.0, at_each_time=rows.append), rel=1e-12)
    assert len(rows) == 1
    with pytest.raises(fo.InputError, match="differs"):
        run(3.0)


def test_mistakes_are_named():
    p = line()
    first, options = (Dt(p.u) + p.u) * p.v * dx, {"times": [0, 1, 2], "initial": 0, "time": p.t}
    shaken = Dt(Dt(p.u + fo.TimeSeries([0, 2], [0, 1], p.t))) * p.v * dx
    force, fractional = field(p.V.clone()), options | {"scheme": "fractional-step-theta"}
    held = [
        (Dt(Dt(p.u)) + force) * p.v * dx,
        (p.u - p.t) * ufl.TestFunction(force.function_space) * dx,
    ]
    moved = transient(Dt(Dt(p.u)) * p.v * dx, p.u, [fo.Dirichlet(p.V, p.t)], **fractional)
    for message, mistake in {
        "a pressure does not converge": lambda: transient(held, [p.u, force], **fractional),
        "moving support does not converge": lambda: fo.reaction(moved, p.V),
        "'newmark' is for equations with": lambda: transient(
            first, p.u, scheme="newmark", **options
        ),
        "initial_rate is for": lambda: transient(first, p.u, initial_rate=1, **options),
        "tabulate that itself": lambda: transient(shaken, p.u, **options),
        "Did you mean 'generalized-alpha'": lambda: string(p, [0, 1], "generalised-alpha"),
    }.items():
        with pytest.raises(fo.ProblemError, match=message):
            mistake()
