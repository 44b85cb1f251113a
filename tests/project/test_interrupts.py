"""Ctrl-C on one rank, at any moment: every rank raises, and the problem then works as before."""

import itertools
import signal
import sys
import warnings
import weakref

import numpy as np
import pytest
import ufl
from cases import WORLD, distance, field, minimize, scalar_problem, square, tracking
from dolfinx import fem

import fe_opt as fo
from fe_opt import interrupts

MOMENTS = 7
pytestmark = pytest.mark.usefixtures("ctrl_c")


@pytest.fixture
def ctrl_c():
    """Jobs in the background ignore SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def press(rank=WORLD.size - 1):
    if WORLD.rank == rank:
        signal.raise_signal(signal.SIGINT)


def calls_in(run, at=-1, rank=0):
    """Count the Python calls of `run`, and press Ctrl-C on one rank `at` one of them."""
    calls = itertools.count()
    sys.setprofile(lambda _, event, __: event == "call" and next(calls) == at and press(rank))
    try:
        run()
    finally:
        sys.setprofile(None)
    return next(calls)


def check_at_any_moment(run):
    """`run` starts afresh and returns numbers, which no earlier interrupt may change."""
    expected, calls = run(), calls_in(run)
    for moment in range(MOMENTS):
        at = int(calls * (0.1 + 0.7 * moment / MOMENTS))
        with pytest.raises(KeyboardInterrupt):
            calls_in(run, at, moment % WORLD.size)
        assert distance(run(), expected) <= 1e-7 * distance(expected)


METHODS = ["newton", "kkt", "ipopt", "scipy:L-BFGS-B", "tao:ntr", "tao:nm", "mma"]


@pytest.mark.parametrize("method", METHODS)
def test_in_an_optimiser(method):
    bounds = {"lower": -50, "upper": 50} if method == "mma" else {}
    p = tracking(3, alpha=1e-2, cubic=1.0, **bounds)

    def run():
        p.q.x.array[:], p.u.x.array[:] = 1, 0
        with warnings.catch_warnings(action="ignore"):
            minimize(p.reduced, method=method, max_iterations=3)
        return p.q.x.array.copy()

    check_at_any_moment(run)


@pytest.mark.parametrize("jacobian", ["assembled", "matrix-free", "finite-difference"])
def test_in_newtons_method(jacobian):
    p = scalar_problem(3)
    F = p.laplace + (p.u**3 - p.q) * p.v * ufl.dx
    pde, p.q.x.array[:] = fo.PDE(F, p.u, p.clamped, jacobian=jacobian), 100

    def run():
        p.u.x.array[:] = 0
        pde.solve()
        return p.u.x.array.copy()

    check_at_any_moment(run)


@pytest.mark.parametrize("store", ["memory", 2])
def test_in_the_sweeps_of_a_transient_problem_in_large_units(store):
    p = scalar_problem(3)
    F = p.laplace + (fo.Dt(p.u) - p.q) * p.v * ufl.dx
    pde = fo.TransientPDE(F, p.u, p.clamped, times=np.linspace(0, 1, 6), initial=0, store=store)
    reduced = fo.ReducedFunctional(fo.time_integral(p.u**2 * ufl.dx), pde, p.q)
    sizes, direction = itertools.count(1), {p.q: field(p.V, 1.0)}

    def run():
        p.q.x.array[:] = size = 1e20 * next(sizes)
        return reduced.derivative(direction) / size

    check_at_any_moment(run)


def test_a_loop_over_steps_is_stopped_at_once_only_in_its_own_body():
    p = scalar_problem(3)
    F = p.laplace + (fo.Dt(p.u) - p.q) * p.v * ufl.dx
    pde = fo.TransientPDE(F, p.u, p.clamped, times=[0, 1, 2], initial=1)
    steps = pde.steps()
    assert next(steps) == 0
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    with pytest.raises(KeyboardInterrupt):
        calls_in(lambda: next(steps), at=30)
    assert [*pde.steps()] == [0, 1, 2]


def test_in_a_finaliser():
    def drop_something(_):
        weakref.finalize(set(), press)

    with pytest.raises(KeyboardInterrupt):
        minimize(tracking(3).reduced, callback=drop_something)


def test_in_a_compile_that_it_kills(shared_path, monkeypatch):
    p, compiler = scalar_problem(2), shared_path / "cc"
    if WORLD.rank == 0:
        compiler.write_text("#!/bin/sh\nkill -INT $PPID\nexit 130\n")
        compiler.chmod(0o755)
    F = (p.u - fem.Constant(p.mesh, 3.0)) * p.v * ufl.dx
    pde = fo.PDE(F, p.u, jit_options={"cache_dir": shared_path})
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setenv("CC", str(compiler))
        pde.solve()
    pde.solve()
    assert distance(p.u.x.array, 3) < 1e-12


def test_raised_by_a_callback_or_a_serial_optimiser_on_one_rank(monkeypatch):
    def stop(*_, **__):
        if WORLD.rank == 0:
            raise KeyboardInterrupt

    monkeypatch.setattr("scipy.optimize.minimize", stop)
    for options in ({"callback": stop}, {"method": "scipy:CG"}):
        with pytest.raises(KeyboardInterrupt):
            minimize(tracking(3).reduced, **options)


def test_a_second_one_stops_at_once(monkeypatch):
    monkeypatch.setattr(interrupts, "_ECHO_SECONDS", -1)
    survived = []

    def build(_):
        for count in (1, 2):
            press(WORLD.rank)
            survived.append(count)

    with pytest.raises(KeyboardInterrupt):
        fo.adapt(build, square(2), tolerance=1)
    assert survived == [1]


def test_a_programs_own_handlers_run_and_stay():
    heard = []

    def listen(*_):
        heard.append(True)
        if len(heard) == 2:
            sys.exit(7)

    before = signal.signal(signal.SIGUSR1, listen)
    try:
        with pytest.raises(SystemExit, match="7"):
            reduced = tracking(3, cubic=1.0).reduced
            minimize(reduced, callback=lambda _: signal.raise_signal(signal.SIGUSR1))
    finally:
        assert signal.signal(signal.SIGUSR1, before) is listen
    assert len(heard) == 2
