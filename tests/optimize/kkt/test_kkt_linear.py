"""The optimality system is solved alike in any units, and with any factorisation package."""

import numpy as np
import pytest
import ufl
from cases import WORLD, distance, field, lagrange, minimize, tracking
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import fe_opt as fo
from fe_opt.optimize.kkt.linear import KKTSolver
from fe_opt.optimize.kkt.system import OptimalitySystem
from fe_opt.reduced.reduced_functional import problem_of
from fe_opt.solvers import choice

SPLIT = {"pc_type": "fieldsplit"}


def newton_step(seed, options, has_low_rank):
    """The controls and state after one step, free of units; and the Krylov iterations."""
    values = 10.0 ** (np.random.default_rng(seed).integers(-15, 16, 7) * bool(seed))
    grid = mesh.create_unit_square(WORLD, 8, 8)
    grid.geometry.x[:] *= values[0]
    length, size, load, first, second, equation, cost = (fem.Constant(grid, v) for v in values)
    V, x = lagrange(grid), ufl.SpatialCoordinate(grid) / length
    state, control, numbers = field(V), field(V), fem.Constant(grid, [0.0, 0.0])
    u, q, v = state / size, control / load, ufl.TestFunction(V)
    c = ufl.as_vector([numbers[0] / first, numbers[1] / second])
    F = equation * (length**2 * inner(grad(u), grad(v)) - (q + inner(c, x)) * v) * dx
    J = fo.Functional(cost * ((u - x[0]) ** 2 + 1e-3 * q**2 + 1e-2 * c**2) * dx)
    if has_low_rank:
        J += fo.Functional(ufl.sqrt(cost) / length * (u - 1) * dx) ** 2
    pde = fo.PDE(F, state, [fo.Dirichlet(V, 0.0)])
    problem = problem_of(fo.ReducedFunctional(J, pde, [control, numbers]))
    system = OptimalitySystem(problem, problem.lagrangian())
    point = system.move_to(system.start())
    solver = KKTSolver(system, options)
    step = solver.solve(system.matrix(), np.zeros(system.size), system.pinned, -point.gradient)
    system.move_to(point.x + step)
    iterations = problem.counts["linear_iterations"]
    found = [state.x.array / values[1], control.x.array / values[2], numbers.value / values[3:5]]
    if seed == 0:
        reduced = fo.ReducedFunctional(J, pde, [control, numbers])
        assert abs(reduced.derivative({control: 1.0, numbers: np.ones(2)})) < 1e-9
    return found, iterations


@pytest.mark.parametrize("has_low_rank", [False, True], ids=["sparse", "low rank"])
@pytest.mark.parametrize("options", [{}, SPLIT], ids=["direct", "minres"])
def test_a_step_is_the_same_in_any_units(options, has_low_rank):
    expected, count = newton_step(0, options, has_low_rank)
    for seed in (1, 2):
        found, iterations = newton_step(seed, options, has_low_rank)
        assert iterations == pytest.approx(count, rel=0.2)
        for mine, theirs in zip(found, expected, strict=True):
            assert distance(mine, theirs) < 1e-7 * distance(theirs)


@pytest.mark.parametrize("packages", [("superlu_dist",), ()], ids=["superlu_dist", "none"])
def test_without_mumps(packages, monkeypatch):
    expected = minimize(tracking(8, alpha=1e-6, cubic=10).reduced, method="newton", rtol=1e-9)
    has_package = choice.has_package
    monkeypatch.setattr(choice, "has_package", lambda p: p in packages and has_package(p))
    result = minimize(tracking(8, alpha=1e-6, cubic=10).reduced, method="kkt")
    assert result.converged
    assert result.value == pytest.approx(expected.value, rel=1e-7)


def test_lack_of_memory_is_not_taken_for_a_singular_system():
    reduced = tracking(80).reduced
    with pytest.raises(MemoryError, match=r"memory.*icntl_23"):
        minimize(reduced, method="kkt", petsc_options={"mat_mumps_icntl_23": 1})
    assert reduced.counts["linear_solves"] <= 4
