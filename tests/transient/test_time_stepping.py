"""Time schemes against closed forms and against hand-written recurrences."""

import io
import sys

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import WORLD, distance, field, lagrange, scalar_problem, square
from dolfinx import fem, mesh

import fe_opt as fo
from fe_opt import Dt
from fe_opt.pde import progress

ORDERS = {
    "forward-euler": 1,
    "backward-euler": 1,
    "crank-nicolson": 2,
    "shifted-crank-nicolson": 2,
    "fractional-step-theta": 2,
}
IMPLICIT = list(ORDERS)[1:]


def uneven(steps, end=1.0):
    even = np.linspace(0, 1, steps + 1)
    return end * (even + even**2) / 2


def error(u, exact):
    return fo.evaluate(ufl.inner(u - exact, u - exact) * ufl.dx) ** 0.5


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


@pytest.mark.parametrize("scheme", ORDERS)
@pytest.mark.parametrize("rate", ["Dt(u)", "Dt(e(u, t))", "m(u, t)·Dt(u)"])
def test_order_with_uneven_steps_and_data_that_change(scheme, rate):
    p = scalar_problem(2)
    t = fem.Constant(p.mesh, 0.0)
    shape = 1 + p.x[0] + p.x[1] / 2
    exact, speed = shape * ufl.exp(-t), -shape * ufl.exp(-t)
    term, source = {
        "Dt(u)": (Dt(p.u), speed),
        "Dt(e(u, t))": (Dt(p.u**2 + t * p.u), (2 * exact + t) * speed + exact),
        "m(u, t)·Dt(u)": ((t + p.u) * Dt(p.u), (t + exact) * speed),
    }[rate]
    F = 0.01 * (1 + t) * p.laplace + (term + p.u**2 - source - exact**2) * p.v * ufl.dx
    bcs = [fo.Dirichlet(p.V, exact)]
    errors = []
    for steps in (32, 64):
        fo.TransientPDE(
            F, p.u, bcs, times=uneven(steps), initial=exact, time=t, scheme=scheme
        ).solve()
        assert float(t) == 1
        errors.append(error(p.u, exact))
    assert orders(errors) == pytest.approx(ORDERS[scheme], abs=0.15)


def amplification(scheme, z):
    """What one step makes of y = 1 under y′ = −y, with z the length of the step."""
    if scheme == "fractional-step-theta":
        short = 1 - 0.5**0.5
        a = (1 - 2 * short) / (1 - short)
        steps = [(a, short * z), (1 - a, (1 - 2 * short) * z), (a, short * z)]
    else:
        theta = {"forward-euler": 0, "backward-euler": 1, "crank-nicolson": 0.5}.get(
            scheme, 0.5 + z
        )
        steps = [(theta, z)]
    return np.prod([(1 - (1 - theta) * k) / (1 + theta * k) for theta, k in steps])


@pytest.mark.parametrize("scheme", ORDERS)
def test_steps_follow_the_schemes_recurrence_with_one_factorisation(scheme):
    p = scalar_problem(2)
    times = np.linspace(0.3, 1.0, 8)
    pde = fo.TransientPDE(
        (Dt(p.u) + p.u) * p.v * ufl.dx, p.u, times=times, initial=2, scheme=scheme
    )
    seen = {t: p.u.x.array.copy() for t in pde.steps()}
    assert list(seen) == list(times)
    for step, values in enumerate(seen.values()):
        assert distance(values, 2 * amplification(scheme, 0.1) ** step) < 1e-13
    assert pde.solve().steps == 7
    assert pde.counts["factorizations"] == 1


@pytest.mark.parametrize("layout", ["vector", "list"])
def test_an_equation_without_a_rate_holds_at_the_new_time(layout):
    p = scalar_problem(2)
    t = fem.Constant(p.mesh, 0.0)
    if layout == "vector":
        state = field(lagrange(p.mesh, shape=(2,)))
        (a, b), tests = state, ufl.TestFunction(state.function_space)
        F = ufl.dot(ufl.as_vector([Dt(a) + a, b - a - t]), tests) * ufl.dx
    else:
        state = a, b = p.u, p.q
        F = [(Dt(a) + a) * p.v * ufl.dx, (b - a - t) * p.v * ufl.dx]
    # b starts inconsistent; an averaged equation would carry that error for ever.
    pde = fo.TransientPDE(
        F, state, times=[0, 0.5, 1], initial=(1, 7), time=t, scheme="crank-nicolson"
    )
    pde.solve()
    assert error(a, 0.6**2) < 1e-13
    assert error(b, 1 + 0.6**2) < 1e-13


def test_implicit_terms_are_not_averaged():
    p = scalar_problem(2)
    F = (Dt(p.u) + p.u) * p.v * ufl.dx + 2 * fo.implicit(p.u * p.v * ufl.dx)
    fo.TransientPDE(F, p.u, times=[0, 0.5], initial=1, scheme="crank-nicolson").solve()
    assert distance(p.u.x.array, (1 - 0.25) / (1 + 0.25 + 1)) < 1e-13


@pytest.mark.parametrize("scheme", IMPLICIT)
@pytest.mark.parametrize("marked", [True, False])
def test_the_pressure_of_a_flow_does_not_oscillate(scheme, marked):
    domain = square(2)
    elements = [basix.ufl.element("P", "triangle", d, shape=s) for d, s in ((2, (2,)), (1, ()))]
    W = fem.functionspace(domain.mesh, basix.ufl.mixed_element(elements))
    w, t, x = field(W), fem.Constant(domain.mesh, 0.0), ufl.SpatialCoordinate(domain.mesh)
    (u, p), (v, r) = ufl.split(w), ufl.TestFunctions(W)
    pressure = -p * ufl.div(v) * ufl.dx
    F = (ufl.dot(Dt(u), v) + ufl.inner(ufl.grad(u), ufl.grad(v)) - ufl.div(u) * r) * ufl.dx
    F += fo.implicit(pressure) if marked else pressure
    bcs = [fo.Dirichlet(W.sub(0), (t, 0))]
    pde = fo.TransientPDE(
        F, w, bcs, times=[0, 0.1, 0.2], initial=0, time=t, scheme=scheme, nullspace=W.sub(1)
    )
    pde.solve()
    assert error(u, ufl.as_vector([0.2, 0])) < 1e-12
    assert error(p, 0.5 - x[0]) < 1e-11


def test_the_rate_of_a_divergence_and_under_a_gradient():
    grid = mesh.create_unit_interval(WORLD, 4)
    U, P = lagrange(grid, 2, (1,)), lagrange(grid)
    u, p, v, r = field(U), field(P), ufl.TestFunction(U), ufl.TestFunction(P)
    elastic = (ufl.div(u) - p) * ufl.div(v) * ufl.dx  # So div u = p.
    flow = (Dt(2 * p + ufl.div(u)) + 3 * p) * r * ufl.dx + ufl.dot(
        ufl.grad(Dt(p)), ufl.grad(r)
    ) * ufl.dx
    held = fo.Dirichlet(U, 0.0, on=lambda x: np.isclose(x[0], 0))
    x = ufl.SpatialCoordinate(grid)
    pde = fo.TransientPDE(
        elastic + flow, [u, p], [held], times=[0, 0.5, 1], initial=[x, 1], scheme="crank-nicolson"
    )
    pde.solve()
    assert distance(p.x.array, 0.6**2) < 1e-12


def test_a_residual_that_is_nonlinear_in_the_rate():
    p = scalar_problem(2)
    F = (Dt(p.u) + Dt(p.u) ** 3 - 10) * p.v * ufl.dx
    fo.TransientPDE(F, p.u, times=uneven(3), initial=1, scheme="fractional-step-theta").solve()
    assert distance(p.u.x.array, 3.0) < 1e-12


def test_projected_initial_data_keep_their_integral():
    p = scalar_problem(2)
    F, initial = Dt(p.u) * p.v * ufl.dx, p.x[0] ** 2
    for project, expected in ((True, 1 / 3), (False, 3 / 8)):
        fo.TransientPDE(F, p.u, times=[0, 1], initial=initial, project_initial=project).solve()
        assert fo.evaluate(p.u * ufl.dx) == pytest.approx(expected)


def test_changes_between_steps_take_effect():
    p = scalar_problem(2)
    pde = fo.TransientPDE((Dt(p.u) - p.q) * p.v * ufl.dx, p.u, times=[0, 1, 2, 3], initial=0)
    for t in pde.steps():
        p.q.x.array[:] = t
        p.u.x.array[:] *= 2
    assert distance(p.u.x.array, 2 * (2 * 1 + 2)) < 1e-12


def test_a_blow_up_names_its_step_and_keeps_the_state():
    p = scalar_problem()
    p.u.x.array[:] = 7.0
    heat = Dt(p.u) * p.v * ufl.dx + p.laplace
    unstable = fo.TransientPDE(
        heat, p.u, p.clamped, times=np.arange(400.0), initial=1, scheme="forward-euler"
    )
    with pytest.raises(fo.ConvergenceError, match=r"In step 1\d\d of 399.*explicit scheme"):
        unstable.solve()
    assert distance(p.u.x.array, 7.0) == 0

    # u′ = u² from 1: a backward Euler step of ⅕ has a solution only while u ≤ 1.25.
    growth = fo.TransientPDE(
        (Dt(p.u) - p.u**2) * p.v * ufl.dx, p.u, times=[0, 0.2, 0.4, 0.6], initial=1
    )
    with pytest.raises(fo.ConvergenceError, match=r"In step 2 of 3, from t = 0.2 to 0.4: Newton"):
        growth.solve()


def test_a_bar_shows_only_on_a_terminal(monkeypatch):
    p = scalar_problem(2)
    pde = fo.TransientPDE(Dt(p.u) * p.v * ufl.dx, p.u, times=[0, 1, 2], initial=1)
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    for is_terminal in (False, True):
        monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
        stream.isatty = lambda answer=is_terminal: answer
        pde.solve()
        assert ("0/3" in stream.getvalue()) == (is_terminal and WORLD.rank == 0)


def heat(p, **options):
    options = {"times": [0, 0.5, 1], "initial": 0.0, **options}
    return fo.TransientPDE((Dt(p.u) - p.q) * p.v * ufl.dx + p.laplace, p.u, **options)


def reduce(p, cost, control=None, **options):
    return fo.ReducedFunctional(cost, heat(p, **options), p.q if control is None else control)


MISTAKES = {
    "0.5 follows 1": lambda p: heat(p, times=[0, 1, 0.5]),
    "at least two": lambda p: heat(p, times=10),
    "Did you mean 'crank-nicolson'": lambda p: heat(p, scheme="Crank-Nicholson"),
    "number of snapshots": lambda p: heat(p, store="ram"),
    "at least 1": lambda p: heat(p, store=0),
    "scalar Constant": lambda p: heat(p, time=0.0),
    "Give a copy": lambda p: heat(p, initial=p.u),
    r"initial value has shape \(2,\)": lambda p: heat(p, initial=(1, 2)),
    "only in the residual of a TransientPDE": lambda p: fo.PDE(Dt(p.u) * p.v * ufl.dx, p.u),
    "Dt cannot be nested": lambda p: Dt(Dt(Dt(p.u))),
    "Dt can be used only": lambda p: reduce(p, Dt(p.u) ** 2 * ufl.dx),
    "without test functions": lambda p: Dt(p.u * p.v),
    "implicit takes a form": lambda p: fo.implicit(p.u * p.v),
    "does not say when": lambda p: reduce(p, p.u * ufl.dx),
    "per-step control, but does not": lambda p: reduce(
        p, p.q * ufl.dx, fo.Control(p.q, per_step=True)
    ),
    "outside the run": lambda p: reduce(p, fo.at_time(p.u * ufl.dx, 1.6)),
    "cannot be nested": lambda p: fo.time_integral(fo.at_time(p.u * ufl.dx, 1)),
    "along=pde": lambda p: fo.evaluate(fo.time_integral(p.u * ufl.dx)),
    "cannot be in an initial value": lambda p: reduce(
        p, fo.at_time(p.u * ufl.dx, 1), fo.Control(p.q, per_step=True), initial=p.q
    ),
    "cannot be in Dt": lambda p: fo.ReducedFunctional(
        fo.at_time(p.u * ufl.dx, 1),
        fo.TransientPDE(Dt(p.q * p.u) * p.v * ufl.dx, p.u, times=[0, 1], initial=1),
        fo.Control(p.q, per_step=True),
    ),
    "only once it is part": lambda p: fo.Control(p.q, per_step=True).values,
    "does not keep": lambda p: reduce(p, fo.at_time(p.u * ufl.dx, 1), store="recent").gradient(),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named_before_anything_compiles(message, monkeypatch):
    problem = scalar_problem(2)
    monkeypatch.setattr(fem, "form", lambda *_, **__: pytest.fail("compiled a form"))
    with pytest.raises(fo.ProblemError, match=message):
        MISTAKES[message](problem)
