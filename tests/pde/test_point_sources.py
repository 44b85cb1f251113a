"""Point sources, springs and masses in residuals."""

from collections import Counter

import basix.ufl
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
from pytest import approx
from ufl import dx, grad, inner

import fe_opt as fo
from fe_opt import shortcuts
from fe_opt.assembly.cell_kernel import CellKernel
from fe_opt.assembly.point_kernel import PointKernel


def bar(length=1.0, comm=WORLD):
    """It has a vertex in the middle, and none at 0.3 of its length."""
    V = lagrange(mesh.create_interval(comm, 8, [0, length]))
    u, v = field(V), ufl.TestFunction(V)
    return V, u, v, inner(grad(u), grad(v)) * dx


def at(expression, x):
    return fo.evaluate(fo.point_value(expression, x))


@pytest.mark.three_ranks
@pytest.mark.parametrize(("length", "strength"), [(1, 2), (1e-9, 3e20)])
def test_greens_function_of_a_bar(length, strength):
    V, u, v, laplace = bar(length)
    a = fem.Constant(V.mesh, float(strength))
    pde = fo.PDE(laplace - fo.point_value(a * v, 0.3 * length), u, fo.Dirichlet(V, 0.0))
    reduced = fo.ReducedFunctional(fo.point_value(u, length / 2), pde, a)
    assert reduced.value() == approx(0.15 * strength * length, rel=1e-12)
    assert reduced.derivative({a: 1.0}) == approx(0.15 * length, rel=1e-12, abs=0)
    assert fo.evaluate(fo.reaction(pde, V)) == approx(-strength)
    V.mesh.geometry.x[:] *= 2  # The source stays where it is.
    pde.solve()
    assert at(u, length) == approx(0.15 * strength * length)


def test_dipoles_and_rows_of_sources():
    V, u, v, laplace = bar()
    x = ufl.SpatialCoordinate(V.mesh)[0]
    for source, expected in [
        (fo.point_value(v.dx(0), 0.3), 0.5),
        (fo.point_value(x * v, [0.3, 0.5, 0.9]), 0.3 * 0.15 + 0.5 * 0.25 + 0.9 * 0.05),
    ]:
        fo.PDE(laplace - source, u, fo.Dirichlet(V, 0.0)).solve()
        assert at(u, 0.5) == approx(expected)
    with pytest.raises(fo.ProblemError, match="dot"):
        fo.point_value(grad(v), 0.3)


@pytest.mark.parametrize("jacobian", ["assembled", "matrix-free"])
def test_a_nonlinear_spring(jacobian):
    """At the middle, 4u + k·u³ = a."""
    V, u, v, laplace = bar()
    k, a = fem.Constant(V.mesh, 3.0), fem.Constant(V.mesh, 7.0)
    F = laplace + fo.point_value((k * u**3 - a) * v, 0.5)
    pde = fo.PDE(F, u, fo.Dirichlet(V, 0.0), jacobian=jacobian)
    reduced = fo.ReducedFunctional(fo.point_value(u, 0.5), pde, [k, a])
    assert (reduced.value(), reduced.derivative({a: 1.0})) == approx((1, 1 / 13))
    check_derivatives(reduced, step=1e-2, rtol=1e-5)


@pytest.mark.parametrize(
    ("scheme", "theta"), [("backward-euler", 1), ("crank-nicolson", 0.5), ("forward-euler", 0)]
)
def test_a_point_mass(scheme, theta):
    """At the middle of a bar with no mass of its own, m·u′ + 4u = t."""
    V, u, v, laplace = bar()
    m, t = fem.Constant(V.mesh, 2.0), fem.Constant(V.mesh, 0.0)
    F = (laplace if theta else fo.implicit(laplace)) + fo.point_value((m * fo.Dt(u) - t) * v, 0.5)
    times, expected, stiff = np.linspace(0, 1, 5), 0.0, theta or 1
    for now in times[1:]:
        load = now - (1 - theta) / 4
        expected = ((8 - 4 * (1 - stiff)) * expected + load) / (8 + 4 * stiff)
    pde = fo.TransientPDE(F, u, fo.Dirichlet(V, 0.0), times=times, initial=0, time=t, scheme=scheme)
    reduced = fo.ReducedFunctional(fo.at_time(fo.point_value(u, 0.5), 1), pde, m)
    assert reduced.value() == approx(expected)
    check_derivatives(reduced)


def shots(comm=WORLD, steps=4, spring=False):
    p = scalar_problem(comm=comm)
    t, s = fem.Constant(p.mesh, 0.0), fem.Constant(p.mesh, (0.0, 0.0))
    a, times = fem.Constant(p.mesh, 3.0), np.linspace(0, 1, steps + 1)
    F = fo.Dt(p.u) * p.v * dx + p.laplace
    for i, x in enumerate([(0.3, 0.4), (0.5, 0.75)]):
        F -= fo.point_value(s[i] * ufl.sin(a * t) * p.v, x)
    if spring:
        F += fo.point_value(a * p.u**3 * p.v, (0.6, 0.1))
    pde = fo.TransientPDE(F, p.u, times=times, initial=0, time=t, scheme="crank-nicolson", store=2)
    misfit = fo.point_misfit(p.u, [(0.1, 0.9), (1, 0.2)], np.ones((steps, 2)), times=times[1:])
    return fo.ReducedFunctional(fo.Scenarios({s: [(1, 0), (0, 2)]}).sum(misfit), pde, a)


def test_shots_as_scenarios():
    found = check_on_any_ranks(lambda comm: shots(comm, spring=True), rtol=1e-6)
    with shortcuts.turned_off():
        plain = shots(spring=True)
        plain.controls[0].variable.value += 0.1 * np.sin(0.3)
        assert plain.value() == approx(found[0], rel=1e-9)


@pytest.mark.parametrize("spring", [False, True])
def test_more_steps_assemble_nothing_more(spring, monkeypatch):
    calls = Counter()

    def count(kernel, name):
        original = getattr(kernel, name)
        monkeypatch.setattr(kernel, name, lambda self: calls.update([kernel]) or original(self))

    for kernel in (CellKernel, PointKernel)[: 2 - spring]:
        count(kernel, "vector")
        count(kernel, "matrix")
    counts = []
    for steps in (4, 8):
        calls.clear()
        shots(steps=steps, spring=spring).value()
        counts.append(dict(calls))
    assert counts[0] == counts[1] != {}


def test_mixed_states_submeshes_and_periodicity():
    p = scalar_problem()
    scalar = p.V.ufl_element()
    mixed = basix.ufl.mixed_element([basix.ufl.blocked_element(scalar, (2,)), scalar])
    W, S = fem.functionspace(p.mesh, mixed), lagrange(p.domain.submesh("west"))
    w, s, c = field(W), field(S), fem.Constant(p.mesh, (2.0, -3.0))
    z, r = ufl.TestFunction(W), ufl.TestFunction(S)
    (u, _), (v, q) = ufl.split(w), ufl.split(z)
    F = inner(w, z) * dx - fo.point_value(inner(c, v) + 5 * q, (1, 0.3))
    G = s * r * dx - fo.point_value(u[0] * u[1] * r, (0, 0.3))
    pde = fo.PDE([F, G], [w, s], fo.Periodic(W, (1, 0)))
    reduced = fo.ReducedFunctional(s * dx, pde, c)
    assert reduced.value() == approx(at(u[0] * u[1], (1, 0.3)))
    assert [fo.evaluate(w[i] * dx) for i in range(3)] == approx([2, -3, 5])
    check_derivatives(reduced)
    with pytest.raises(fo.ProblemError, match="outside"):
        fo.point_value(r, (0.501, 0.5))


def test_kkt_and_error_estimates():
    V, u, v, laplace = bar()
    a = fem.Constant(V.mesh, 1.0)
    pde = fo.PDE(laplace + fo.point_value((u**3 - a) * v, 0.5), u, fo.Dirichlet(V, 0.0))
    reduced = fo.ReducedFunctional(fo.point_misfit(u, [0.25], [0.5]), pde, a)
    assert minimize(reduced, method="kkt").converged
    assert distance(a.value, 5) < 1e-6

    pde = fo.PDE(laplace - fo.point_value(v, 0.3), u, fo.Dirichlet(V, 0.0))
    estimate = fo.estimate_error(pde, u * dx)
    assert estimate.value + estimate.error == approx(0.3 * 0.7 / 2)
