"""Forms are taken apart to save work. That must not change them, and must save it."""

import collections
import random

import numpy as np
import pytest
import ufl
from cases import field, integral, lagrange, minimize, scalar_problem, tracking
from dolfinx import fem

import fe_opt as fo
from fe_opt.assembly.cell_kernel import CellKernel
from fe_opt.symbolic.derivatives import expand
from fe_opt.symbolic.powers import multiply_out_powers
from fe_opt.symbolic.separation import separate


def random_scalar(rng, scalars, vectors, depth):
    def scalar():
        return random_scalar(rng, scalars, vectors, depth - 1)

    def vector():
        a, b = rng.choice(vectors), rng.choice(vectors)
        return rng.choice([a, scalar() * a, a - scalar() * b, ufl.as_vector([scalar(), a[0]])])

    if depth == 0:
        return rng.choice(scalars)
    return rng.choice(
        [
            lambda: scalar() + scalar(),
            lambda: scalar() - 2 * scalar(),
            lambda: scalar() * scalar(),
            lambda: scalar() / (2 + scalar() ** 2),
            lambda: scalar() ** rng.choice([2, 2, 3]),
            lambda: ufl.sin(scalar()),
            lambda: ufl.dot(vector(), vector()),
            lambda: ufl.inner(ufl.outer(vector(), vector()), 3 * ufl.Identity(2)),
        ]
    )()


def test_separated_forms_add_up_to_the_original():
    p = scalar_problem(2)
    p.u.interpolate(lambda x: 1 + x[0] - x[1])
    a, b, c = (fem.Constant(p.mesh, value) for value in (0.7, -1.3, [0.4, 1.1]))
    w = field(lagrange(p.mesh, shape=(2,)), lambda x: x[:2] + 0.5)
    scalars, vectors = [p.u, p.x[0], a, b, c[1], ufl.as_ufl(1.5)], [w, ufl.grad(p.u), c, p.x]
    rng, splits = random.Random(0), 0

    def value(expression):
        return fo.evaluate(fo.point_value(p.u + expression, (0.3, 0.6))) - 0.7

    for _ in range(140):
        form = expand(random_scalar(rng, scalars, vectors, 3) * p.u * ufl.dx)
        pairs = separate(form, [a, c])
        splits += len(pairs) > 1
        parts = [s * multiply_out_powers(i.integrand()) for s, f in pairs for i in f.integrals()]
        whole = sum(each.integrand() for each in form.integrals())
        assert value(sum(parts)) == pytest.approx(value(whole), rel=1e-10, abs=1e-12)
    assert splits > 30


@pytest.fixture
def assemblies(monkeypatch):
    counts = collections.Counter()
    for name in ("scalar", "vector", "matrix"):
        original = getattr(CellKernel, name)
        counting = lambda self, n=name, f=original: counts.update([n]) or f(self)  # noqa: E731
        monkeypatch.setattr(CellKernel, name, counting)
    return counts


@pytest.mark.parametrize("method", ["newton", "lbfgs"])
def test_poisson_control_assembles_two_matrices(method, assemblies):
    assert minimize(tracking(8).reduced, method=method).converged
    assert (assemblies["matrix"], assemblies["vector"]) == (2, 1)


@pytest.mark.parametrize("scheme", ["crank-nicolson", "fractional-step-theta"])
def test_linear_steps_assemble_nothing_even_if_uneven(scheme, assemblies):
    p = tracking(4)
    t, conductivity = fem.Constant(p.mesh, 0.0), fem.Constant(p.mesh, 1.0)
    F = (fo.Dt(p.u) - p.q - ufl.cos(t) * p.x[0]) * p.v * ufl.dx + conductivity * (1 + t) * p.laplace
    times = np.linspace(0, 1, 21) ** 2
    pde = fo.TransientPDE(F, p.u, p.clamped, times=times, initial=0, time=t, scheme=scheme)
    reduced = fo.ReducedFunctional(fo.time_integral((p.u - (1 + t) * p.d) ** 2 * ufl.dx), pde, p.q)
    reduced.hessian({p.q: 1.0})
    assert assemblies["matrix"] == 2
    assemblies.clear()
    p.q.x.array[:] = 1.0
    conductivity.value = 2.0
    reduced.gradient(), reduced.hessian({p.q: 1.0})
    assert not assemblies


def test_a_small_misfit_keeps_its_digits():
    p = scalar_problem()
    p.q.interpolate(lambda x: 1e3 + x[0])
    target = field(p.V, lambda x: 1e3 + x[0] + 1e-6)
    pde = fo.TransientPDE((p.u - p.q) * p.v * ufl.dx, p.u, times=[0, 1], initial=0)
    reduced = fo.ReducedFunctional(fo.time_integral((p.u - target) ** 2 * ufl.dx), pde, p.q)
    assert reduced.value() == pytest.approx(1e-12, rel=1e-5, abs=0)


def test_forms_that_look_alike_are_not_confused():
    p = scalar_problem()
    one, other = field(p.V, lambda x: x[0]), field(p.V, lambda x: x[1] ** 2)
    p.q.x.array[:] = 1.0
    pde = fo.PDE((p.u - p.q) * p.v * ufl.dx, p.u)
    terms = [f * p.u**2 * dx for f in (one, other) for dx in map(p.domain.dx, ("west", "east"))]
    for term in terms:
        reduced = fo.ReducedFunctional(term, pde, p.q)
        assert reduced.derivative({p.q: 1.0}) == pytest.approx(2 * integral(term))


def test_an_operator_that_gains_entries_gets_them():
    p = scalar_problem(degree=1)
    shear = fem.Constant(p.mesh, np.eye(2))
    exact = p.x[0] ** 2 - p.x[0] * p.x[1]  # Linear elements get it right at the nodes of this mesh.
    source = ufl.div(shear * ufl.grad(exact)) * p.v
    F = (ufl.dot(shear * ufl.grad(p.u), ufl.grad(p.v)) + source) * ufl.dx
    pde = fo.PDE(F, p.u, [fo.Dirichlet(p.V, exact)])
    for shear.value in (np.eye(2), [[1, 0.4], [0.4, 1]]):
        pde.solve()
        assert fo.evaluate(fo.point_value(p.u, (0.75, 0.25))) == pytest.approx(0.375)


def test_bounded_poisson_control_takes_few_solves():
    result = minimize(tracking(64, lower=0, upper=60).reduced)
    assert result.converged
    assert result.counts["linear_solves"] <= 300
