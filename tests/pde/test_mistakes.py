"""Faulty statements are refused in words before anything compiles; failed solves say why."""

import numpy as np
import pytest
import ufl
from cases import WORLD, distance, field, lagrange, minimize, scalar_problem, square
from dolfinx import fem, mesh

import fe_opt as fo


def pde(p):
    return fo.PDE(p.laplace - p.q * p.v * ufl.dx, p.u, p.clamped)


def reduced(p, control=None, cost=None):
    cost = p.u**2 * ufl.dx if cost is None else cost
    return fo.ReducedFunctional(cost, pde(p), p.q if control is None else control)


def tagged(p, kind, tags):
    return ufl.Measure(kind, domain=p.mesh, subdomain_data=tags)


MISTAKES = {
    "no test function": lambda p: fo.PDE(p.u**2 * ufl.dx, p.u),
    "term of the residual has no test": lambda p: fo.PDE(p.laplace + p.q * ufl.dx, p.u),
    "trial function": lambda p: fo.PDE(ufl.TrialFunction(p.V) * p.v * ufl.dx, p.u),
    "linear in its test function": lambda p: fo.PDE(p.u * p.v**2 * ufl.dx, p.u),
    "Multiply it by a measure": lambda p: fo.PDE(p.u * p.v, p.u),
    "not an equation": lambda p: fo.PDE(p.laplace == 0, p.u),
    "does not depend on its state": lambda p: fo.PDE(p.laplace, p.q),
    "state is a Function": lambda p: fo.PDE(p.laplace, ufl.TrialFunction(p.V)),
    "2 residuals for 1": lambda p: fo.PDE([p.laplace, p.laplace], p.u),
    "not in the space of any state": lambda p: fo.PDE(
        p.u * ufl.TestFunction(lagrange(p.mesh, 2)) * ufl.dx, p.u
    ),
    "Did you mean 'matrix-free'": lambda p: fo.PDE(p.laplace, p.u, jacobian="matrixfree"),
    "not among the data": lambda p: fo.PDE(p.laplace, p.u, loads=[p.q]),
    "Did you mean 'left'.*'right'.*'top'": lambda p: p.domain.ds("lefft"),
    "Unknown cell tag 7.*'east', 'west', 1, 2": lambda p: p.domain.dx(7),
    r"dx\(9\).*Available: 1, 2": lambda p: reduced(
        p, cost=p.u * tagged(p, "dx", p.domain.cell_tags)(9)
    ),
    "no subdomain_data": lambda p: fo.PDE(p.laplace + p.v * ufl.ds(1), p.u),
    r"ds\(5\) is empty": lambda p: fo.evaluate(p.u * tagged(p, "ds", p.domain.facet_tags)(5)),
    "use dS": lambda p: p.domain.ds("middle"),
    "use ds": lambda p: p.domain.dS("left"),
    "cells or facets": lambda p: p.domain.submesh(1),
    "is empty": lambda p: fo.Dirichlet(p.V, 0.0, on=lambda x: x[0] > 2),
    "DirichletBC is empty": lambda p: fo.PDE(
        p.laplace, p.u, [fem.dirichletbc(0.0, np.zeros(0, dtype=np.int32), p.V)]
    ),
    "marker.*failed": lambda p: fo.Dirichlet(p.V, 0.0, on=lambda x: x[0] > 1 / (WORLD.rank * 1)),
    "no vertex": lambda p: fo.Dirichlet(p.V, 0.0, on=(0.1, 0.1)),
    r"domain.boundary\(tags\)": lambda p: fo.Dirichlet(p.V, 0.0, on="left"),
    "weakly": lambda p: fo.Dirichlet(fem.functionspace(p.mesh, ("DG", 1)), 0.0),
    r"shape \(2,\)": lambda p: fo.Dirichlet(p.V, (1, 2)),
    "space first": lambda p: fo.Dirichlet(0.0, p.V),
    "another mesh": lambda p: fo.Dirichlet(p.V, 0.0, on=square().boundary("left")),
    "not the state's space": lambda p: fo.PDE(p.laplace, p.u, [fo.Dirichlet(lagrange(p.mesh), 0)]),
    "holds the state": lambda p: fo.PDE(p.laplace, p.u, [fo.Dirichlet(p.V, 2 * p.u)]),
    "scalar, but this form": lambda p: reduced(p, cost=p.u * p.v * ufl.dx),
    "scalar, but this expression": lambda p: reduced(p, cost=p.u**2),
    "scalar, not of shape": lambda p: reduced(p, cost=ufl.grad(p.u)),
    "'stray', appears nowhere": lambda p: reduced(p, [p.q, field(p.V, name="stray")]),
    "cannot be a control": lambda p: reduced(p, p.u),
    "listed twice": lambda p: reduced(p, [p.q, p.q]),
    "no controls": lambda p: reduced(p, []),
    "not a float": lambda p: fo.Control(1.0),
    "cross: lower 2 > upper 1": lambda p: fo.Control(p.q, lower=2, upper=1),
    "cross.*10 entries": lambda p: reduced(p, fo.Control(p.q, lower=p.x[0], upper=0.6)),
    "bounds.*NaN": lambda p: reduced(p, fo.Control(p.q, lower=np.nan)),
    "fit the shape": lambda p: reduced(p, fo.Control(p.q, lower=np.zeros(99))),
    "Did you mean 'H1'": lambda p: fo.Control(p.q, inner="h1"),
    "trial and a test function": lambda p: fo.Control(p.q, inner=p.v * ufl.dx),
    "PDE is steady": lambda p: reduced(p, fo.Control(p.q, per_step=True)),
    "no control": lambda p: reduced(p).derivative({p.u: p.q}),
    "not a UFL expression": lambda p: reduced(p).derivative({p.q: 2 * p.q}),
    "data must be.*holds UFL": lambda p: fo.evaluate(fo.point_misfit(p.u, [(0, 0)], p.q)),
    "must return numbers": lambda p: fo.Dirichlet(p.V, lambda x: p.q * 2),
    "another space": lambda p: reduced(p).hessian({p.q: field(lagrange(p.mesh, 2))}),
    "Did you mean 'lbfgs'": lambda p: minimize(reduced(p), method="l-bfgs"),
    "Did you mean 'scipy:SLSQP'": lambda p: minimize(reduced(p), method="scipy:sqp"),
    "cannot keep to bounds": lambda p: minimize(
        reduced(p, fo.Control(p.q, lower=0)), method="tao:nls"
    ),
    "rtol must be": lambda p: minimize(reduced(p), rtol=-1),
    "are for TAO": lambda p: minimize(reduced(p), method="mma", petsc_options={"tao_view": None}),
    "A constraint is": lambda p: minimize(reduced(p), constraints=[p.u * ufl.dx]),
    "two constraints": lambda p: 0 <= fo.Functional(p.u * ufl.dx) <= 1,
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named_before_anything_compiles(message, monkeypatch):
    problem = scalar_problem()
    monkeypatch.setattr(fem, "form", lambda *_, **__: pytest.fail("compiled a form"))
    with pytest.raises(fo.ProblemError, match=message):
        MISTAKES[message](problem)


@pytest.mark.parametrize("options", [None, {"ksp_type": "cg", "pc_type": "jacobi"}])
@pytest.mark.parametrize("mean", [0.0, 1.0], ids=["consistent", "inconsistent"])
def test_a_singular_matrix_raises(mean, options):
    p = scalar_problem(8)
    p.q.interpolate(lambda x: x[0] - 0.5 + mean)
    p.u.x.array[:] = 7.0
    with pytest.raises(fo.ConvergenceError, match="singular"):
        fo.PDE(p.laplace - p.q * p.v * ufl.dx, p.u, petsc_options=options).solve()
    assert distance(p.u.x.array, 7.0) == 0


def test_an_equation_without_a_solution_raises_and_keeps_the_state():
    p = scalar_problem()
    p.u.x.array[:] = 0.5
    bratu = fo.PDE(p.laplace - 50 * ufl.exp(p.u) * p.v * ufl.dx, p.u, p.clamped)
    with pytest.raises(fo.ConvergenceError, match=r"Newton.*no solution"):
        bratu.solve()
    assert distance(p.u.x.array, 0.5) == 0


@pytest.mark.parametrize("power", [1, 3])
def test_nan_on_one_rank_is_named_on_all(power):
    p = scalar_problem()
    if WORLD.rank == WORLD.size - 1:
        p.q.x.array[:] = np.nan
    with pytest.raises(fo.ConvergenceError, match="NaN or infinity in the Function 'q'"):
        fo.PDE(p.laplace + (p.u**power - p.q) * p.v * ufl.dx, p.u, p.clamped).solve()


def test_bad_petsc_options():
    p = scalar_problem()
    p.q.x.array[:] = 1.0
    F = p.laplace - p.q * p.v * ufl.dx
    with pytest.warns(UserWarning, match=r"\['ksp_rtoll'\]"):
        fo.PDE(F, p.u, p.clamped, petsc_options={"ksp_rtoll": 1, "ksp_type": "preonly"}).solve()
    with pytest.raises(fo.ProblemError, match="magic"):
        fo.PDE(F, p.u, p.clamped, petsc_options={"pc_type": "magic"}).solve()
    inexact = {"ksp_type": "preonly", "pc_type": "jacobi"}
    with pytest.raises(fo.ConvergenceError, match="exact pc_type"):
        fo.PDE(F, p.u, p.clamped, petsc_options=inexact).solve()


def test_a_false_null_space_is_refused():
    p = scalar_problem()
    with pytest.raises(fo.ProblemError, match="does change"):
        fo.PDE(p.laplace, p.u, nullspace=p.x[0]).solve()
    with pytest.raises(fo.ProblemError, match="does not vanish"):
        fo.PDE(p.laplace, p.u, p.clamped, nullspace=p.V).solve()
    with pytest.raises(fo.ProblemError, match="dependent"):
        fo.PDE(p.laplace, p.u, nullspace=[1.0, 2.0]).solve()


def test_interior_facets_need_ghosts():
    grid = mesh.create_unit_interval(WORLD, 4, ghost_mode=mesh.GhostMode.none)
    inner_vertices = 1 * ufl.dS(domain=grid)
    if WORLD.size == 1:
        assert fo.evaluate(inner_vertices) == 3
    else:
        with pytest.raises(fo.ProblemError, match="ghost"):
            fo.evaluate(inner_vertices)
