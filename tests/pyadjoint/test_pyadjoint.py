"""pyadjoint's drivers on our functionals, and our functionals on its tape."""

import subprocess
import sys

import numpy as np
import pyadjoint
import pytest
import ufl
from cases import distance, field, minimize, pattern, scalar_problem, tracking
from dolfinx import fem
from pyadjoint import AdjFloat

import fe_opt as fo
from fe_opt.meshes.box import unit_box
from fe_opt.pyadjoint import ControlValue, ReducedFunctional, record


@pytest.fixture
def tape():
    with pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        yield tape
        pyadjoint.pause_annotation()


def rod():
    """−k·u″ = 2·f·s on (0, 1), so that J = ∫u = f·s/(6k) with c = (k, f)."""
    grid = unit_box(1, 4).mesh
    V = fem.functionspace(grid, ("Lagrange", 2))
    u, v = fem.Function(V), ufl.TestFunction(V)
    c, s = fem.Constant(grid, [1.0, 1.0]), field(V, 1.0, "s")
    pde = fo.PDE((c[0] * u.dx(0) * v.dx(0) - 2 * c[1] * s * v) * ufl.dx, u, [fo.Dirichlet(V, 0.0)])
    return fo.ReducedFunctional(u * ufl.dx, pde, c), c, s


def steady():
    p = scalar_problem(grading=2)
    k = fem.Constant(p.mesh, 0.3)
    p.q.x.array[:] = 5
    pde = fo.PDE(ufl.exp(k) * p.laplace + (p.u**3 - p.q**2) * p.v * ufl.dx, p.u, p.clamped)
    return fo.ReducedFunctional((p.u - 2) ** 2 * ufl.dx, pde, [fo.Control(p.q, inner="H1"), k])


def transient():
    p = scalar_problem(2)
    p.q.x.array[:] = 2
    F = p.laplace + (fo.Dt(p.u) + p.u**3 - p.q**3) * p.v * ufl.dx
    pde = fo.TransientPDE(F, p.u, times=[0, 0.1, 0.3], initial=0.0)
    cost = fo.time_integral(p.u**2 * ufl.dx)
    return fo.ReducedFunctional(cost, pde, fo.Control(p.q, per_step=True))


def rates(functional, point, direction):
    found = pyadjoint.taylor_to_dict(functional, point, direction)
    return [found[name]["Rate"][-1] for name in ("R1", "R2")]


def directions(reduced):
    return [ControlValue(reduced, c.variable, pattern(c, 1.0)) for c in reduced.controls]


@pytest.mark.three_ranks
@pytest.mark.parametrize("build", [steady, transient])
def test_its_taylor_test_finds_both_derivatives_right_away_from_the_start(build):
    reduced = build()
    bridged, along = ReducedFunctional(reduced), directions(reduced)
    point = [ControlValue(reduced, c, pattern(c, 0.2) + 2) for c in reduced.controls]
    assert pyadjoint.taylor_test(bridged, point, along) == pytest.approx(2, abs=0.05)
    assert rates(bridged, point, along) == pytest.approx([2, 3], abs=0.05)
    assert not pyadjoint.annotate_tape()


def test_its_riesz_map_is_that_of_the_control():
    reduced = steady()
    bridged, along = ReducedFunctional(reduced), directions(reduced)
    q, k = (control.variable for control in reduced.controls)
    direction = {q: along[0].read(), k: along[1].read()}
    for theirs, ours in (
        (bridged.hessian(along, apply_riesz=True), reduced.hessian(direction)),
        (bridged.derivative(apply_riesz=True), reduced.gradient()),
    ):
        assert distance(theirs[0].read().x.array, ours[q].x.array) < 1e-12
        assert theirs[1].read() == pytest.approx(ours[k])
    assert bridged.tlm(along) == pytest.approx(reduced.derivative(direction))


def by_scipy(method, **options):
    def solve(bridged, is_bounded):
        bounds = (bridged.lower, bridged.upper) if is_bounded else None
        # SciPy's tolerances are absolute, and partial derivatives shrink with the cells.
        return pyadjoint.minimize(bridged, method, 1e6, bounds=bounds, options=dict(options))

    return solve


def by_tao(kind, **options):
    def solve(bridged, is_bounded):
        bounds = list(zip(bridged.lower, bridged.upper, strict=True)) if is_bounded else None
        problem = pyadjoint.MinimizationProblem(bridged, bounds=bounds)
        return pyadjoint.TAOSolver(
            problem, {"tao_type": kind, "tao_gatol": 1e-8, **options}
        ).solve()

    return solve


@pytest.mark.parametrize(
    ("solve", "is_bounded"),
    [
        (by_scipy("L-BFGS-B", ftol=1e-13), True),
        (by_scipy("Newton-CG", xtol=1e-6), False),
        (by_tao("lmvm"), False),
        (by_tao("nls", tao_nls_pc_type="none"), False),
        (by_tao("bqnls"), True),
    ],
)
def test_its_optimisers_reach_our_optimum(solve, is_bounded):
    def problem():
        bounds = {"upper": 15.0} if is_bounded else {}
        return tracking(4, alpha=1e-3, cubic=1.0, grading=1.5, **bounds)

    ours, theirs = problem(), problem()
    value = minimize(ours.reduced, rtol=1e-9).value
    bridged = ReducedFunctional(theirs.reduced)
    bridged(solve(bridged, is_bounded))
    assert theirs.reduced.value() == pytest.approx(value, rel=1e-7)
    assert distance(theirs.q.x.array, ours.q.x.array) < 0.02
    assert (distance(theirs.q.x.array) <= 15) == is_bounded


def test_the_block_composes_with_taped_numbers_before_and_after_it(tape):
    reduced, c, _ = rod()
    a, b = AdjFloat(1.0), AdjFloat(1.0)
    total = record(reduced, {c: [a * a, a * b]}) ** 2 + a  # b²/(36a²) + a
    assert [str(block) for block in tape.get_blocks()].count("fe_opt.ReducedFunctional") == 1
    taped = pyadjoint.ReducedFunctional(total, [pyadjoint.Control(a), pyadjoint.Control(b)])
    a, b = 0.5, 3.0
    assert taped([a, b]) == pytest.approx(b**2 / (36 * a**2) + a)
    assert taped.derivative() == pytest.approx([1 - b**2 / (18 * a**3), b / (18 * a**2)])
    hessian = np.array([[b**2 / (6 * a**4), -b / (9 * a**3)], [-b / (9 * a**3), 1 / (18 * a**2)]])
    assert taped.hessian([AdjFloat(1.0), AdjFloat(-2.0)]) == pytest.approx(hessian @ [1, -2])


def test_each_block_keeps_the_data_that_it_was_recorded_with(tape):
    reduced, c, s = rod()
    k, total = AdjFloat(1.0), 0.0
    for strength in (6.0, 18.0):
        s.x.array[:] = strength
        total += record(reduced, {c: (k, 1.0)})
    s.x.array[:] = -60.0
    taped = pyadjoint.ReducedFunctional(total, pyadjoint.Control(k))
    assert (taped(2.0), taped.derivative()) == pytest.approx((2, -1))
    assert reduced.value() == pytest.approx(-5)


def test_a_field_feeds_two_blocks(tape):
    reduced = steady()
    q, k = (control.variable for control in reduced.controls)
    value, number = ControlValue(reduced, q), AdjFloat(0.1)
    first = record(reduced, {q: value, k: number})
    total = first * record(reduced, {q: value, k: first / 10})
    taped = pyadjoint.ReducedFunctional(total, [*map(pyadjoint.Control, (value, number))])
    point = [value._ad_mul(0.7), AdjFloat(0.4)]
    along = [directions(reduced)[0], AdjFloat(0.5)]
    assert rates(taped, point, along) == pytest.approx([2, 3], abs=0.05)


def test_mistakes_are_named(tape):
    reduced, c, s = rod()
    other = steady()
    q = other.controls[0].variable
    for words, mistake in {
        "2 in all": lambda: record(reduced, {c: AdjFloat(1.0)}),
        "no control": lambda: record(reduced, {s: AdjFloat(1.0)}),
        "Nothing on the tape": lambda: record(reduced),
        "dictionary": lambda: record(reduced, [AdjFloat(1.0)]),
        "taped Function": lambda: record(other, {q: field(q.function_space)}),
        "another kind": lambda: record(reduced, {c: ControlValue(other, q)}),
        "takes an fe_opt.ReducedFunctional": lambda: record(ReducedFunctional(reduced)),
    }.items():
        with pytest.raises(fo.ProblemError, match=words):
            mistake()


@pytest.mark.serial
def test_a_missing_pyadjoint_is_named():
    script = "import sys; sys.modules['pyadjoint'] = None; import fe_opt.pyadjoint"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "pip install 'fe-opt[pyadjoint]'" in done.stderr
