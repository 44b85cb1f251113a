"""The default solvers of large problems find what factors do, in iterations that do not grow."""

import contextlib

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import (
    WORLD,
    as_if_large,
    check_derivatives,
    distance,
    field,
    lagrange,
    scalar_problem,
    square,
)
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

import fe_opt as fo
from fe_opt.solvers import choice, fallback, memory


def grid(n, length=1.0, bent=False):
    """An odd and an even number of layers."""
    made = mesh.create_unit_square(WORLD, n, n + 1)
    x = made.geometry.x
    x[:, 1] += bent * 0.1 * np.sin(3 * x[:, 0])
    x *= length
    return made


def west(x):
    return x[0] == 0


def diffusion(n, degree=1, wind=0.0, bent=False, sign=1.0):
    V = lagrange(m := grid(n, bent=bent), degree)
    u, q, v = field(V), field(lagrange(m)), ufl.TestFunction(V)
    k, b = fem.Constant(m, sign), fem.Constant(m, [sign * wind, sign * wind / 2])
    F = (k * ufl.exp(q) * inner(grad(u), grad(v)) + (inner(b, grad(u)) - 1) * v) * dx(degree=4)
    return fo.ReducedFunctional(u**2 * dx, fo.PDE(F, u, [fo.Dirichlet(V, 0.0)]), q)


def elasticity(n, bent=False, length=1.0, modulus=1.0):
    V = lagrange(m := grid(n, length, bent), 2, (2,))
    u, q, v = field(V), field(lagrange(m)), ufl.TestFunction(V)
    stress = fem.Constant(m, modulus) * (1 + q) * (grad(u) + grad(u).T + div(u) * ufl.Identity(2))
    pde = fo.PDE((inner(stress, grad(v)) + v[1]) * dx, u, [fo.Dirichlet(V, (0.0, 0.0), on=west)])
    return fo.ReducedFunctional(u[0] ** 2 * dx, pde, q)


def flow(n, viscosity=1.0, drag=0.0, density=0.0, length=1.0, closed=False, **options):
    V, Q = lagrange(m := grid(n, length), 2, (2,)), lagrange(m)
    u, p, v, w = field(V, name="velocity"), field(Q, name="p"), *map(ufl.TestFunction, (V, Q))
    q = field(lagrange(m, 1, (2,)), lambda x: viscosity * np.cos(3 * x[1::-1] / length) / length**2)
    nu, c = fem.Constant(m, viscosity), fem.Constant(m, drag)
    force = c * u - q + (density * grad(u) * u if density else 0 * u)
    F = [(nu * inner(grad(u), grad(v)) + inner(force, v) - p * div(v)) * dx, -w * div(u) * dx]
    walls = fo.Dirichlet(V, (0.0, 0.0), on=None if closed else lambda x: x[0] < 0.999 * length)
    if callable(options.get("preconditioner")):
        options["preconditioner"] = options["preconditioner"](V, Q)
    pde = fo.PDE(F, [u, p], [walls], nullspace=Q if closed else None, **options)
    return fo.ReducedFunctional(inner(u, u) * dx, pde, q)


def mixed(n, kind):
    m = grid(n)
    pairs = {
        "darcy": [("RT", 1, None), ("DG", 0, None)],
        "rubber": [("P", 2, (2,)), ("P", 1, None)],
    }
    parts = [basix.ufl.element(name, "triangle", k, shape=shape) for name, k, shape in pairs[kind]]
    W = fem.functionspace(m, basix.ufl.mixed_element(parts))
    w, q = field(W), field(lagrange(m), lambda x: x[0])
    (u, p), (v, r) = ufl.split(w), ufl.TestFunctions(W)
    if kind == "darcy":
        pde = fo.PDE(((1 + q) * inner(u, v) - p * div(v) + (div(u) - 1) * r) * dx, w)
    else:
        shear = 1e6 * (1 + q) * inner(ufl.sym(grad(u)), grad(v))
        F = (shear - p * div(v) - (div(u) + p / 1e10) * r + 1e4 * v[1]) * dx
        pde = fo.PDE(F, w, [fo.Dirichlet(W.sub(0), (0.0, 0.0), on=west)])
    return fo.ReducedFunctional(inner(u, u) * dx, pde, q)


def iterations(build):
    """Those of the adjoint, after comparing with a factorisation."""
    exact = build()
    expected = exact.value(), exact.gradient()[exact.controls[0].variable].x.array
    with as_if_large():
        reduced = build()
        assert reduced.value() == pytest.approx(expected[0], rel=1e-7)
        before = reduced.counts
        gradient = reduced.gradient()[reduced.controls[0].variable].x.array
    assert distance(gradient, expected[1]) < 1e-6 * distance(expected[1])
    # The transpose takes the same set-up; and no other solver has had to step in.
    assert (
        reduced.counts["factorizations"] - before["factorizations"]
        <= exact.counts["factorizations"] - 1
    )
    count = reduced.counts["linear_iterations"] - before["linear_iterations"]
    assert count > 3
    return count


PROBLEMS = {
    "poisson": (diffusion, 16),
    "negative": (lambda n: diffusion(n, sign=-1.0), 16),
    "cubic elements": (lambda n: diffusion(n, degree=3), 22),
    "no box": (lambda n: diffusion(n, bent=True), 24),
    "convection": (lambda n: diffusion(n, wind=10.0), 18),
    "elasticity": (elasticity, 26),
    "elasticity, no box": (lambda n: elasticity(n, bent=True), 40),
    "stokes": (flow, 60),
    "brinkman": (lambda n: flow(n, drag=1e5), 60),
    "cavity": (lambda n: flow(n, closed=True), 80),
    "navier-stokes": (lambda n: flow(n, density=200.0), 90),
    "darcy": (lambda n: mixed(n, "darcy"), 50),
    "rubber": (lambda n: mixed(n, "rubber"), 70),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_iterations_do_not_grow_with_the_mesh(name):
    build, most = PROBLEMS[name]
    coarse, fine = (iterations(lambda n=n: build(n)) for n in (9, 27))
    assert fine <= min(1.5 * coarse + 2, most)


@pytest.mark.three_ranks
def test_a_rank_may_have_no_coarse_nodes():
    assert iterations(lambda: flow(1)) < 30


def test_units_do_not_change_the_iterations():
    plain = iterations(lambda: flow(9)), iterations(lambda: elasticity(9, bent=True))
    extreme = (
        iterations(lambda: flow(9, viscosity=1e21, length=3e6)),
        iterations(lambda: elasticity(9, bent=True, length=1e-6, modulus=2e11)),
    )
    assert extreme == pytest.approx(plain, rel=0.2)


def test_a_box_of_flat_hexahedra_is_coarsened_across_them_first():
    def plate(n):
        m = mesh.create_box(WORLD, [[0, 0, 0], [1, 1, 0.1]], [n] * 3, mesh.CellType.hexahedron)
        u, q, v = field(V := lagrange(m)), field(V, 1.0), ufl.TestFunction(V)
        pde = fo.PDE((inner(grad(u), grad(v)) - q * v) * dx, u, [fo.Dirichlet(V, 0.0, on=west)])
        return fo.ReducedFunctional(u**2 * dx, pde, q)

    assert iterations(lambda: plate(13)) < 20


def test_derivatives_agree_with_differences():
    with as_if_large():
        check_derivatives(flow(5, density=50.0), step=1e-2, rtol=1e-6)


def test_a_periodic_state_is_left_to_algebraic_multigrid():
    def build():
        p = scalar_problem(16)
        bcs = [fo.Periodic(p.V, (1.0, 0.0)), fo.Dirichlet(p.V, 0.0, on=lambda x: x[1] == 0)]
        pde = fo.PDE(p.laplace - (p.q + p.x[0]) * p.v * dx, p.u, bcs)
        return fo.ReducedFunctional(p.u**2 * dx, pde, p.q)

    assert iterations(build) < 25


def test_where_multigrid_fails_factors_take_over():
    p = scalar_problem(24)
    exact = field(p.V, lambda x: np.sin(5 * x[0]) + x[1])
    F = (inner(grad(p.u - exact), grad(p.v)) - 3000 * (p.u - exact) * p.v) * dx
    with as_if_large():
        (pde := fo.PDE(F, p.u, [fo.Dirichlet(p.V, exact)])).solve()
    assert distance(p.u.x.array, exact.x.array) < 1e-8
    assert pde.counts["factorizations"] > 1


@pytest.mark.parametrize("held", [True, False], ids=["dirichlet", "robin"])
def test_an_offset_costs_no_digits(held):
    p = scalar_problem(12, degree=2)
    exact = field(p.V, lambda x: 300 + 1e-3 * x[0] * (1 - x[0]))
    F = inner(grad(p.u - exact), grad(p.v)) * dx + (p.u - exact) * p.v * ufl.ds
    with as_if_large():
        fo.PDE(F, p.u, [fo.Dirichlet(p.V, exact)] * held).solve()
    assert distance(p.u.x.array, exact.x.array) < 1e-10


def test_rough_newton_steps_reach_a_state_that_is_zero():
    p = scalar_problem(12)
    p.u.interpolate(lambda x: np.sin(np.pi * x[0]) * x[1] * (1 - x[1]))
    with as_if_large():
        report = fo.PDE(p.laplace + (p.u + 30 * p.u**3) * p.v * dx, p.u, p.clamped).solve()
    assert distance(p.u.x.array) == 0 and report.iterations < 10


def test_a_singular_matrix_is_still_refused():
    p = scalar_problem(12)
    with as_if_large(), pytest.raises(fo.ConvergenceError, match="singular"):
        fo.PDE(p.laplace - (p.x[0] - 0.5) * p.v * dx, p.u).solve()


def test_a_body_that_can_turn_about_its_support_is_refused():
    V = lagrange(square(8).mesh, 2, (2,))
    u, v = field(V), ufl.TestFunction(V)
    F = (inner(ufl.sym(grad(u)), grad(v)) - div(v)) * dx
    pin = fem.dirichletbc(
        np.zeros(2), fem.locate_dofs_geometrical(V, lambda x: x[0] + x[1] < 1e-9), V
    )
    with as_if_large(), pytest.raises(fo.ConvergenceError, match="singular"):
        fo.PDE(F, u, [pin]).solve()


def test_a_value_far_inside_a_shield_keeps_its_digits():
    def build():
        p = scalar_problem(40)
        F = p.laplace + (2500 + p.q) * p.u * p.v * dx
        pde = fo.PDE(F, p.u, [fo.Dirichlet(p.V, 1.0, on=west)])
        return fo.ReducedFunctional(p.u * p.domain.ds("right"), pde, p.q), p.q

    found = []
    for context in (contextlib.nullcontext, as_if_large):
        with context():
            reduced, q = build()
            found.append([reduced.value(), reduced.derivative({q: 1.0})])
    assert 0 < found[0][0] < 1e-20
    assert found[1] == pytest.approx(found[0], rel=1e-4, abs=0)


def test_a_preconditioner_that_does_not_help_is_said_to_be_dropped():
    expected = flow(6).value()
    zero = lambda V, Q: [fem.Constant(V.mesh, 0.0) * form for form in blocks(V, Q)]  # noqa: E731
    with pytest.warns(UserWarning, match="has not helped"):
        assert flow(6, preconditioner=zero).value() == pytest.approx(expected, rel=1e-10)


def test_factors_that_do_not_fit_raise_rather_than_fill_the_memory(monkeypatch):
    monkeypatch.setattr(memory, "megabytes_a_rank", lambda ranks: 1)
    monkeypatch.setattr(choice, "_iterative", lambda traits: [])
    p = scalar_problem(150)
    pde = fo.PDE(p.laplace + (p.u.dx(0) - 1) * p.v * dx, p.u, p.clamped)
    with as_if_large(), pytest.raises(MemoryError, match="out of memory"):
        pde.solve()
    assert pde.counts["factorizations"] == 3  # The last was compressed.


def test_many_slow_solves_with_one_matrix_get_factors(monkeypatch):
    monkeypatch.setattr(fallback, "price_of_factors", lambda traits: 50)
    expected = (exact := flow(6)).value()
    with as_if_large():
        reduced, costs = flow(6), []
        q = reduced.controls[0].variable
        for shift in (0.3, 0.2, 0.1, 0.0):
            q.x.array[:] = exact.controls[0].variable.x.array + shift
            before, value = reduced.counts["linear_iterations"], reduced.value()
            costs.append(reduced.counts["linear_iterations"] - before)
    assert value == pytest.approx(expected, rel=1e-10)
    assert costs[0] > 20 and costs[-1] == 1


def test_the_adjoint_of_a_compliance_takes_no_solve():
    def build():
        p = scalar_problem(12)
        F = (ufl.exp(p.q) * inner(grad(p.u), grad(p.v)) - p.v) * dx(degree=2)
        return fo.ReducedFunctional(3 * p.u * dx, fo.PDE(F, p.u, p.clamped), p.q)

    with as_if_large():
        (reduced := build()).gradient()
        assert reduced.counts["linear_solves"] == 1
        check_derivatives(reduced, step=1e-2, rtol=1e-6)


def blocks(V, Q):
    (u, p), (v, w) = map(ufl.TrialFunction, (V, Q)), map(ufl.TestFunction, (V, Q))
    return [inner(grad(u), grad(v)) * dx, p * w * dx]


def rows(V, Q):
    (a, m), p, v = blocks(V, Q), ufl.TrialFunction(Q), ufl.TestFunction(V)
    return [[a, -p * div(v) * dx], [None, -m]]


@pytest.mark.parametrize(
    "options",
    [
        {"preconditioner": blocks},
        {"preconditioner": rows},
        {"preconditioner": blocks, "jacobian": "matrix-free"},
        {"preconditioner": blocks, "petsc_options": {"ksp_type": "minres", "pc_type": "lu"}},
    ],
    ids=["blocks", "rows", "matrix-free", "minres"],
)
def test_a_users_form_preconditions(options):
    exact, reduced = flow(6), flow(6, **options)
    assert reduced.value() == pytest.approx(exact.value(), rel=1e-8)
    assert 10 < reduced.counts["linear_iterations"] < 70
    slopes = [each.derivative({each.controls[0].variable: 1.0}) for each in (exact, reduced)]
    assert slopes[1] == pytest.approx(slopes[0], rel=1e-7)
    assert iterations_with(options) < 150


def iterations_with(options):
    with as_if_large():
        (reduced := flow(6, **options)).value()
    return reduced.counts["linear_iterations"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda V, Q: "jacobi", "not a str"),
        (lambda V, Q: blocks(V, Q)[:1], "number of states is 2"),
        (lambda V, Q: blocks(V, Q)[0], "no term that tests the Function 'p'"),
        (lambda V, Q: ufl.TestFunction(Q) * dx, "no trial function"),
    ],
)
def test_a_faulty_preconditioner_is_refused(make, message):
    with pytest.raises(fo.ProblemError, match=message):
        flow(2, preconditioner=make)


@pytest.mark.parametrize("names", [("0", "1"), ("velocity", "p")])
def test_fields_go_by_their_numbers_or_their_names(names):
    options = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "additive"}
    options |= {f"fieldsplit_{name}_pc_type": "redundant" for name in names}
    reduced = flow(6, preconditioner=blocks, petsc_options=options)
    assert reduced.value() == pytest.approx(flow(6).value(), rel=1e-8)
    assert reduced.counts["linear_iterations"] < 70
