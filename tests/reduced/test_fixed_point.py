"""The adjoints of a state solve that is stopped early."""

import numpy as np
import pytest
import ufl
from cases import check_derivatives, distance, minimize, pattern, tracking, values_of
from dolfinx import fem

import fe_opt as fo

KINDS = ["reverse-accumulation", "piggy-back", "two-phase", "exact-dual"]
either_map = pytest.mark.parametrize("frozen", [False, True], ids=["newton", "frozen"])


def problem(adjoint="direct", **options):
    """Not symmetric, with controls in the source, in the Jacobian and in Dirichlet values."""
    p = tracking(6, alpha=1e-2)
    c = fem.Constant(p.mesh, 0.4)
    p.q.interpolate(lambda x: 1 + x[0] * x[1])
    F = (1 + c**2) * p.laplace + (p.u.dx(0) + (1 + p.q**2) * p.u**3 - 8 * p.q) * p.v * ufl.dx
    pde = fo.PDE(F, p.u, [fo.Dirichlet(p.V, c**2 * p.x[1])])
    return fo.ReducedFunctional(p.J, pde, [p.q, c], adjoint=adjoint, **options)


def slopes(reduced):
    return np.array([reduced.derivative({c.variable: pattern(c, 2.0)}) for c in reduced.controls])


@either_map
@pytest.mark.parametrize("kind", KINDS)
def test_converged_derivatives_match_differences(kind, frozen):
    found = check_derivatives(problem(kind, tolerance=1e-13, frozen_jacobian=frozen))
    assert found == pytest.approx(check_derivatives(problem()), rel=1e-9)


@either_map
def test_the_four_differ_when_stopped_early(frozen):
    exact = slopes(problem())
    found = [slopes(problem(kind, tolerance=1e-3, frozen_jacobian=frozen)) for kind in KINDS]
    for i, each in enumerate(found):
        assert each == pytest.approx(exact, rel=0.2)
        assert all(np.abs(each / other - 1).max() > 1e-9 for other in [exact, *found[:i]])


@either_map
def test_only_two_phase_is_the_derivative_of_the_truncated_iteration(frozen):
    errors = {}
    for kind in ("two-phase", "exact-dual"):
        reduced, differences = problem(kind, tolerance=3e-2, frozen_jacobian=frozen), []
        found, steps = slopes(reduced), len(reduced.residual_history["state"])
        for control in reduced.controls:
            start, ends = values_of(control).copy(), []
            for step in (1e-5, -1e-5):
                values_of(control)[...] = start + step * pattern(control, 2.0)
                ends.append(reduced.value())
                assert len(reduced.residual_history["state"]) == steps
            values_of(control)[...] = start
            differences.append((ends[0] - ends[1]) / 2e-5)
        errors[kind] = np.abs(found / differences - 1).max()
    assert errors["two-phase"] < 1e-7
    assert errors["exact-dual"] > 1e-4


def test_the_piggy_back_adjoint_lags_its_state():
    reduced = problem("piggy-back", tolerance=1e-12)
    reduced.gradient()
    state, adjoint = (np.array(reduced.residual_history[name]) for name in ("state", "adjoint"))
    # Entry k of the adjoint's history is the change from iterate k to the next.
    settled = np.argmax(state < 1e-12)
    assert np.argmax(adjoint < 1e-12) > settled > 2
    assert (adjoint[2 : settled + 1] > state[2 : settled + 1]).all()
    assert max(state[-1], adjoint[-1]) <= 1e-12


def test_a_frozen_jacobian_is_factorised_once_and_converges_linearly():
    frozen, newton = (problem("two-phase", frozen_jacobian=flag) for flag in (True, False))
    for reduced in (frozen, newton):
        reduced.gradient()
    assert frozen.counts["factorizations"] == 1
    assert len(frozen.residual_history["state"]) > 2 * len(newton.residual_history["state"])


@pytest.mark.parametrize("kind", KINDS)
def test_the_projected_gradient_method_reaches_the_optimum(kind):
    p, other = (tracking(6, alpha=1e-2, cubic=10, lower=0, upper=3) for _ in range(2))
    reduced = fo.ReducedFunctional(p.J, p.pde, p.reduced.controls, adjoint=kind, tolerance=1e-9)
    assert minimize(reduced, method="projected-gradient", rtol=1e-5).converged
    minimize(other.reduced, rtol=1e-10)
    assert distance(other.q.x.array) == 3
    assert distance(p.q.x.array, other.q.x.array) < 1e-3


def test_a_diverging_iteration_raises():
    p = tracking(4, cubic=1e3)
    p.q.x.array[:] = 1e3
    reduced = fo.ReducedFunctional(p.J, p.pde, p.q, adjoint="two-phase", frozen_jacobian=True)
    with pytest.raises(fo.ConvergenceError, match="fixed-point iteration"):
        reduced.value()


def test_faulty_arguments_are_named():
    with pytest.raises(fo.ProblemError, match="piggy-back"):
        problem("piggyback")
    with pytest.raises(fo.ProblemError, match="positive"):
        problem("two-phase", tolerance=0)
    with pytest.raises(fo.ProblemError, match="fixed-point"):
        problem(tolerance=1e-3)
    with pytest.raises(fo.ProblemError, match="fixed-point"):
        _ = problem().residual_history
    with pytest.raises(fo.ProblemError, match='adjoint="direct"'):
        minimize(problem("two-phase"), method="kkt")
    p = tracking(2)
    heat = fo.TransientPDE(
        fo.Dt(p.u) * p.v * ufl.dx + p.laplace - p.q * p.v * ufl.dx, p.u, times=[0, 1], initial=0.0
    )
    with pytest.raises(fo.ProblemError, match="steady"):
        fo.ReducedFunctional(fo.time_integral(p.J), heat, p.q, adjoint="two-phase")
