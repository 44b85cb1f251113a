"""`Problem` and `Reference`."""

import math

import pytest
import ufl
from dolfinx import fem

import fe_opt as fo
from fe_opt.meshes.box import unit_box


@pytest.fixture
def parts():
    """u = q, with J = (u − t)²."""
    mesh = unit_box(1, 4).mesh
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, q, t = fem.Function(V), fem.Constant(mesh, 0.0), fem.Constant(mesh, 2.0)
    pde = fo.PDE((u - q) * ufl.TestFunction(V) * ufl.dx, u)
    return fo.ReducedFunctional((u - t) ** 2 * ufl.dx, pde, q), u, q, t


@pytest.mark.parametrize(
    ("reference", "accepted", "rejected"),
    [
        (fo.Reference(-10, rtol=0.1), -10.9, -11.05),
        (fo.Reference(0, atol=0.1), -0.09, 0.11),
        (fo.Reference(3), 3, [3, 3]),
        (fo.Reference([1, 2], atol=0.1), [1.05, 2], [1, 2.2]),
        (fo.Reference(below=1), -5, math.nan),
        (fo.Reference(above=1, below=2), 2, 0.5),
        (fo.Reference(above=1), 1, math.inf),
    ],
)
def test_references_accept_and_reject(reference, accepted, rejected):
    assert reference.accepts(accepted)
    assert not reference.accepts(rejected)


@pytest.mark.parametrize(
    "keywords", [{}, {"value": math.nan}, {"value": "1"}, {"value": 1, "rtol": -1}]
)
def test_a_reference_that_checks_nothing_is_refused(keywords):
    with pytest.raises(fo.ProblemError, match="Reference"):
        fo.Reference(**keywords)


def test_a_procedure_continues_from_stage_to_stage(parts):
    reduced, u, q, t = parts

    def continuation(solve):
        solve()
        first = fo.evaluate(u * ufl.dx)
        t.value = 5.0
        solve(method="lbfgs", rtol=1e-10)
        return {"first_mean": first}

    problem = fo.Problem(
        reduced,
        procedure=continuation,
        quantities={"control": q, "restart": lambda result: result.history[0]["objective"]},
    )
    outcome = problem.solve(progress=False)
    expected = {"objective": 0, "initial_objective": 4, "first_mean": 2, "control": 5, "restart": 9}
    assert outcome.converged
    assert problem.measure(outcome) == pytest.approx(expected, abs=1e-6)
    assert [row["stage"] for row in outcome.history if row["iteration"] == 0] == [1, 2]


def test_a_procedure_steps_the_load_of_a_pde(parts):
    reduced, u, q, _ = parts

    def load_stepping(solve):
        means = []
        for q.value in (1.0, 3.0):
            solve()
            means.append(fo.evaluate(u * ufl.dx))
        return {"means": means}

    problem = fo.Problem(reduced.pde, procedure=load_stepping)
    assert problem.measure(problem.solve())["means"] == pytest.approx([1, 3])


def test_mistakes_are_named(parts):
    reduced, u, _, _ = parts
    for keywords, cause in [
        ({"quantities": {"mean": u}}, "'mean' must be a functional"),
        ({"quantities": {"text": lambda _: "a"}}, "'text' must be a real number"),
        ({"references": {"objective": 1.0}}, "'objective' must be a Reference"),
        ({"references": {"objectiv": fo.Reference(1)}}, "Did you mean 'objective'"),
        ({"fields": [u]}, "`fields` must be a dict"),
        ({"options": {"max_iteration": 3}}, "Did you mean 'max_iterations'"),
        ({"procedure": lambda solve: None}, "never called"),
    ]:
        with pytest.raises(fo.ProblemError, match=cause):
            problem = fo.Problem(reduced, **keywords)
            problem.measure(problem.solve(progress=False))
    with pytest.raises(fo.ProblemError, match="takes a PDE, a TransientPDE or a ReducedFunctional"):
        fo.Problem(u)
    with pytest.raises(fo.ProblemError, match="need a ReducedFunctional"):
        fo.Problem(reduced.pde, method="newton")
