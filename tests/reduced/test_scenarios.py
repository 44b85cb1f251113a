"""Scenarios, against separate runs and differences; and spread over groups of ranks."""

import json

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import (
    WORLD,
    check_derivatives,
    check_on_any_ranks,
    distance,
    field,
    integral,
    minimize,
    pattern,
    scalar_problem,
)
from dolfinx import fem
from ufl import dx, grad, inner

import fe_opt as fo
from fe_opt.cli.main import main

LOADS, RIMS, WEIGHTS = [3.0, -5.0, 8.0], [0.0, 0.4, 0.1], [1.0, 2.0, 0.5]


def plate(comm=WORLD, *, cubic=0.0, across=None, unit=1.0):
    """A coefficient control, under a load and a boundary value that each scenario sets."""
    p = scalar_problem(4, comm=comm)
    p.f, p.rim = field(p.V, 77.0), fem.Constant(p.mesh, 9.0)
    p.shapes = [field(p.V, lambda x, s=s: unit * (s + x[0])) for s in LOADS]
    F = unit * ufl.exp(p.q) * inner(grad(p.u), grad(p.v)) + (cubic * p.u**3 - p.f) * p.v
    p.pde = fo.PDE(F * dx(degree=2), p.u, [fo.Dirichlet(p.V, p.rim * p.x[1])])
    p.cases = fo.Scenarios({p.f: p.shapes, p.rim: RIMS}, weights=WEIGHTS, across=across)
    p.Q = fo.Functional((p.u - p.rim) ** 2 * dx + p.f / unit * p.u * dx)
    p.J = p.cases.mean(p.Q) + p.cases.variance(p.Q) + p.q**2 * dx
    p.reduced = fo.ReducedFunctional(p.J, p.pde, p.q)
    return p


@pytest.mark.parametrize(("cubic", "unit"), [(0, 1), (5, 1), (0, 1e15)])
def test_values_are_those_of_separate_runs(cubic, unit):
    p = plate(cubic=cubic, unit=unit)
    p.q.interpolate(lambda x: x[0] * x[1])
    value, first = p.reduced.value(), p.u.x.array.copy()
    total = fo.evaluate(p.cases.sum([p.Q, 2 * p.Q, 3.0]), along=p.pde)
    assert (float(p.rim), distance(p.f.x.array, 77.0), distance(p.u.x.array, first)) == (9, 0, 0)
    found = []
    for shape, rim in zip(p.shapes[::-1], RIMS[::-1], strict=True):
        p.f.x.array[:], p.rim.value = shape.x.array, rim
        p.pde.solve()
        found.insert(0, fo.evaluate(p.Q))
    mean = np.average(found, weights=WEIGHTS)
    variance = np.average((found - mean) ** 2, weights=WEIGHTS)
    assert value == pytest.approx(mean + variance + integral(p.q**2 * dx), rel=1e-10)
    assert total == pytest.approx(found[0] + 4 * found[1] + 1.5, rel=1e-10)
    assert distance(p.u.x.array, first) < 1e-10


@pytest.mark.parametrize(("cubic", "unit"), [(0, 1), (5, 1), (0, 1e-15)])
def test_derivatives(cubic, unit):
    check_on_any_ranks(lambda comm: plate(comm, cubic=cubic, unit=unit).reduced)


def test_load_cases_share_one_factorisation_and_one_block(monkeypatch):
    from fe_opt.solvers import candidate

    p, blocks, solve = plate(), [], candidate.apply_to_rows
    monkeypatch.setattr(
        candidate, "apply_to_rows", lambda *a: blocks.append(len(a[1])) or solve(*a)
    )
    p.reduced.gradient()
    p.reduced.hessian({p.q: 1.0})
    # The first right-hand side proves new factors by itself.
    assert (p.reduced.counts["factorizations"], blocks) == (1, [2, 3, 3, 3])
    before = p.reduced.counts
    p.rim.value = p.f.x.array[:] = 1.0
    p.reduced.gradient()
    assert p.reduced.counts == before
    value = p.reduced.value()
    p.shapes[1].x.array[:] += 1
    assert p.reduced.value() != value
    assert p.reduced.counts["linear_solves"] == before["linear_solves"] + 1


def test_each_scenario_starts_from_its_own_last_state():
    p = scalar_problem(2)
    side, c = fem.Constant(p.mesh, 0.0), fem.Constant(p.mesh, 4.0)
    pde = fo.PDE((p.u**3 - side * c) * p.v * dx, p.u)
    p.u.x.array[:] = 1.0
    reduced = fo.ReducedFunctional(fo.Scenarios({side: [2, 2e3, 2e6]}).sum(p.u * dx), pde, c)
    assert reduced.value() == pytest.approx(222)
    before = reduced.counts["nonlinear_iterations"]
    c.value = 4.00001
    reduced.value()
    assert before > 15
    assert reduced.counts["nonlinear_iterations"] - before <= 6


def staged(comm, across=None, store="memory"):
    """A filter that all share, a spin-up and a run for each; two families, and a term without."""
    p = scalar_problem(3, comm=comm)
    load, target, rate = (fem.Constant(p.mesh, value) for value in (2.0, 0.3, 0.7))
    smooth, w, v = field(p.V), field(p.V), p.v
    run = (fo.Dt(w) * v + (1 + w**2) * inner(grad(w), grad(v)) - rate * smooth * v) * dx
    stages = [
        fo.density_filter(p.q, smooth, 0.5),
        fo.PDE(ufl.exp(smooth) * inner(grad(p.u), grad(v)) * dx - load * v * dx, p.u, p.clamped),
        fo.TransientPDE(run, w, times=[0, 0.1, 0.3], initial=p.u, store=store),
    ]
    loads = fo.Scenarios({load: [5.0, 9.0, -4.0]}, across=across)
    targets = fo.Scenarios({target: [0.1, 0.5]}, across=across)
    misfit = fo.time_integral((w - target) ** 2 * dx)
    J = loads.variance(load * misfit + p.u**2 * dx) + targets.sum(misfit) ** 2 + misfit
    return fo.ReducedFunctional(J, stages, [p.q, fo.Control(rate, per_step=True)])


@pytest.mark.parametrize("store", ["memory", 1])
def test_derivatives_with_stages_in_time(store):
    check_on_any_ranks(lambda comm: staged(comm, store=store))


@pytest.mark.three_ranks
@pytest.mark.parametrize("build", [lambda *c: plate(c[0], cubic=5, across=c[1]).reduced, staged])
def test_groups_find_what_one_rank_does(build):
    spread = check_derivatives(build(*fo.split_ranks(WORLD.size)))
    assert spread == pytest.approx(check_derivatives(build(MPI.COMM_SELF, None)), rel=1e-9)


@pytest.mark.parametrize("method", ["auto", "newton", "mma", "scipy:SLSQP"])
def test_groups_optimise_in_step_and_share_a_checkpoint(method, shared_path):
    def run(within, across, **options):
        p = plate(within, across=across)
        limit = p.cases.sum(p.u**2 * dx) >= 0.4
        reduced = fo.ReducedFunctional(p.J, p.pde, fo.Control(p.q, lower=-2, upper=2))
        return minimize(reduced, method=method, constraints=[limit], rtol=1e-4, **options)

    groups, path = fo.split_ranks(WORLD.size), shared_path / "run.zip"
    with pytest.warns(UserWarning, match="stopped short"):
        first = run(*groups, checkpoint=path, max_iterations=2)
    result = run(*groups, checkpoint=path)
    assert result.converged
    assert result.history[1] == first.history[1]
    assert WORLD.allgather(result.history) == [result.history] * WORLD.size
    assert result.value == pytest.approx(run(MPI.COMM_SELF, None).value, rel=1e-3)


def test_an_error_in_one_group_is_raised_in_all():
    within, across = fo.split_ranks(WORLD.size)
    p = scalar_problem(2, comm=within)
    c, level = fem.Constant(p.mesh, 2.0), fem.Constant(p.mesh, 0.0)
    pde = fo.PDE(p.laplace + (ufl.tanh(p.u) - c * level) * p.v * dx, p.u)
    cases = fo.Scenarios({level: [0.1, 0.9]}, across=across)
    reduced = fo.ReducedFunctional(cases.sum(p.u * dx), pde, c)
    with pytest.raises(fo.ConvergenceError, match="In scenario 2 of 2"):
        reduced.gradient()
    c.value = 1.0
    assert reduced.value() == pytest.approx(np.arctanh([0.1, 0.9]).sum())

    def stop(_):
        if WORLD.rank == WORLD.size - 1:
            raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        minimize(reduced, callback=stop)


@pytest.mark.skipif(WORLD.size == 1, reason="needs groups that can differ")
def test_groups_that_state_different_problems_are_refused():
    within, across = fo.split_ranks(WORLD.size)
    p, own = plate(within, across=across), 1 + 1e-4 * WORLD.rank
    weight = fem.Constant(p.mesh, 1.0)
    reduced = fo.ReducedFunctional(weight * p.J, p.pde, p.q)
    for array, name in [
        (p.q.x.array, "controls"),
        (p.shapes[0].x.array, "data"),
        (weight.value, "data"),
    ]:
        array[...] = own
        with pytest.raises(fo.ProblemError, match=f"{name} differ between the groups"):
            reduced.value()
        array[...] = 1.0
    with pytest.raises(fo.ProblemError, match="directions differ"):
        reduced.hessian({p.q: own})
    with pytest.raises(fo.ProblemError, match="scenarios differ"):
        fo.Scenarios({p.rim: [1.0, own]}, across=across)


def test_the_command_writes_one_run_for_all_groups(shared_path, capfd):
    settings = [f"--set=groups={WORLD.size}", "--set=refine=-1"]
    out = shared_path / "run"
    assert main(["run", "mean_variance_control", *settings, f"--out={out}", "--json"]) == 0
    summary = json.loads((out / "summary.json").read_text())
    assert [each["passed"] for each in summary["references"].values()] == [True] * 4
    assert [path.name for path in shared_path.iterdir()] == ["run"]
    assert (out / "report.html").exists()


def test_a_report_shows_the_first_scenario_with_its_own_data():
    within, across = fo.split_ranks(WORLD.size)
    p = plate(within, across=across)
    problem = fo.Problem(
        p.reduced, quantities={"rim": p.rim, "Q": p.Q, "all": p.cases.sum([p.Q, 0, 0])}
    )
    found = problem.measure(problem.solve(progress=False))
    assert (found["rim"], found["Q"]) == (RIMS[0], pytest.approx(found["all"], rel=1e-12))


def test_values_may_be_numbers_arrays_and_expressions():
    p = scalar_problem(2)
    vector = fem.Constant(p.mesh, (0.0, 0.0))
    array = pattern(fo.Control(p.q), 0.0) * 0 + 3
    cases = fo.Scenarios({p.u: [2.0, p.x[0], array], vector: np.eye(3)[:, :2] + 1})
    reduced = fo.ReducedFunctional(cases.sum((vector[1] * p.u + p.q) * dx), [], p.q)
    assert reduced.value() == pytest.approx(2 + 2 * 0.5 + 3)


def test_values_follow_the_constants_and_functions_in_them():
    p = scalar_problem(2)
    c, factor, g = fem.Constant(p.mesh, 1.0), fem.Constant(p.mesh, 0.0), field(p.V, 2.0)
    cases = fo.Scenarios({p.u: [c, c * g * p.x[0]], factor: [1.0, c**2]})
    reduced = fo.ReducedFunctional(cases.sum((factor * p.u + p.q) * dx), [], p.q)
    assert reduced.value() == pytest.approx(1 + 1)
    c.value = 3.0
    assert reduced.value() == pytest.approx(3 + 27)
    g.x.array[:] = 4.0
    assert reduced.value() == pytest.approx(3 + 54)


def test_a_stage_that_feels_scenarios_and_is_left_out_is_named():
    p = scalar_problem(2)
    f, w = fem.Constant(p.mesh, 1.0), field(p.V)
    fo.PDE((p.u - f) * p.v * dx, p.u).solve()
    second = fo.PDE((w - p.q * p.u - f) * p.v * dx, w)
    J = fo.Scenarios({f: [1, 2]}).sum(w * dx)
    for attempt in (
        lambda: fo.ReducedFunctional(J, second, p.q),
        lambda: fo.evaluate(J, along=second),
    ):
        with pytest.warns(UserWarning, match="'u'.*not in the list"):
            attempt()


def test_faulty_scenarios_are_refused():
    p = plate()
    for data, options, message in [
        ({}, {}, "takes a dictionary"),
        ({p.rim: 1.0}, {}, "a list of values"),
        ({p.rim: [1, 2], p.f: [1]}, {}, "same number of values"),
        ({p.rim: [1, np.nan]}, {}, "scenario 2 of 2 holds NaN"),
        ({p.rim: [(1, 2)]}, {}, r"shape \(\)"),
        ({p.rim: [1, 2]}, {"weights": [1, -1]}, "None may be negative"),
        ({p.rim: [1, 2]}, {"across": "all"}, "second communicator"),
    ]:
        with pytest.raises(fo.ProblemError, match=message):
            fo.Scenarios(data, **options)
    for attempt, message in [
        (lambda: p.cases.sum([p.Q]), "1 functionals for 3"),
        (lambda: p.cases.sum(p.J), "cannot be nested"),
        (lambda: fo.time_integral(p.J), "inside it"),
        (lambda: fo.evaluate(p.J), "along="),
        (lambda: fo.split_ranks(WORLD.size + 1), "cannot be split"),
        (lambda: p.reduced.tangent({p.q: 1.0}), "its own tangent"),
        (p.reduced.adjoint, "its own adjoint"),
        (lambda: fo.estimate_error(p.reduced), "scenarios"),
        (lambda: minimize(p.reduced, method="kkt"), "no scenarios"),
        (lambda: minimize(p.reduced, constraints=[fo.StateBounds(p.u, upper=1)]), "each scenario"),
    ]:
        with pytest.raises(fo.ProblemError, match=message):
            attempt()
    for data in ({p.q: [1, 2]}, {p.u: [1, 2]}, {p.f: [p.q, 1]}, {p.f: [2 * p.q, 1]}):
        with pytest.raises(fo.ProblemError, match="is a control, a state or the time"):
            fo.ReducedFunctional(fo.Scenarios(data).sum(p.Q), p.pde, p.q)
    with pytest.warns(UserWarning, match="appears nowhere") as caught:
        fo.ReducedFunctional(fo.Scenarios({field(p.V): [1, 2]}).sum(p.Q), p.pde, p.q)
    assert caught[0].filename == __file__
