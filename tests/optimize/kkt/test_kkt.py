"""The all-at-once method, against the reduced one."""

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import (
    WORLD,
    distance,
    field,
    integral,
    lagrange,
    minimize,
    scalar_problem,
    square,
    tracking,
)
from dolfinx import fem

import fe_opt as fo
from fe_opt.reduced.reduced_functional import problem_of

SPLIT = {"pc_type": "fieldsplit"}


def convection():
    p = tracking(8, alpha=1e-4)
    pde = fo.PDE(p.laplace + (5 * p.u.dx(0) - p.q) * p.v * ufl.dx, p.u, [fo.Dirichlet(p.V, p.x[1])])
    return fo.ReducedFunctional(p.J, pde, p.q)


def coefficient():
    p = tracking(8)
    k = field(lagrange(p.mesh, 2))
    F = (ufl.exp(k) * ufl.inner(ufl.grad(p.u), ufl.grad(p.v)) - 20 * p.v) * ufl.dx
    J = ((p.u - p.d) ** 2 + 1e-2 * (k**2 + ufl.grad(k) ** 2)) * ufl.dx
    return fo.ReducedFunctional(J, fo.PDE(F, p.u, p.clamped), fo.Control(k, inner="H1"))


def numbers_and_dirichlet_data():
    p = tracking(6)
    c = fem.Constant(p.mesh, [0.5, 0.0])
    F = p.laplace + (c[0] * p.u - p.q) * p.v * ufl.dx
    pde = fo.PDE(F, p.u, [fo.Dirichlet(p.V, c[1] * p.x[0] + c[0] ** 2)])
    J = fo.Functional(((p.u - p.d) ** 2 + 1e-2 * p.q**2) * ufl.dx) + 0.1 * ufl.dot(c, c)
    return fo.ReducedFunctional(J, pde, [fo.Control(c, upper=0.6), p.q])


def function_of_integrals():
    p = tracking(6, cubic=1.0)
    J = (fo.Functional(p.u * ufl.dx) - 1) ** 2 + fo.point_misfit(p.u, [(0.3, 0.4)], [0.5])
    return fo.ReducedFunctional(J + 1e-4 * p.q**2 * ufl.dx, p.pde, p.q)


def two_states():
    p = tracking(6, alpha=1e-3)
    w = field(lagrange(p.mesh, 2))
    z = ufl.TestFunction(w.function_space)
    first = p.laplace + (w * p.u - 10 * w) * p.v * ufl.dx
    second = (ufl.inner(ufl.grad(w), ufl.grad(z)) + (w - p.q) * z) * ufl.dx
    return fo.ReducedFunctional(p.J, fo.PDE([first, second], [p.u, w], p.clamped), p.q)


def control_on(n):
    p = tracking(8, cubic=1.0)
    q, dx = field(lagrange(square(n).mesh)), ufl.dx(p.mesh)
    pde = fo.PDE(p.laplace + (p.u**3 - q) * p.v * dx, p.u, p.clamped)
    return fo.ReducedFunctional(fo.Functional((p.u - p.d) ** 2 * dx) + 1e-3 * q**2 * ufl.dx, pde, q)


def boundary_control():
    p = tracking(6)
    q, ds = field(lagrange(p.domain.submesh("top"))), p.domain.ds("top")
    pde = fo.PDE(p.laplace + p.u * p.v * ufl.dx - q * p.v * ds, p.u)
    return fo.ReducedFunctional((p.u - p.d) ** 2 * ufl.dx + 1e-3 * q**2 * ds, pde, q)


def navier_stokes():
    domain = square(4)
    parts = [basix.ufl.element("P", "triangle", k, shape=s) for k, s in ((2, (2,)), (1, ()))]
    W = fem.functionspace(domain.mesh, basix.ufl.mixed_element(parts))
    w, q, x = field(W), field(lagrange(domain.mesh, 1, (2,))), ufl.SpatialCoordinate(domain.mesh)
    (u, p), (v, r) = ufl.split(w), ufl.TestFunctions(W)
    F = ufl.inner(ufl.grad(u), ufl.grad(v)) / 10 + ufl.dot(ufl.grad(u) * u - q, v)
    walls = fo.Dirichlet(W.sub(0), (0.0, 0.0), on=domain.boundary("left", "top", "bottom"))
    pde = fo.PDE((F - p * ufl.div(v) - r * ufl.div(u)) * ufl.dx, w, [walls])
    return fo.ReducedFunctional(((u - ufl.perp(x)) ** 2 + 1e-2 * q**2) * ufl.dx, pde, q)


PROBLEMS = {
    "linear": lambda: tracking(8, alpha=1e-4, grading=2).reduced,
    "nonlinear": lambda: tracking(8, alpha=1e-5, cubic=10).reduced,
    "bounded": lambda: tracking(12, alpha=1e-5, lower=0, upper=60).reduced,
    "both": lambda: tracking(8, alpha=1e-5, cubic=10, lower=0, upper=60).reduced,
    "convection": convection,
    "coefficient": coefficient,
    "numbers": numbers_and_dirichlet_data,
    "integrals": function_of_integrals,
    "two states": two_states,
    "coarser mesh": lambda: control_on(4),
    "finer mesh": lambda: control_on(16),
    "boundary": boundary_control,
    "flow": navier_stokes,
}


def numbers_of(reduced):
    return problem_of(reduced).controls.read(), problem_of(reduced).states.read()


@pytest.mark.parametrize(
    ("name", "options"),
    [(name, None) for name in PROBLEMS] + [(name, SPLIT) for name in list(PROBLEMS)[:6]],
    ids=lambda each: each if isinstance(each, str) else "minres" if each else "direct",
)
def test_kkt_finds_the_reduced_optimum(name, options):
    ours, other = PROBLEMS[name](), PROBLEMS[name]()
    result = minimize(ours, method="kkt", rtol=1e-9, petsc_options=options)
    expected = minimize(other, method="newton", rtol=1e-11)
    assert result.converged
    assert result.iterations <= 15
    assert result.value == pytest.approx(expected.value, rel=1e-7)
    for mine, theirs in zip(numbers_of(ours), numbers_of(other), strict=True):
        assert distance(mine, theirs) <= 1e-5 * distance(theirs)


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({"alpha": 1e-6}, "newton"),
        ({"alpha": 1e-9}, "kkt"),
        ({"alpha": 1e-9, "upper": 9}, "newton"),
    ],
)
def test_auto_picks_kkt_for_a_tiny_alpha_without_bounds(options, method):
    assert minimize(tracking(8, **options).reduced).method == method


def test_a_tiny_alpha_does_not_upset_the_factorisation():
    result = minimize(tracking(64, alpha=1e-10).reduced, method="kkt", max_iterations=2)
    assert result.counts["linear_solves"] == 1


def test_a_linear_quadratic_problem_takes_one_solve():
    p = tracking(64)
    result = minimize(p.reduced, method="kkt")
    assert (result.iterations, result.counts["linear_solves"]) == (1, 1)
    assert result.value == pytest.approx(5.986132e-3, abs=1e-9)  # from a hand-written script


def test_the_adjoint_meets_the_optimality_condition():
    p = tracking(8, alpha=1e-3, cubic=2.0)
    minimize(p.reduced, method="kkt", rtol=1e-10)
    adjoint = p.reduced.adjoint()[p.u]
    assert distance(p.q.x.array) > 1
    assert distance(1e-3 * p.q.x.array, -adjoint.x.array) < 1e-10


@pytest.mark.parametrize("alpha", [1e-2, 1e-5, 1e-8])
@pytest.mark.parametrize("n", [16, 64])
def test_krylov_iterations_depend_on_neither_mesh_nor_alpha(n, alpha):
    p = tracking(n, alpha=alpha)
    result = minimize(p.reduced, method="kkt", petsc_options=SPLIT)
    assert 0 < result.counts["linear_iterations"] < 40
    assert result.counts["factorizations"] == 0
    direct = minimize(tracking(n, alpha=alpha).reduced, method="kkt")
    assert result.value == pytest.approx(direct.value, rel=1e-6)


def test_negative_curvature_leads_to_a_minimum():
    p = scalar_problem(2)
    c = fem.Constant(p.mesh, 0.1)
    pde = fo.PDE(p.laplace + (p.u - c) * p.v * ufl.dx, p.u)
    reduced = fo.ReducedFunctional((p.u**2 - 1) ** 2 * ufl.dx, pde, c)
    assert minimize(reduced, method="kkt", atol=1e-10).converged
    assert abs(c.value) == pytest.approx(1, rel=1e-6)


def test_stopping_short_warns_and_reports_the_last_iterate():
    p = tracking(8, alpha=1e-5, cubic=10)
    with pytest.warns(UserWarning, match="stopped short"):
        result = minimize(p.reduced, method="kkt", max_iterations=1)
    assert not result.converged
    assert result.history[-1]["residual_norm"] > 1e-3
    assert result.value == pytest.approx(integral(p.J), rel=1e-12)


def test_a_callback_that_raises_on_one_rank_stops_all():
    def callback(row):
        if WORLD.rank == WORLD.size - 1:
            raise KeyError("mine")

    with pytest.raises(Exception, match="mine"):
        minimize(tracking(4).reduced, method="kkt", callback=callback)


def test_what_kkt_cannot_do_is_refused_in_words():
    p = tracking(4)
    source = p.laplace - p.q * p.v * ufl.dx
    heat = fo.Dt(p.u) * p.v * ufl.dx + source
    transient = fo.TransientPDE(heat, p.u, times=np.linspace(0, 1, 3), initial=0.0)
    for pde, words in [(transient, "steady"), (fo.PDE(source, p.u, nullspace=p.V), "null space")]:
        cost = fo.time_integral(p.J) if pde is transient else p.J
        with pytest.raises(fo.ProblemError, match=words):
            minimize(fo.ReducedFunctional(cost, pde, p.q), method="kkt")
    with pytest.raises(fo.ProblemError, match="no other constraints"):
        minimize(p.reduced, method="kkt", constraints=[fo.Functional(p.q * ufl.dx) <= 1])
    with pytest.raises(fo.ProblemError, match="Dirichlet"):
        minimize(numbers_and_dirichlet_data(), method="kkt", petsc_options=SPLIT)


def test_a_start_at_the_optimum_has_only_the_adjoint_to_find():
    p = tracking(4, alpha=1e-2, cubic=1, lower=0, upper=4)
    best = minimize(p.reduced, rtol=1e-7).value
    for _ in range(3):
        result = minimize(p.reduced, method="kkt")
        assert (result.converged, result.iterations) == (True, 1)
        assert result.value == pytest.approx(best)
