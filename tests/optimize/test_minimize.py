"""The optimisers under bounds, against published values and independent dense solutions."""

import sys

from mpi4py import MPI

import numpy as np
import pytest
import scipy.optimize
import ufl
from cases import WORLD, distance, field, integral, minimize, scalar_problem, tracking
from dolfinx import fem

import fe_opt as fo
from fe_opt.optimize.methods.table import _optimisers

OWN = ["newton", "trust-region", "lbfgs"]


@pytest.mark.parametrize(("n", "grading"), [(16, 1), (64, 1), (256, 1), (16, 3), (64, 2), (128, 4)])
def test_poisson_control_takes_one_factorisation_and_few_solves(n, grading):
    result = minimize(tracking(n, grading=grading).reduced)
    assert result.converged
    assert result.iterations == 1
    assert result.counts["factorizations"] == 1
    assert result.counts["linear_solves"] <= 90
    # From a hand-written PETSc script.
    expected = {(64, 1): 5.986132e-3, (256, 1): 5.999095e-3}
    if (n, grading) in expected:
        assert result.value == pytest.approx(expected[n, grading], abs=1e-9)


def test_semilinear_control_has_the_value_that_other_libraries_find():
    result = minimize(tracking(128, alpha=1e-5, cubic=10).reduced)
    assert result.value == pytest.approx(3.483149e-2, abs=1e-8)


def dense_optimum(n, alpha, grading=1, lower=-np.inf, upper=np.inf):
    """The optimal cost and ∫q of `tracking`, as a dense bounded least-squares problem."""
    p = tracking(n, grading=grading, comm=MPI.COMM_SELF)
    trial = ufl.TrialFunction(p.V)
    K, M = (
        fem.assemble_matrix(fem.form(a * ufl.dx)).to_dense()
        for a in (ufl.inner(ufl.grad(trial), ufl.grad(p.v)), trial * p.v)
    )
    x = p.V.tabulate_dof_coordinates()[:, :2]
    inside = ((x > 1e-12) & (x < 1 - 1e-12)).all(axis=1)
    solution = np.zeros_like(M)
    solution[inside] = np.linalg.solve(K[np.ix_(inside, inside)], M[inside])
    root, scale = np.linalg.cholesky(M).T, np.sqrt(np.diag(M))
    matrix = np.vstack([root @ solution, alpha**0.5 * root]) / scale
    right = np.concatenate([root @ p.d.x.array, np.zeros(len(M))])
    found = scipy.optimize.lsq_linear(matrix, right, (lower * scale, upper * scale), "bvls", 1e-14)
    return found.cost, M.sum(axis=0) @ (found.x / scale)


@pytest.mark.parametrize("bounds", [{}, {"lower": 0, "upper": 60}], ids=["free", "bounded"])
@pytest.mark.parametrize("method", OWN)
def test_grading_changes_neither_the_minimiser_nor_the_effort(method, bounds):
    iterations = []
    for grading in (1, 2, 4):
        p = tracking(16, alpha=1e-5, grading=grading, **bounds)
        result = minimize(p.reduced, method=method, rtol=1e-8)
        value, total = dense_optimum(16, 1e-5, grading, **bounds)
        assert result.converged
        assert result.value == pytest.approx(value, rel=1e-10)
        assert integral(p.q * ufl.dx) == pytest.approx(total, rel=1e-5)
        iterations.append(result.iterations)
    assert max(iterations) <= 1.5 * iterations[0] + 2


@pytest.mark.parametrize("optimiser", _optimisers({}), ids=lambda optimiser: optimiser.name)
def test_every_method_finds_the_same_optimum(optimiser):
    if optimiser.name in ("tao:nm", "scipy:Nelder-Mead", "scipy:Powell"):
        p = scalar_problem()
        c = fem.Constant(p.mesh, [0.0, 0.0])
        pde = fo.PDE(p.laplace, p.u, [fo.Dirichlet(p.V, ufl.dot(c, p.x))])
        reduced = fo.ReducedFunctional((p.u - p.x[0] + 2 * p.x[1]) ** 2 * ufl.dx, pde, c)
        assert minimize(reduced, method=optimiser.name, rtol=1e-4).converged
        assert c.value == pytest.approx([1, -2], abs=2e-3)
        return
    bounds = {"lower": 0, "upper": 6} if optimiser.bounds else {}
    p = tracking(4, alpha=1e-3, grading=2, **bounds)
    result = minimize(p.reduced, method=optimiser.name)
    assert result.converged
    assert result.method == optimiser.name
    assert result.value == pytest.approx(dense_optimum(4, 1e-3, 2, **bounds)[0], rel=1e-7)
    assert result.value == pytest.approx(integral(p.J), rel=1e-12)
    if bounds:
        assert distance(p.q.x.array, np.clip(p.q.x.array, 0, 6)) == 0
        assert distance(p.q.x.array) == pytest.approx(6, rel=1e-5)


@pytest.mark.parametrize("method", OWN)
def test_effort_does_not_grow_with_the_mesh_in_the_h1_norm(method):
    solves = []
    for n in (8, 32):
        p = tracking(n)
        cost = p.J + 1e-5 * (ufl.grad(p.q) ** 2 + p.q**2) * ufl.dx
        result = minimize(
            fo.ReducedFunctional(cost, p.pde, fo.Control(p.q, inner="H1")), method=method
        )
        assert result.converged
        solves.append(result.counts["linear_solves"])
    assert solves[1] <= 1.3 * solves[0] + 4


@pytest.mark.parametrize("method", OWN)
@pytest.mark.parametrize(("factor", "offset"), [(1e-12, 0), (1e12, 0), (1, 1e6), (1, -1.2)])
def test_the_scale_of_the_cost_does_not_matter(method, factor, offset):
    p = tracking(4, alpha=1e-3, grading=2, lower=0, upper=6)
    reduced = fo.ReducedFunctional(factor * fo.Functional(p.J) + offset, p.pde, p.reduced.controls)
    assert minimize(reduced, method=method, rtol=1e-10).converged
    assert integral(p.q * ufl.dx) == pytest.approx(dense_optimum(4, 1e-3, 2, 0, 6)[1], rel=1e-8)


@pytest.mark.parametrize("method", OWN)
def test_rosenbrock_through_a_pde(method):
    p = scalar_problem(2)
    c = fem.Constant(p.mesh, [-1.2, 1.0])
    pde = fo.PDE(p.laplace, p.u, [fo.Dirichlet(p.V, c[0])])
    cost = (100 * (c[1] - p.u**2) ** 2 + (1 - p.u) ** 2) * ufl.dx
    assert minimize(fo.ReducedFunctional(cost, pde, c), method=method, rtol=1e-10).converged
    assert c.value == pytest.approx([1, 1], abs=1e-6)


@pytest.mark.parametrize("method", OWN)
def test_starting_at_the_optimum_converges(method):
    p = tracking(4, alpha=1e-3, cubic=1)
    results = [minimize(p.reduced, method=method) for _ in range(3)]
    results.append(minimize(p.reduced, method=method, rtol=0))
    assert all(result.converged for result in results)
    assert "round-off" in results[-1].reason or results[-1].history[-1]["gradient_norm"] == 0
    assert results[-1].value == pytest.approx(results[0].value, rel=1e-9)


def test_the_stopping_test_is_in_the_norm_of_the_control():
    p = tracking(8, cubic=10, grading=3)
    first = integral(p.reduced.gradient()[p.q] ** 2 * ufl.dx) ** 0.5
    norms = [row["gradient_norm"] for row in minimize(p.reduced, rtol=1e-4).history]
    last = integral(p.reduced.gradient()[p.q] ** 2 * ufl.dx) ** 0.5
    assert (norms[0], norms[-1]) == pytest.approx((first, last), rel=1e-6)
    assert norms[-1] <= 1e-4 * first < norms[-2]
    assert minimize(p.reduced, atol=2 * last).iterations == 0


def test_stopping_short_warns_and_keeps_the_last_iterate():
    p = tracking(4, cubic=10)
    with pytest.warns(UserWarning, match="limit of 2 iterations"):
        result = minimize(p.reduced, method="lbfgs", max_iterations=2)
    assert (result.converged, result.iterations) == (False, 2)
    assert result.value == pytest.approx(integral(p.J))
    assert result.value == result.history[2]["objective"] < result.history[0]["objective"]


def test_one_line_an_iteration_from_rank_zero(capsys):
    p, seen = tracking(4, cubic=10), []
    result = fo.minimize(p.reduced, callback=lambda row: seen.append((row, integral(p.J))))
    assert len(capsys.readouterr().out.splitlines()) == (result.iterations + 1) * (WORLD.rank == 0)
    assert [row for row, _ in seen] == result.history
    assert [cost for _, cost in seen] == pytest.approx([row["objective"] for row in result.history])


@pytest.mark.parametrize("method", ["newton", "mma", "ipopt", "scipy:SLSQP", "scipy:L-BFGS-B"])
def test_an_error_in_a_callback_on_one_rank_raises_on_all(method):
    p = tracking(4, cubic=10)

    def callback(row):
        if row["iteration"] == 2 and WORLD.rank == WORLD.size - 1:
            raise KeyError("from the callback")

    with pytest.raises(KeyError, match="from the callback"):
        minimize(p.reduced, method=method, callback=callback)
    assert minimize(p.reduced).converged


def test_a_callback_may_change_the_problem():
    p = tracking(4, alpha=1.0, grading=2, lower=0, upper=6)

    def relax(_):
        p.alpha.value = max(1e-3, p.alpha.value / 10)

    assert minimize(p.reduced, callback=relax).value == pytest.approx(
        dense_optimum(4, 1e-3, 2, 0, 6)[0]
    )


@pytest.mark.parametrize(
    "method",
    [
        *OWN,
        "mma",
        "ipopt",
        "scipy:SLSQP",
        "scipy:L-BFGS-B",
        "scipy:trust-ncg",
        "tao:bqnls",
        "tao:bncg",
    ],
)
def test_a_failed_trial_solve_shortens_the_step(method):
    p = scalar_problem(2)
    c = fem.Constant(p.mesh, 0.0)
    pde = fo.PDE(p.laplace + (ufl.tanh(p.u) - c) * p.v * ufl.dx, p.u)  # No solution for c ≥ 1.
    reduced = fo.ReducedFunctional(((p.u - 2) ** 2 + 10) * ufl.dx, pde, c)
    tried, solve = [], pde._stage.solve
    pde._stage.solve = lambda *args: tried.append(float(c)) or solve(*args)
    assert minimize(reduced, method=method).converged
    assert max(tried) > 1
    assert float(c) == pytest.approx(np.tanh(2), rel=1e-6)

    c.value = 1.5
    with pytest.raises(fo.ConvergenceError):
        minimize(reduced, method=method)


@pytest.mark.parametrize("kind", ["number", "array", "function", "expression", "callable"])
def test_every_kind_of_bound(kind):
    p = scalar_problem()
    shape = (lambda x: 0.5 + 0 * x[0]) if kind == "number" else (lambda x: 0.5 * x[0])
    ramp = field(p.V, shape)
    upper = {
        "number": 0.5,
        "array": ramp.x.array.copy(),
        "function": ramp,
        "expression": 0.5 * p.x[0],
        "callable": shape,
    }[kind]
    p.q.x.array[:] = 3.0  # outside the bounds
    pde = fo.PDE((p.u - p.q) * p.v * ufl.dx, p.u)
    reduced = fo.ReducedFunctional(
        (p.u - 1) ** 2 * ufl.dx, pde, fo.Control(p.q, lower=-1, upper=upper)
    )
    p.q.x.array[:] = -3.0
    assert minimize(reduced).converged
    assert distance(p.q.x.array, ramp.x.array) < 1e-15


def test_bounds_by_component_and_changed_between_calls():
    p = scalar_problem()
    q = field(fem.functionspace(p.mesh, ("DG", 0, (2,))))
    c = fem.Constant(p.mesh, [0.0, 0.0])
    controls = [fo.Control(q, upper=(1.0, np.inf)), fo.Control(c, lower=[0, 4], upper=4)]
    pde = fo.PDE((p.u - q[0]) * p.v * ufl.dx, p.u)
    goal = ufl.as_vector([2, 3])
    reduced = fo.ReducedFunctional(((q - goal) ** 2 + (c - goal) ** 2) * ufl.dx, pde, controls)
    assert minimize(reduced, rtol=1e-10).converged
    assert distance(q.x.array.reshape(-1, 2), [1, 3]) < 1e-8
    assert c.value == pytest.approx([2, 4])
    controls[0].upper = 2.5
    assert minimize(reduced, rtol=1e-10).converged
    assert distance(q.x.array.reshape(-1, 2), [2, 2.5]) < 1e-8


def test_options_reach_tao():
    p = tracking(8)
    assert minimize(p.reduced, petsc_options={"tao_bnk_ksp_max_it": 5}).iterations > 3
    with pytest.warns(UserWarning, match="tao_nonsense"):
        minimize(tracking(4).reduced, petsc_options={"tao_nonsense": 1})


def test_a_missing_ipopt_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    with pytest.raises(fo.ProblemError, match="cyipopt-wheels"):
        minimize(tracking(2).reduced, method="ipopt")
