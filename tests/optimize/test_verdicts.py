"""`converged` speaks of the point reached, and of each control. All optima are closed forms."""

import warnings

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import distance, field, lagrange, minimize, square, tracking
from dolfinx import fem

import fe_opt as fo
from fe_opt.reduced.sweeps import Sweeps

METHODS = ["auto", "lbfgs", "kkt", "mma", "ipopt", "projected-gradient", "scipy:SLSQP"]
CONSTRAINED = ["auto", "lbfgs", "mma", "ipopt", "scipy:SLSQP"]


@pytest.fixture(scope="module")
def grid():
    return square(2).mesh


def numbers(grid, cost, start, **control):
    """cost(c), whose first entry passes through a PDE. All such problems share their kernels."""
    c, u = fem.Constant(grid, np.array(start, dtype=float)), field(lagrange(grid))
    pde = fo.PDE((u - c[0]) * ufl.TestFunction(u.function_space) * ufl.dx, u)
    mean = fo.Functional(u * ufl.dx)
    J = mean.apply(lambda a: cost([a, *(c[i] for i in range(1, len(start)))]))
    return c, mean, fo.ReducedFunctional(J, pde, fo.Control(c, **control))


def copied(grid, density, start, **control):
    """∫density(u) with u = q, in a space without coupling."""
    V = fem.functionspace(grid, ("DG", 0))
    u, q = field(V, start), field(V, start)
    pde = fo.PDE((u - q) * ufl.TestFunction(V) * ufl.dx, u)
    return u, q, fo.ReducedFunctional(density(u) * ufl.dx, pde, fo.Control(q, **control))


def quietly(reduced, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "minimize stopped short")
        return minimize(reduced, **options)


def compliance(c):
    """Least at (2e11, 3e-9)."""
    a, b = 2e11 / c[0] - 1, c[1] / 3e-9 - 1
    return (a + b / 2) ** 2 + b**2


@pytest.mark.parametrize("start", [(2e7, 0), (1e11, 3e-3), (2e14, 1e-20)])
@pytest.mark.parametrize("method", METHODS)
def test_any_start_between_bounds_that_span_decades(grid, method, start):
    c, _, reduced = numbers(grid, compliance, start, lower=[1, -np.inf], upper=[1e20, np.inf])
    assert minimize(reduced, method=method).converged
    assert c.value == pytest.approx([2e11, 3e-9], rel=1e-4, abs=0)


@pytest.mark.parametrize("method", METHODS)
def test_a_weak_control_is_found_beside_a_strong_one_and_a_large_offset(grid, method):
    def cost(c):
        return 1e3 + 1e6 * (c[0] - 1) ** 2 + 1e-9 * (ufl.exp(c[1]) - 3) ** 2

    c, _, reduced = numbers(grid, cost, [0, 0])
    assert minimize(reduced, method=method).converged
    assert c.value == pytest.approx([1, np.log(3)], rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_a_control_that_matters_only_once_another_has_left_zero(grid, method):
    def decay(c):
        return sum((c[0] * ufl.exp(-c[1] * t) - 4e7 * np.exp(-2e-9 * t)) ** 2 for t in (0, 1e9))

    c, _, reduced = numbers(grid, decay, [0, 0])
    assert minimize(reduced, method=method).converged
    assert c.value == pytest.approx([4e7, 2e-9], rel=1e-4, abs=0)


STATIONARY = {
    "maximum": (lambda c: (c[0] ** 2 - 1) ** 2 + (c[1] ** 2 / 1e12 - 1) ** 2, [0, 0]),
    "saddle on the way": (lambda c: (c[0] - 1) ** 2 + (c[1] ** 2 * 1e10 - c[0]) ** 2, [3, 0]),
    "saddle of a product": (lambda c: (c[0] * c[1] - 1) ** 2, [0, 0]),
    "inflection": (lambda c: (c[0] - 1) ** 2 + (c[1] ** 3 + 1) ** 2, [1, 0]),
}


@pytest.mark.parametrize("name", STATIONARY)
@pytest.mark.parametrize("method", METHODS)
def test_a_stationary_point_that_is_no_minimum_is_left(grid, method, name):
    result = minimize(numbers(grid, *STATIONARY[name])[2], method=method)
    assert result.converged
    assert result.value < 1e-8


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("power", "start"), [(2, 0.0), (-1, 1e-10), (1, 1e15)])
def test_a_field_from_a_maximum_a_steep_start_or_a_far_one(grid, method, power, start):
    size, x = fem.Constant(grid, 1e-6), ufl.SpatialCoordinate(grid)
    weight = ufl.conditional(x[0] < 0.5, 1, 3)
    _, q, reduced = copied(grid, lambda u: weight * ((u / size) ** power - 1) ** 2, start)
    assert minimize(reduced, method=method).converged
    assert distance(np.abs(q.x.array), 1e-6) < 2e-9


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_an_optimum_at_zero_or_along_a_valley_is_one_too(grid, method):
    c, _, reduced = numbers(grid, lambda c: c[0] ** 4 + (c[1] * 1e9 + c[0]) ** 2, [1, 1e-9])
    assert minimize(reduced, method=method).converged
    assert np.abs(c.value * [1, 1e9]).max() < 1e-3
    c, _, reduced = numbers(grid, lambda c: (c[0] * c[1] - 6e5) ** 2, [1e9, 1e-3])
    assert minimize(reduced, method=method).converged
    assert c.value.prod() == pytest.approx(6e5, rel=1e-5)


@pytest.mark.parametrize(("method", "start"), [("auto", 1), ("lbfgs", 1e3), ("ipopt", 1e3)])
def test_a_kink_across_two_controls_is_not_taken_for_the_minimum(grid, method, start):
    def cost(c):
        return 3 * abs(c[0] - c[1]) + (c[0] - 2) ** 2 + (c[0] - 2) ** 4

    c, _, reduced = numbers(grid, cost, [start, start + 0.5])
    result = quietly(reduced, method=method, max_iterations=40)
    assert not result.converged or c.value == pytest.approx([2, 2], abs=1e-3)


@pytest.mark.parametrize("start", [0, 1e8])
@pytest.mark.parametrize("method", CONSTRAINED)
def test_constraints_hold_to_their_own_size_at_the_end(grid, method, start):
    c, mean, reduced = numbers(
        grid, lambda c: (c[0] - 1) ** 2 + (c[1] / 1e12 - c[0]) ** 2, [start, 1e12]
    )
    limit = fem.Constant(grid, 0.25)
    result = minimize(reduced, method=method, constraints=[mean <= limit, mean >= -5])
    assert result.converged
    assert c.value == pytest.approx([0.25, 0.25e12], rel=2e-5)
    assert result.multipliers == pytest.approx([1.5, 0], abs=1e-3)


@pytest.mark.parametrize("method", CONSTRAINED)
def test_constraints_that_leave_one_point_or_hold_at_zero(grid, method):
    c, mean, reduced = numbers(grid, lambda c: (c[0] - 1) ** 2 + (c[1] - c[0]) ** 2, [0.5, 1])
    assert minimize(reduced, method=method, constraints=[mean >= 5, mean <= 5]).converged
    assert c.value == pytest.approx([5, 5], rel=2e-5)
    assert minimize(reduced, method=method, constraints=[mean <= 0]).converged
    assert c.value == pytest.approx([0, 0], abs=1e-5)


@pytest.mark.parametrize("method", CONSTRAINED)
def test_a_control_that_only_a_constraint_sees(grid, method):
    c, mean, reduced = numbers(grid, lambda c: c[0], [9e-7, 0])
    ceiling = 1e-7 * (fo.Functional(c[1] / 4e9 - 1) ** 2 + 2)
    assert minimize(reduced, method=method, constraints=[mean >= ceiling]).converged
    assert c.value == pytest.approx([2e-7, 4e9], rel=1e-4, abs=0)


def test_state_bounds_hold_after_a_far_start(grid):
    u, q, reduced = copied(grid, lambda u: (u - ufl.SpatialCoordinate(grid)[0]) ** 2, -1e9)
    assert minimize(reduced, constraints=[fo.StateBounds(u, lower=0.5)]).converged
    centres = q.function_space.tabulate_dof_coordinates()[:, 0]
    assert distance(q.x.array, np.maximum(centres, 0.5)) < 1e-4


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_a_field_that_spans_decades_is_right_where_the_cost_hardly_feels_it(grid, method):
    size = fem.Constant(grid, 1e-6)
    best = size * ufl.conditional(ufl.SpatialCoordinate(grid)[0] < 0.5, 1e4, 1)
    _, q, reduced = copied(grid, lambda u: (size / u - size / best) ** 2, 3e-5, lower=1e-9)
    assert minimize(reduced, method=method).converged
    assert distance(q.x.array) == pytest.approx(1e-2, rel=2e-3)


def test_an_offset_in_a_field_does_not_loosen_the_test():
    def excess(base):
        p = tracking(4)
        pde = fo.PDE(p.laplace + 10 * (p.u - p.q) * p.v * ufl.dx, p.u)
        zero = fem.Constant(p.mesh, base)
        J = ((p.u - zero - p.x[0] ** 2) ** 2 + 10 * p.alpha * (p.q - zero) ** 2) * ufl.dx
        assert minimize(fo.ReducedFunctional(J, pde, fo.Control(p.q, lower=-1e3))).converged
        return p.q.x.array - base

    celsius = excess(0.0)
    assert distance(excess(293.15), celsius) < 0.02 * distance(celsius)


def test_an_offset_in_a_number_does_not_either(grid):
    c, _, reduced = numbers(grid, lambda c: (c[0] - 1e5) ** 4 + (c[1] - 1) ** 2, [1e5 + 30, 1])
    assert minimize(reduced).converged
    assert c.value[0] == pytest.approx(1e5, abs=0.01)


@pytest.mark.parametrize("method", ["auto", "kkt"])
@pytest.mark.parametrize(("power", "sign", "start"), [(3, 1, 0.5), (2, -1, 0)])
def test_the_way_to_a_bound_leads_through_a_level_point(grid, method, power, sign, start):
    c, _, reduced = numbers(
        grid, lambda c: sign * c[0] ** power + (c[1] - 0.5) ** 2, [start, 0], lower=-1, upper=1
    )
    assert minimize(reduced, method=method).converged
    assert np.abs(c.value) == pytest.approx([1, 0.5])


def test_a_saddle_without_a_way_off_in_sight_is_not_called_a_minimum(grid):
    def cost(c):
        x, y = c[0] / 2e11, c[1] / 1e-9
        return 1 + x * y + (x**4 + y**4) / 4

    result = quietly(numbers(grid, cost, [0, 0])[2])
    assert result.value == pytest.approx(0.5) if result.converged else "saddle" in result.reason


@pytest.mark.parametrize("scale", [None, (1e11, 1e-9)])
@pytest.mark.parametrize("is_mixed", [False, True])
def test_components_of_one_function_have_their_own_scales(grid, is_mixed, scale):
    element = basix.ufl.element("P", "triangle", 1, shape=None if is_mixed else (2,))
    Q = fem.functionspace(grid, basix.ufl.mixed_element([element] * 2) if is_mixed else element)
    q, u, x = field(Q), field(lagrange(grid)), ufl.SpatialCoordinate(grid)
    a, b = q[0] / 1e11, q[1] / 1e-9
    pde = fo.PDE((u - a - b) * ufl.TestFunction(u.function_space) * ufl.dx, u)
    J = ((u - x[0]) ** 2 + (b - x[1]) ** 2) * ufl.dx
    reduced = fo.ReducedFunctional(J, pde, fo.Control(q, scale=scale))
    gradient = reduced.gradient()[q]
    assert fo.evaluate((1e11 * gradient[0] + 2 * x[0]) ** 2 * ufl.dx) < 1e-24
    assert minimize(reduced).converged
    assert fo.evaluate(((a - x[0] + x[1]) ** 2 + (b - x[1]) ** 2) * ufl.dx) < 1e-10


def test_a_long_constant_takes_few_hessian_actions_for_its_scales(grid):
    units = 10.0 ** np.tile([-9, 0, 11], 10)
    best = units * np.linspace(1, 2, 30)
    c, _, reduced = numbers(
        grid, lambda c: sum((a / b - 1) ** 2 for a, b in zip(c, best, strict=True)), [0] * 30
    )
    result = minimize(reduced, method="lbfgs")
    assert result.converged
    assert c.value == pytest.approx(best, rel=1e-4, abs=0)
    assert result.counts["hessian_actions"] < 30


def test_given_scales_are_used_and_need_no_curvature(grid):
    def first_step(scale):
        c, _, reduced = numbers(grid, lambda c: (c[0] - 1) ** 2 + (c[1] - 1) ** 2, [0, 0], **scale)
        result = quietly(reduced, method="projected-gradient", max_iterations=1)
        assert result.counts["hessian_actions"] == 0
        return c.value[1] / c.value[0]

    assert first_step({"scale": [1, 10]}) == pytest.approx(100)


@pytest.mark.parametrize("scale", [0, -1, np.nan, 1e300, (1, 2, 3), "large"])
def test_a_faulty_scale_is_refused(grid, scale):
    with pytest.raises(fo.ProblemError, match=r"scale of .* 1e60, or one for each of its 2"):
        fo.Control(fem.Constant(grid, [1.0, 2.0]), scale=scale)


def test_a_hessian_that_is_not_finite_is_replaced_by_differences(grid, monkeypatch):
    def fail(*_):
        raise fo.ConvergenceError("The Hessian holds NaN")

    monkeypatch.setattr(Sweeps, "hessian_action", fail)
    c, _, reduced = numbers(grid, compliance, [2e7, 1e-9], lower=[1, -np.inf])
    assert minimize(reduced, method="lbfgs").converged
    assert c.value == pytest.approx([2e11, 3e-9], rel=1e-4, abs=0)


def test_atol_does_not_excuse_a_control_in_large_units(grid):
    c, _, reduced = numbers(grid, compliance, [1e11, 1.8e-9], lower=[1, -np.inf])
    assert minimize(reduced, atol=1e-8).converged
    assert c.value[0] == pytest.approx(2e11, rel=0.1)


def test_kkt_goes_on_after_a_loose_linear_solve():
    options = {"pc_type": "fieldsplit", "ksp_rtol": 0.1}
    result = minimize(tracking(4, alpha=1e-3).reduced, method="kkt", petsc_options=options)
    assert result.converged
    assert result.iterations > 1
    assert result.history[-1]["residual_norm"] <= 1e-6


@pytest.mark.parametrize("method", ["lbfgs", "mma", "projected-gradient"])
@pytest.mark.parametrize("unit", [1, 1e-14])
def test_ftol_stops_at_the_first_five_iterations_without_change(method, unit):
    p = tracking(4, alpha=1e-4)
    reduced = fo.ReducedFunctional(unit * fo.Functional(p.J), p.pde, p.q)
    result = minimize(reduced, method=method, rtol=1e-14, ftol=1e-3)
    costs = np.array([row["objective"] for row in result.history])
    assert result.converged
    assert "ftol" in result.reason
    assert np.ptp(costs[-6:]) < 1e-3 * costs[-1] <= np.ptp(costs[-7:-1])
    with pytest.raises(fo.ProblemError, match="ftol must be"):
        minimize(reduced, ftol=-1)


def test_ftol_waits_for_a_feasible_point():
    p = tracking(4, alpha=1e-3)
    total = fo.Functional(p.q * ufl.dx)
    assert minimize(p.reduced, constraints=[total.equals(3)], rtol=1e-5, ftol=10).converged
    assert fo.evaluate(total) == pytest.approx(3, rel=1e-5)


def test_a_stop_at_the_limit_says_how_much_the_cost_was_changing():
    with pytest.warns(UserWarning, match="still changing"):
        result = minimize(tracking(4).reduced, method="lbfgs", max_iterations=3)
    share = result.history[0]["objective"] / result.value - 1
    assert f"by {share:.2g} of its value over the last 3 iterations" in result.reason


def test_a_resumed_run_keeps_each_control_to_its_own_tolerance(grid, shared_path):
    def run(**options):
        c, _, reduced = numbers(grid, compliance, [2e9, 0], lower=[1, -np.inf])
        return c, quietly(reduced, checkpoint=shared_path / "run.zip", **options)

    assert not run(max_iterations=3)[1].converged
    c, result = run()
    assert result.converged
    assert c.value == pytest.approx([2e11, 3e-9], rel=1e-4, abs=0)
    assert run()[1].iterations == result.iterations
