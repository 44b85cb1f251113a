"""Internal variables are eliminated cell by cell, and that changes no number."""

from types import SimpleNamespace

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import (
    JIT,
    WORLD,
    as_if_large,
    check_derivatives,
    distance,
    field,
    lagrange,
    square,
)
from dolfinx import fem, mesh
from pytest import approx
from scipy.optimize import brentq

import fe_opt as fo
from fe_opt import shortcuts
from fe_opt.output.cellwise import lagrange_parts
from fe_opt.solvers.fallback import FallbackSolver


@pytest.fixture
def solved(monkeypatch):
    """The size of each matrix that is solved with, and whether it is symmetric."""
    seen, solve = set(), FallbackSolver.solve

    def spy(self, *arguments, **keywords):
        seen.add((self._traits.size, self._traits.symmetric))
        return solve(self, *arguments, **keywords)

    monkeypatch.setattr(FallbackSolver, "solve", spy)
    return seen


def size(space):
    return space.dofmap.index_map.size_global * space.dofmap.index_map_bs


def at_points(grid, shape=(), degree=2, **options):
    element = basix.ufl.quadrature_element(grid.basix_cell(), shape, degree=degree, **options)
    return fem.functionspace(grid, element)


def bar(unit=1.0, cells=3, initial=0.0, **options):
    """E = 10, Y = 1.2 and H = 4 in some unit. It is pulled by 2 at t = 1, and free at t = 2."""
    grid = mesh.create_unit_interval(WORLD, cells)
    V, Q = lagrange(grid, 2), at_points(grid)
    u, p, v, w = field(V), field(Q), ufl.TestFunction(V), ufl.TestFunction(Q)
    Y, H, scale = (fem.Constant(grid, value) for value in (1.2, 4.0, unit))
    E, x = 10 * scale, ufl.SpatialCoordinate(grid)[0]
    t, old = fem.Constant(grid, 0.0), fo.previous(p)
    flow = ufl.max_value(E * (u.dx(0) - old) - scale * (Y + H * old), 0) / (E + scale * H)
    F = (E * (u.dx(0) - p) * v.dx(0) + (p - old - flow) * w) * ufl.dx
    F -= 2 * scale * (1 - abs(t - 1)) * x * v * ufl.ds
    bcs, times = [fo.Dirichlet(V, 0.0, on=(0,))], [0, 0.1, 0.7, 1, 1.05, 2]
    pde = fo.TransientPDE(
        F, [u, p], bcs, times=times, time=t, initial=[0, initial], jit_options=JIT, **options
    )
    return SimpleNamespace(**locals(), set=fo.at_time(fo.point_value(u, [1.0]), 2))


@pytest.mark.parametrize(
    ("unit", "cells", "store"), [(1.0, 3, "memory"), (2e10, 3, "disk"), (1e-12, 1, 2)]
)
def test_the_set_of_a_bar(unit, cells, store, solved):
    b = bar(unit, cells, store=store)
    reduced = fo.ReducedFunctional(b.set, b.pde, [b.Y, b.H])
    assert reduced.value() == approx(0.2, rel=1e-12)
    assert reduced.derivative({b.Y: 1.0}) == approx(-0.25, rel=1e-12)
    assert reduced.derivative({b.H: 1.0}) == approx(-0.05, rel=1e-12)
    assert solved == {(size(b.V), True)}
    # The second derivatives of (2 − Y)/H, by H and then by Y and H.
    bent = reduced.hessian({b.H: 1.0})
    assert [float(bent[b.Y]), float(bent[b.H])] == approx([1 / 16, 1.6 / 64], rel=1e-11)


def test_an_initial_plastic_strain_and_the_reaction():
    b = bar(initial=lambda x: 0.4 * x[0] ** 0)
    held = fo.reaction(b.pde, b.V, on=(0,))
    forces = [fo.evaluate(held) for _ in b.pde.steps()]
    assert forces == approx([0, -0.2, -1.4, -2, -1.9, 0], abs=1e-12)
    assert fo.evaluate(b.p * ufl.dx) == approx(0.4)  # It has hardened beyond this load.


def test_options_for_the_whole_system_get_it(solved):
    b = bar(petsc_options={"pc_type": "fieldsplit", "ksp_rtol": 1e-13})
    b.pde.solve()
    assert fo.evaluate(b.p * ufl.dx) == approx(0.2)
    assert {count for count, _ in solved} == {size(b.V) + size(b.Q)}


def test_a_load_beyond_the_limit_is_named():
    b = bar()
    b.H.value = 0.0
    with pytest.raises(fo.ConvergenceError, match=r"step 2 .* more than the material can bear"):
        b.pde.solve()


def block(path, hardening=2e9, **options):
    """A steel block, whose right side is moved up by `path` in millimetres. The root is plain."""
    domain = square(3)
    V, Q = lagrange(domain.mesh, 2, (2,)), at_points(domain.mesh, (2, 2), symmetry=True)
    u, p, v, w = field(V), field(Q), ufl.TestFunction(V), ufl.TestFunction(Q)
    Y, H, t = (fem.Constant(domain.mesh, value) for value in (2.0, hardening, 0.0))
    strain, old, shear = ufl.sym(ufl.grad(u)), fo.previous(p), 8e10
    trial = 2 * shear * ufl.dev(strain - old) - H * old
    length = ufl.sqrt(ufl.inner(trial, trial))
    flow = ufl.max_value(length - 1e8 * Y, 0) / (2 * shear + H) * trial / length
    stress = 2 * shear * (strain - p) + 1.2e11 * ufl.div(u) * ufl.Identity(2)
    F = [ufl.inner(stress, ufl.grad(v)) * ufl.dx, ufl.inner(p - old - flow, w) * ufl.dx]
    times = np.arange(len(path), dtype=float)
    lift = fo.TimeSeries(times, 1e-3 * np.array(path), t)
    bcs = [
        fo.Dirichlet(V, 0.0, on=domain.boundary("left")),
        fo.Dirichlet(V.sub(1), lift, on=domain.boundary("right")),
    ]
    pde = fo.TransientPDE(
        F, [u, p], bcs, times=times, time=t, initial=0, jit_options=JIT, **options
    )
    force = fo.reaction(pde, V.sub(1), on=domain.boundary("right"))
    return SimpleNamespace(**locals())


CYCLE = [0, 0, 1, 6, 6.5, -2]


def test_a_cycle_is_that_of_the_whole_system(solved):
    b = block(CYCLE)
    forces = [fo.evaluate(b.force) for _ in b.pde.steps()]
    assert solved == {(size(b.V), True)}
    with shortcuts.turned_off():
        plain = block(CYCLE)
        assert forces == approx([fo.evaluate(plain.force) for _ in plain.pde.steps()], rel=1e-10)
    assert (size(b.V) + size(b.Q), False) in solved
    assert distance(b.p.x.array, plain.p.x.array) < 1e-13 < 1e-3 < distance(b.p.x.array)

    with as_if_large():
        large = block(CYCLE)
        assert forces == approx([fo.evaluate(large.force) for _ in large.pde.steps()], rel=1e-8)
    assert large.pde.counts["linear_iterations"] > 2 * large.pde.counts["linear_solves"]


def test_derivatives_pass_through_zero_stress_and_elastic_cells():
    b = block([0, 0, 6, -2])
    reduced = fo.ReducedFunctional(fo.time_integral((b.force / 1e8) ** 2), b.pde, b.Y)
    check_derivatives(reduced, step=1e-5, rtol=1e-5)


def test_perfect_plasticity_takes_huge_steps():
    """Sixty times the lift at which it yields, back and forth, meets the same limit load."""
    b = block([0, 200, -200], hardening=0.0)
    _, up, down = (fo.evaluate(b.force) for _ in b.pde.steps())
    assert down == approx(-up, rel=1e-3)
    assert 0 < up < 2e8 / np.sqrt(2)  # That would shear it right through.
    [drawn] = lagrange_parts(ufl.sqrt(ufl.inner(ufl.dev(b.stress), ufl.dev(b.stress))))
    assert distance(drawn.x.array) == approx(2e8, rel=1e-9)


@pytest.mark.parametrize("viscosity", [1.0, 1e-5])
def test_an_implicit_law_in_a_mixed_element(viscosity, solved):
    """Under a fixed shear of 3, the stress s relaxes by −s′ = (s − 1)⁵/viscosity."""
    grid = square(2).mesh
    parts = [basix.ufl.element("P", "triangle", 2), at_points(grid, (2,)).ufl_element()]
    W = fem.functionspace(grid, basix.ufl.mixed_element(parts))
    state, eta, x = field(W), fem.Constant(grid, viscosity), ufl.SpatialCoordinate(grid)
    (u, p), (v, w) = ufl.split(state), ufl.TestFunctions(W)
    stress = ufl.grad(u) - p
    length = ufl.sqrt(ufl.max_value(ufl.inner(stress, stress), 1.0))
    rate = (length - 1) ** 5 / eta * stress / length
    F = (ufl.inner(stress, ufl.grad(v)) + ufl.inner(fo.Dt(p) - rate, w)) * ufl.dx
    bcs, times = [fo.Dirichlet(W.sub(0), 3 * x[0])], [0, 0.01, 1, 100]
    fo.TransientPDE(F, state, bcs, times=times, initial=0, jit_options=JIT).solve()
    s = 3.0
    for k in np.diff(times):
        s = brentq(lambda new, old=s, k=k: new - old + k * (new - 1) ** 5 / viscosity, 1, s)
    assert fo.evaluate(stress[0] * ufl.dx) == approx(s, rel=1e-10)
    assert {count for count, _ in solved} == {25}


def test_a_steady_problem_keeps_its_ties_and_null_space(solved):
    """−div(∇u + p) = f with p = k∇u in a DG space is −(1 + k)Δu = f."""
    domain = square(4)
    V, Q = lagrange(domain.mesh), fem.functionspace(domain.mesh, ("DG", 0, (2,)))
    u, p, v, w = field(V), field(Q), ufl.TestFunction(V), ufl.TestFunction(Q)
    k, x = fem.Constant(domain.mesh, 2.0), ufl.SpatialCoordinate(domain.mesh)
    load = ufl.sin(2 * np.pi * x[0]) * v * ufl.dx
    options = {"nullspace": V, "jit_options": JIT}
    bcs = [fo.Periodic(V, (1, 0))]
    fo.PDE(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx - load, u, bcs, **options).solve()
    plain = u.x.array.copy()
    F = (ufl.inner(ufl.grad(u) + p, ufl.grad(v)) + ufl.inner(p - k * ufl.grad(u), w)) * ufl.dx
    pde = fo.PDE(F - load, [u, p], bcs, **options)
    pde.solve()
    assert distance(3 * u.x.array, plain) < 1e-13 < 1e-2 < distance(plain)
    assert solved == {(25, True)}
    check_derivatives(fo.ReducedFunctional((u**2 + p[0] ** 2) * ufl.dx, pde, k))


@pytest.mark.parametrize(("compliance", "is_kept"), [(0.0, True), (1e-9, True), (1.0, False)])
def test_a_pressure_stays_unless_it_is_soft(compliance, is_kept, solved):
    """u = (x, −y) and p = 0 solve it. The strain e goes in any case."""
    domain = square(2)
    V, P = lagrange(domain.mesh, 2, (2,)), fem.functionspace(domain.mesh, ("DG", 0))
    Q, c = at_points(domain.mesh, (2, 2)), fem.Constant(domain.mesh, compliance)
    (u, p, e), (v, q, w) = map(field, (V, P, Q)), map(ufl.TestFunction, (V, P, Q))
    F = ufl.inner(ufl.grad(u) + e, ufl.grad(v)) - p * ufl.div(v) - (ufl.div(u) + c * p) * q
    F += ufl.inner(e - ufl.grad(u), w) - 2 * v[0].dx(0) + 2 * v[1].dx(1)
    x = ufl.SpatialCoordinate(domain.mesh)
    bcs = [fo.Dirichlet(V, (x[0], -x[1]), on=domain.boundary("left"))]
    fo.PDE(F * ufl.dx, [u, p, e], bcs, jit_options=JIT).solve()
    assert distance(e.x.array.reshape(-1, 4), [1, 0, 0, -1]) + distance(p.x.array) < 1e-12
    assert solved == {(size(V) + is_kept * size(P), True)}


def test_a_quadrature_element_sets_the_rule_or_is_refused():
    grid = square(2).mesh
    f, g = (field(at_points(grid, degree=degree), lambda x: x[0] ** 2) for degree in (2, 4))
    assert fo.evaluate(f * ufl.dx(degree=1)) == approx(1 / 3)
    with pytest.raises(fo.ProblemError, match="different points"):
        fo.evaluate(f * g * ufl.dx)
    with pytest.raises(fo.ProblemError, match="only inside cells"):
        fo.evaluate(f * ufl.ds)
