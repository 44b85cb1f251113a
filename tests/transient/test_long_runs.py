"""What long runs prepare: one matrix for a linear step, and gradients from correlations."""

from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from cases import JIT, distance, field, lagrange, square
from dolfinx import fem
from ufl import ds, dx, grad, inner

import fe_opt as fo
from fe_opt import Dt, shortcuts
from fe_opt.assembly.cell_kernel import CellKernel
from fe_opt.reduced import sweeps
from fe_opt.transient import stage


@pytest.fixture(autouse=True)
def as_if_long(monkeypatch):
    monkeypatch.setattr(stage, "_MANY_LEVELS", 0)


def waves(steps, scheme, second=1.0, store="memory"):
    """Controls in the mass, the stiffness, the damping and the load; with ties and a moving end."""
    domain = square(3)
    m, V = domain.mesh, lagrange(domain.mesh)
    u, v, t = field(V), ufl.TestFunction(V), fem.Constant(m, 0.0)
    density, damping = field(V, lambda x: 1 + x[0]), fem.Constant(m, 0.3)
    speed = field(fem.functionspace(m, ("DG", 0)), lambda x: 1 + x[1] / 2)
    F = second**2 * density * Dt(Dt(u)) * v * dx(scheme="vertex")
    F += (speed**2 * inner(grad(u), grad(v)) - density * ufl.sin(3 * t / second) * v) * dx
    F += damping * second * Dt(u) * v * ds
    bcs = [fo.Periodic(V, (0, 1)), fo.Dirichlet(V, t / second, on=domain.boundary("left"))]
    times = np.linspace(0, 0.05 * steps * second, steps + 1)
    options = {"time": t, "initial": 0, "scheme": scheme, "store": store, "jit_options": JIT}
    pde = fo.TransientPDE(F, u, bcs, times=times, **options)
    J = fo.time_integral(u**2 * dx) / second
    return SimpleNamespace(reduced=fo.ReducedFunctional(J, pde, [density, speed, damping]), q=speed)


def answers(p):
    results = p.reduced.gradient(), p.reduced.hessian({p.q: 1.0})
    parts = [part for result in results for part in result.values()]
    return [p.reduced.value(), *(w.x.array if isinstance(w, fem.Function) else w for w in parts)]


@pytest.mark.parametrize(
    ("scheme", "second", "store"), [("central-difference", 1, "memory"), ("newmark", 1e-9, 8)]
)
def test_they_change_only_round_off(scheme, second, store):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sweeps, "_MANY_ENTRIES", 0)
        fast = answers(waves(17, scheme, second, store))
    with shortcuts.turned_off():
        slow = answers(waves(17, scheme, second))
    for found, wanted in zip(fast, slow, strict=True):
        assert distance(found, wanted) < 1e-9 * distance(wanted)


def test_a_gradient_assembles_no_more_for_more_steps(monkeypatch):
    calls, counts = [], []
    for kind in ("vector", "matrix"):
        own = getattr(CellKernel, kind)
        monkeypatch.setattr(CellKernel, kind, lambda self, own=own: calls.append(1) or own(self))
    for steps in (17, 60):
        p = waves(steps, "central-difference")
        p.reduced.gradient()
        p.q.x.array[:] *= 1.1
        calls.clear()
        p.reduced.gradient()
        counts.append(len(calls))
    assert counts[0] == counts[1]


def test_vectors_of_a_higher_degree_in_a_nonlinear_equation():
    m = square(2).mesh
    V = lagrange(m, 2, (2,))
    u, v, viscosity = field(V), ufl.TestFunction(V), field(lagrange(m), 0.0)
    F = (inner(Dt(u) + u[0] * u, v) + viscosity**2 * inner(ufl.sym(grad(u)), grad(v))) * dx
    initial, times = (lambda x: np.sin(x[:2] + x[1])), np.linspace(0, 1, 52)
    pde = fo.TransientPDE(F, u, times=times, initial=initial, jit_options=JIT)
    reduced = fo.ReducedFunctional(fo.at_time(inner(u, u) * dx, 1), pde, viscosity)
    # Every entry is zero at first, which must not be remembered.
    assert reduced.derivative({viscosity: 1.0}) == 0
    viscosity.x.array[:] = 0.3
    slope, values = reduced.derivative({viscosity: 1.0}), []
    for viscosity.x.array[:] in (0.3001, 0.2999):
        values.append(reduced.value())
    assert slope == pytest.approx((values[0] - values[1]) / 2e-4, rel=1e-6)
