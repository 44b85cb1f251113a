"""What a `Problem` reports of a transient PDE."""

from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fe_opt as fo
from fe_opt.meshes.box import unit_box

TIMES = np.array([0.0, 0.25, 1.0, 2.0])


def ramp(scheme="crank-nicolson"):
    """u′ = q with u(0) = 1, which every scheme solves exactly."""
    V = fem.functionspace(unit_box(1, 4).mesh, ("Lagrange", 1))
    u, q, t = fem.Function(V), fem.Constant(V.mesh, 3.0), fem.Constant(V.mesh, 0.0)
    F = (fo.Dt(u) - q) * ufl.TestFunction(V) * ufl.dx
    pde = fo.TransientPDE(F, u, times=TIMES, initial=1.0, time=t, scheme=scheme)
    return SimpleNamespace(pde=pde, u=u, q=q, t=t, mean=fo.Functional(u * ufl.dx))


@pytest.mark.parametrize("scheme", ["crank-nicolson", "fractional-step-theta"])
def test_one_forward_run_gives_every_kind_of_quantity(scheme):
    p, rows = ramp(scheme), []
    quantities = {
        "final": p.u * p.t * ufl.dx,
        "early": fo.at_time(p.mean, 0.25),
        "integral": fo.time_integral(p.mean - 3 * p.t),
        "peak_time": lambda _, series: series["time"][series["bump"].argmax()],
        "steps": lambda result, unused=None: result.steps,
    }
    series = {"mean": p.u * ufl.dx, "bump": -((p.mean - 4) ** 2)}
    problem = fo.Problem(p.pde, quantities=quantities, series=series)
    outcome = problem.solve(at_each_time=rows.append)
    expected = {"final": 14, "early": 1.75, "integral": 2, "peak_time": 1, "steps": 3}
    assert problem.measure(outcome) == pytest.approx(expected)
    assert outcome.series["mean"] == pytest.approx(1 + 3 * TIMES)
    assert rows[1] == pytest.approx({"time": 0.25, "mean": 1.75, "bump": -(2.25**2)})
    plain = ramp(scheme).pde
    plain.solve()
    assert (len(rows), outcome.counts) == (4, plain.counts)


def test_series_follow_the_optimum_and_its_per_step_control():
    """∫(q − 2t)² dt by the trapezoidal rule is least for q = 2t at the middle of each step."""
    p = ramp()
    cost = fo.time_integral((p.q - 2 * p.t) ** 2)
    problem = fo.Problem(
        fo.ReducedFunctional(cost, p.pde, fo.Control(p.q, per_step=True)),
        series={"mean": p.mean},
        quantities={"last": p.q, "product": p.q * p.mean, "total": fo.time_integral(p.q)},
    )
    outcome = problem.solve(progress=False)
    found = problem.measure(outcome)
    assert outcome.series["control"] == pytest.approx([0.25, 0.25, 1.25, 3])
    assert outcome.series["mean"] == pytest.approx(1 + TIMES**2)
    assert [found[name] for name in problem.quantities] == pytest.approx([3, 15, 4])


def test_mistakes_in_time_are_named_before_anything_is_solved():
    p = ramp()
    steady = fo.PDE((p.u - 1) * ufl.TestFunction(p.u.function_space) * ufl.dx, p.u)
    reduced = fo.ReducedFunctional(fo.at_time(p.mean**2, 2), p.pde, p.q)
    for subject, keywords, cause in [
        (p.pde, {"series": {"time": p.t}}, "'time' is taken"),
        (p.pde, {"series": {"u": p.u}}, "'u' must be a functional"),
        (p.pde, {"series": {"sum": fo.time_integral(p.mean)}}, "'sum' is read at each time"),
        (p.pde, {"quantities": {"f": lambda: 1}}, "'f' must take the result"),
        (p.pde, {"options": {"rtol": 1}}, "option of TransientPDE.solve"),
        (p.pde, {"quantities": {"a": fo.at_time(p.mean, 2.3)}}, "2.3 lies outside"),
        (reduced, {"quantities": {"a": fo.at_time(p.mean, 2.3)}}, "2.3 lies outside"),
        (steady, {"series": {"mean": p.mean}}, "`series` needs a TransientPDE"),
        (steady, {"quantities": {"a": fo.at_time(p.mean, 0)}}, "'a' is taken in time"),
        (steady, {"quantities": {"f": lambda _, series: 1}}, "no series"),
    ]:
        with pytest.raises(fo.ProblemError, match=cause):
            fo.Problem(subject, **keywords).solve(progress=False)
    assert p.pde.counts["linear_solves"] == 0
