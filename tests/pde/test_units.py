"""State solves give the same answers, verdicts and counts in any units.

Units are Constants, so that all of a problem's variants share their kernels.
"""

from types import SimpleNamespace

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import WORLD, distance, field, lagrange, scalar_problem
from dolfinx import fem, la, mesh
from test_steady_solve import SCHUR
from ufl import div, dot, dx, grad, inner

import fe_opt as fo

SEEDS = (1, 2)
SOLVERS = {
    "direct": {},
    "fieldsplit": {"petsc_options": SCHUR},
    "gmres": {"petsc_options": {"pc_type": "jacobi"}},
    "matrix-free": {"jacobian": "matrix-free"},
    "differences": {"jacobian": "finite-difference"},
}


def in_units(seed, count, n=3):
    """A square, its side, and `count` more units: powers of ten, or all one for seed 0."""
    values = 10.0 ** (np.random.default_rng(seed).integers(-15, 16, count + 1) * bool(seed))
    grid = mesh.create_unit_square(WORLD, n, n)
    grid.geometry.x[:] *= values[0]
    return grid, *(fem.Constant(grid, value) for value in values)


def deviation(expression, exact, length):
    return fo.evaluate(inner(expression - exact, expression - exact) / length**2 * dx) ** 0.5


def channel(seed, *, closed=False, leak=0.0, **options):
    """Navier–Stokes. The solution is Poiseuille's, whose second component is round-off."""
    grid, length, across, along, pressure, *equations = in_units(seed, 6)
    parts = [basix.ufl.element("P", "triangle", k, shape=s) for k, s in ((2, (2,)), (1, ()))]
    W = fem.functionspace(grid, basix.ufl.mixed_element(parts))
    w, x = field(W), ufl.SpatialCoordinate(grid) / length
    (u, p), (v, r) = ufl.split(w), ufl.TestFunctions(W)
    u, p = ufl.as_vector([u[0] / along, u[1] / across]), p / pressure
    v, r = ufl.as_vector([v[0] * equations[0], v[1] * equations[1]]), r * equations[2]
    force = fem.Constant(grid, 0.0)
    F = length * inner(grad(u), grad(v)) + 5 * dot(grad(u) * u, v) - p * div(v) - r * div(u)
    F = (F - force * x[1] * v[0] / length) * dx
    flow = ufl.as_vector([x[1] * (1 - x[1]), 0])
    side = float(length)

    def is_held(x):
        return (x[0] < 0.01 * side) | (np.abs(x[1] - side / 2) > 0.49 * side) | closed

    inflow = along * flow * (1 - fem.Constant(grid, leak) * x[0])
    pde = fo.PDE(
        F,
        w,
        [fo.Dirichlet(W.sub(0), inflow, on=is_held)],
        **options | {"nullspace": W.sub(1) if options.get("nullspace") else None},
    )
    drop = 2 * (1 - x[0]) - fem.Constant(grid, float(closed))
    return SimpleNamespace(
        pde=pde,
        force=force,
        cost=(u[0] ** 2 + x[1] * u[1] + x[0] * p**2) / length**2 * dx,
        error=lambda: deviation(u, flow, length) + deviation(p, drop, length),
    )


def reactions(seed, coupling, **options):
    """Two species with the solution (1 + x, 2 − y). `coupling` says how each feels the other."""
    grid, length, first, second, *equations = in_units(seed, 4, n=4)
    W = lagrange(grid, shape=(2,))
    w, x, k = field(W), ufl.SpatialCoordinate(grid) / length, fem.Constant(grid, coupling)
    u, exact = ufl.as_vector([w[0] / first, w[1] / second]), ufl.as_vector([1 + x[0], 2 - x[1]])
    v = ufl.as_vector([e * t for e, t in zip(equations, ufl.TestFunction(W), strict=True)])

    def rates(u):
        return ufl.as_vector([9 * u[0] ** 3 + k[0] * u[1], ufl.exp(2 * u[1]) + k[1] * u[0] ** 2])

    F = (length**2 * inner(grad(u), grad(v)) + dot(rates(u) - rates(exact), v)) * dx(degree=4)
    held = fo.Dirichlet(W, ufl.as_vector([first * exact[0], second * exact[1]]))
    pde = fo.PDE(F, w, [held], **options)
    return SimpleNamespace(pde=pde, error=lambda: deviation(u, exact, length))


def check_in_all_units(build):
    counts = []
    for seed in (0, *SEEDS):
        problem = build(seed)
        problem.pde.solve()
        assert problem.error() < 1e-10
        counts.append(problem.pde.counts)
        assert problem.pde.solve().iterations <= 2
        assert problem.error() < 1e-10
    for each in counts[1:]:
        assert each["nonlinear_iterations"] == counts[0]["nonlinear_iterations"]
        assert each["factorizations"] == counts[0]["factorizations"]
        assert each["linear_iterations"] == pytest.approx(counts[0]["linear_iterations"], rel=0.3)


@pytest.mark.parametrize("solver", ["direct", "fieldsplit", "matrix-free", "differences"])
def test_a_saddle_point_with_a_field_that_is_zero(solver):
    check_in_all_units(lambda seed: channel(seed, **SOLVERS[solver]))


@pytest.mark.parametrize(
    ("coupling", "solver"),
    [
        ((0.0, 0.0), "gmres"),
        ((0.0, 3.0), "direct"),
        ((0.0, 3.0), "differences"),
        ((1e-25, 3.0), "direct"),
        ((1e-25, 3.0), "gmres"),
        ((2.0, -3.0), "gmres"),
    ],
    ids=str,
)
def test_two_species_however_they_are_coupled(coupling, solver):
    check_in_all_units(lambda seed: reactions(seed, coupling, **SOLVERS[solver]))


@pytest.mark.parametrize("solver", ["direct", "fieldsplit"])
def test_adjoints_and_tangents(solver):
    def derivatives(seed):
        p = channel(seed, **SOLVERS[solver])
        p.force.value = 3.0
        reduced = fo.ReducedFunctional(p.cost, p.pde, p.force)
        found = [
            reduced.derivative({p.force: 1.0}),
            float(reduced.hessian({p.force: 1.0})[p.force]),
        ]
        values = []
        for p.force.value in (2.99, 3.0, 3.01):
            values.append(reduced.value())
        return found, [np.diff(values).mean() / 0.01, np.diff(values, 2)[0] / 1e-4]

    for seed in SEEDS[:1]:
        found, expected = derivatives(seed)
        assert found == pytest.approx(expected, rel=1e-5)


def test_a_null_space_and_its_checks():
    check_in_all_units(lambda seed: channel(seed, closed=True, nullspace=True))
    for seed in SEEDS:
        with pytest.raises(fo.ConvergenceError, match="singular"):
            channel(seed, closed=True).pde.solve()
        with pytest.raises(fo.ProblemError, match="does change"):
            channel(seed, nullspace=True).pde.solve()
        with pytest.warns(UserWarning, match="not compatible"):
            channel(seed, closed=True, leak=0.05, nullspace=True).pde.solve()


def test_rigid_motions_as_a_null_space_of_a_stretched_body():
    for seed in SEEDS:
        grid, length, modulus = in_units(seed, 1)
        V = lagrange(grid, shape=(2,))
        u, v, x = field(V), ufl.TestFunction(V), ufl.SpatialCoordinate(grid)
        F = inner(ufl.sym(grad(u)), grad(v)) * dx - dot(ufl.FacetNormal(grid), v) * ufl.ds
        fo.PDE(modulus * F, u, nullspace=[V, ufl.perp(x)]).solve()
        assert deviation(u / length, x / length - ufl.as_vector([0.5, 0.5]), length) < 1e-12


@pytest.mark.parametrize("solver", ["direct", "gmres"])
def test_an_exchange_that_leaves_the_sum_open_is_singular(solver):
    for seed in SEEDS:
        grid, length, first, second, factor = in_units(seed, 3)
        W = lagrange(grid, shape=(2,))
        w, (a, b), x = field(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(grid)[0] / length
        u, v = ufl.as_vector([w[0] / first, w[1] / second]), ufl.as_vector([a, factor * b])
        F = length**2 * inner(grad(u), grad(v)) + (u[0] - u[1] - x) * (v[0] - v[1])
        with pytest.raises(fo.ConvergenceError, match="singular"):
            fo.PDE(F * dx, w, **SOLVERS[solver]).solve()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_real_multiplier(seed):
    grid, length, size, other, *equations = in_units(seed, 4)
    V, R = lagrange(grid, 2), fem.functionspace(grid, basix.ufl.real_element("triangle"))
    u, multiplier, v, r = field(V), field(R), ufl.TestFunction(V), ufl.TestFunction(R)
    x, n = ufl.SpatialCoordinate(grid)[0] / length, ufl.FacetNormal(grid)
    F = (length**2 * inner(grad(u / size), grad(v)) + multiplier / other * v) * equations[0] * dx
    F -= equations[0] * length * 2 * x * n[0] * v * ufl.ds
    fo.PDE([F, equations[1] * (u / size - 1) * r * dx], [u, multiplier]).solve()
    assert distance(multiplier.x.array / float(other), 2.0) < 1e-10
    assert deviation(u / size, x**2 + 2 / 3, length) < 1e-10


@pytest.mark.parametrize("solver", ["direct", "gmres"])
def test_a_penalty_does_not_hide_the_other_rows(solver):
    p = scalar_problem(6)
    penalty, exact = fem.Constant(p.mesh, 1.0), 1 + p.x[0] - 2 * p.x[1]
    F = p.laplace + (p.u**3 - exact**3) * p.v * dx + penalty * (p.u - exact) * p.v * ufl.ds
    for penalty.value in (1e14, 1e30):
        p.u.x.array[:] = 0.0
        fo.PDE(F, p.u, **SOLVERS[solver]).solve()
        assert deviation(p.u, exact, 1) < 1e-11


def test_multigrid_gets_the_rigid_motions_in_any_units():
    counts = []
    for seed in (0, *SEEDS):
        grid, length, first, second, factor = in_units(seed, 3, n=24)
        V = lagrange(grid, shape=(2,))
        w, test, x = field(V), ufl.TestFunction(V), ufl.SpatialCoordinate(grid) / length
        u, v = (ufl.as_vector([f[0] / first, f[1] / second]) for f in (w, test))
        turned = ufl.as_vector([-first * x[1], second * x[0]])
        held = fo.Dirichlet(V, turned, on=lambda x: x[0] == 0)
        F = factor * inner(ufl.sym(grad(u)), grad(v)) * dx
        pde = fo.PDE(F, w, [held], petsc_options={"ksp_type": "cg", "pc_type": "gamg"})
        pde.solve()
        assert deviation(u, ufl.perp(x), length) < 1e-8
        counts.append(pde.counts["linear_iterations"])
    assert max(counts) <= 1.2 * min(counts)


@pytest.mark.parametrize("options", [None, {"pc_type": "gamg"}], ids=["direct", "gamg"])
def test_a_field_is_not_drowned_by_one_that_it_drives(options):
    W = lagrange(mesh.create_unit_square(WORLD, 12, 12), shape=(2,))
    w, v, x = field(W), ufl.TestFunction(W), ufl.SpatialCoordinate(W.mesh)
    size, coupling = fem.Constant(W.mesh, 0.0), fem.Constant(W.mesh, 0.0)
    exact = ufl.as_vector([size * x[0], 1 + x[1]])
    F = inner(grad(w), grad(v)) + coupling * (w[0] - exact[0]) * v[1]
    pde = fo.PDE(F * dx, w, [fo.Dirichlet(W, exact)], petsc_options=options)
    for size.value, coupling.value in ((0, 0), (0, 1), (1e-8, 1), (1e-40, 1)):
        pde.solve()
        assert deviation(w[0], exact[0], 1) <= 1e-8 * size.value
        assert deviation(w[1], exact[1], 1) <= 1e-8


@pytest.mark.parametrize("solver", ["direct", "gmres"])
def test_loads_at_the_ends_of_the_floats(solver):
    p = scalar_problem()
    load = fem.Constant(p.mesh, 1.0)
    pde = fo.PDE(p.laplace + (p.u - load) * p.v * dx, p.u, **SOLVERS[solver])
    for load.value, digits in ((1e-315, 5), (1e-200, 9), (1e250, 9)):
        pde.solve()
        assert distance(p.u.x.array / load.value, 1.0) < 10.0**-digits


def test_time_steps_in_any_units():
    def cooled(seed):
        grid, length, size, period, factor = in_units(seed, 3)
        V = lagrange(grid)
        u, v = field(V), ufl.TestFunction(V)
        F = (period * fo.Dt(u) + u**2 / size) * v + length**2 * inner(grad(u), grad(v))
        times = np.linspace(0, float(period), 5)
        pde = fo.TransientPDE(factor * F * dx, u, times=times, initial=float(size))
        pde.solve()
        return u.x.array / float(size), pde.counts["nonlinear_iterations"]

    expected = 1.0
    for _ in range(4):  # implicit Euler for u′ = −u²
        expected = 2 * (np.sqrt(1 + expected) - 1)
    results = [cooled(seed) for seed in (0, *SEEDS)]
    assert max(distance(values, expected) for values, _ in results) < 1e-12
    assert len({iterations for _, iterations in results}) == 1


@pytest.mark.parametrize("offset", [0.0, 1e3, 1e6])
def test_a_small_correction_is_no_small_error(offset):
    """The first Jacobian is so steep that its step is lost beside the offset."""
    grid = mesh.create_unit_interval(WORLD, 4)
    V = lagrange(grid)
    u, v, shift = field(V, offset), ufl.TestFunction(V), fem.Constant(grid, offset)
    root = (u - shift) * ((u - shift) ** 2 + 1e-36) ** (-1 / 4)
    fo.PDE((root - 0.5) * v * dx(degree=1, scheme="vertex"), u).solve()
    assert distance(u.x.array - offset, 0.25) < 1e-8


def test_the_first_guess_sets_no_scale():
    p = scalar_problem()
    load = fem.Constant(p.mesh, 0.0)
    pde = fo.PDE(p.laplace + (p.u + ufl.atan(p.u) - load) * p.v * dx, p.u)
    for guess, exact in ((1e20, 1.0), (1.0, 1e-20), (1.0, 0.0)):
        p.u.x.array[:], load.value = guess, exact + np.arctan(exact)
        assert pde.solve().iterations < 9
        assert distance(p.u.x.array, exact) <= 1e-12 * exact


def test_a_field_that_is_lost_in_the_round_off_of_its_own_equation():
    grid = mesh.create_unit_interval(WORLD, 7)
    W = lagrange(grid, shape=(2,))
    w, v, x = field(W), ufl.TestFunction(W), ufl.SpatialCoordinate(grid)[0]
    ambient = 300 + x
    radiation = (ambient + w[0]) ** 4 - (ambient * ambient) * ambient * ambient
    fo.PDE((radiation * v[0] + (w[1] ** 3 + w[1] - 10) * v[1]) * dx(degree=3), w).solve()
    assert distance(w.x.array.reshape(-1, 2), [0.0, 2.0]) < 1e-11


@pytest.mark.parametrize("jacobian", ["assembled", "finite-difference"])
def test_newton_stops_at_the_noise_of_a_hidden_offset(jacobian):
    p = scalar_problem()
    load = fem.Constant(p.mesh, 1e-11)
    F = p.laplace + (ufl.exp(p.u) - 1 - load) * p.v * dx
    assert fo.PDE(F, p.u, jacobian=jacobian).solve().iterations <= 4
    assert distance(p.u.x.array, 1e-11) < 1e-15


def test_slow_contraction_ends_within_the_default_limit():
    p = scalar_problem(2)
    p.u.x.array[:] = 2.0
    fo.PDE((p.u - 1) ** 3 * p.v * dx, p.u).solve()
    assert distance(p.u.x.array, 1.0) < 1e-7


def test_a_jump_across_zero_is_not_taken_for_round_off():
    p = scalar_problem()
    p.u.x.array[:] = 0.3
    jump = ufl.conditional(p.u > 0.1, 1, -1)
    with pytest.raises(fo.ConvergenceError, match="no solution"):
        fo.PDE((p.u + jump) * p.v * dx, p.u).solve()


def test_absolute_tolerances_and_reported_norms_are_in_the_users_units():
    p = scalar_problem(12)
    size = fem.Constant(p.mesh, 1e9)
    linear = size * (p.laplace + (p.u - p.x[0]) * p.v * dx)

    def left(F):
        vector = fem.assemble_vector(fem.form(F))
        vector.scatter_reverse(la.InsertMode.add)
        return WORLD.allreduce((vector.array[: p.V.dofmap.index_map.size_local] ** 2).sum()) ** 0.5

    krylov = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 0, "ksp_atol": 1e3}
    fo.PDE(linear, p.u, petsc_options=krylov).solve()
    assert 10 < left(linear) < 1e3
    F = linear + size * p.u**3 * p.v * dx
    first = left(F)
    norms = fo.PDE(F, p.u, petsc_options={"snes_atol": 1e3}).solve().residual_norms
    assert norms[-1] < 1e3 < norms[-2]
    assert (norms[0], norms[-1]) == pytest.approx((first, left(F)), rel=1e-4)
