"""Estimates against true errors, for each kind of problem, goal and condition."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import WORLD, distance, field, lagrange, minimize, scalar_problem, square
from dolfinx import fem, mesh
from ufl import cos, div, dx, exp, grad, inner, pi, sin

import fe_opt as fo
from fe_opt.forms.darcy import mixed_darcy
from fe_opt.forms.transport import upwind_advection


def effectivity(pde, goal, exact):
    estimate = fo.estimate_error(pde, goal)
    assert estimate.value == pytest.approx(fo.evaluate(goal))
    assert sum(estimate.parts.values()) == pytest.approx(estimate.error)
    return estimate.error / (exact - estimate.value)


def semilinear(n=8, **options):
    """Its solution is exp(x + 2y), so the Dirichlet data are not in the space."""
    p = scalar_problem(n, **options)
    p.exact = exp(p.x[0] + 2 * p.x[1])
    F = p.laplace + (p.u**2 + 5 * p.exact - p.exact**2) * p.v * dx
    p.pde = fo.PDE(F, p.u, [fo.Dirichlet(p.V, lambda x: np.exp(x[0] + 2 * x[1]))])
    return p


ALONG_Y = (np.e**2 - 1) / 2
GOALS = {
    "cell": lambda p: (p.u * dx, (np.e - 1) * ALONG_Y),
    "boundary": lambda p: (p.u * p.domain.ds("right"), np.e * ALONG_Y),
    "interior facet": lambda p: (ufl.avg(p.u) * p.domain.dS("middle"), np.e**0.5 * ALONG_Y),
    "point": lambda p: (fo.point_value(p.u, (0.3, 0.55)), np.exp(1.4)),
    "function of two": lambda p: (
        fo.Functional(p.u * dx) ** 2 / fo.point_value(p.u, (0.5, 0.5)),
        ((np.e - 1) * ALONG_Y) ** 2 / np.exp(1.5),
    ),
}


@pytest.mark.parametrize("goal", GOALS)
def test_every_kind_of_goal_under_a_nonlinear_pde(goal):
    p = semilinear()
    assert effectivity(p.pde, *GOALS[goal](p)) == pytest.approx(1, abs=0.05)


def test_indicators_do_not_depend_on_the_ranks_and_find_the_goal():
    found = []
    for comm in (WORLD, MPI.COMM_SELF):
        p = semilinear(comm=comm, cell="quadrilateral")
        [indicator] = fo.estimate_error(p.pde, p.u * p.domain.ds("right")).indicators
        found.append([fo.evaluate(indicator * p.domain.dx(half)) for half in ("west", "east")])
    assert found[0] == pytest.approx(found[1], rel=1e-8, abs=1e-15)
    assert found[0][0] < 1e-8 * found[0][1]


def test_stokes_in_a_mixed_element_with_a_null_space_and_native_conditions():
    grid = square(8).mesh
    grid.topology.create_connectivity(1, 2)
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    W, (x, y) = fem.functionspace(grid, basix.ufl.mixed_element(parts)), ufl.SpatialCoordinate(grid)
    w, V = field(W), W.sub(0).collapse()[0]
    (v, p), (phi, psi) = ufl.split(w), ufl.TestFunctions(W)
    exact = ufl.perp(grad((sin(pi * x) * sin(pi * y)) ** 2))
    f = -div(grad(exact)) + grad(cos(pi * x))
    F = (inner(grad(v), grad(phi)) - p * div(phi) - div(v) * psi - inner(f, phi)) * dx(degree=6)
    walls = fem.locate_dofs_topological(
        (W.sub(0), V), 1, mesh.exterior_facet_indices(grid.topology)
    )
    pde = fo.PDE(F, w, [fem.dirichletbc(field(V), walls, W.sub(0))], nullspace=W.sub(1))
    goal = inner(w.sub(0), w.sub(0)) * dx
    assert effectivity(pde, goal, 3 * pi**2 / 8) == pytest.approx(1, abs=0.05)
    assert fo.estimate_error(pde).error > 0


def test_raviart_thomas_and_discontinuous_spaces():
    domain = square(8)
    V, P = fem.functionspace(domain.mesh, ("RT", 1)), fem.functionspace(domain.mesh, ("DG", 0))
    u, p, (x, y) = field(V), field(P), ufl.SpatialCoordinate(domain.mesh)
    phi, psi = ufl.TestFunctions(ufl.MixedFunctionSpace(V, P))
    F = mixed_darcy(u, p, phi, psi) - 2 * pi**2 * sin(pi * x) * sin(pi * y) * psi * dx
    assert effectivity(fo.PDE(F, [u, p]), p**2 * dx, 1 / 4) == pytest.approx(1, abs=0.05)

    def transport(c):
        test = ufl.TestFunction(c.function_space)
        return fo.PDE(upwind_advection(c, test, ufl.as_vector([1, 0.5]), exp(x - 2 * y), 4), c)

    c, exact = field(fem.functionspace(domain.mesh, ("DG", 1))), (np.e**2 - 1) * (1 - np.e**-4) / 8
    assert effectivity(transport(c), c**2 * dx, exact) == pytest.approx(1, abs=0.05)
    with pytest.raises(fo.ProblemError, match="finite volume"):
        fo.estimate_error(transport(p), p**2 * dx)


def test_periodicity_and_a_variable_degree_leave_no_trace_in_the_indicators():
    p = scalar_problem(8, 2)
    exact = sin(2 * pi * p.x[0] + 1) * sin(pi * p.x[1])
    bcs = [
        fo.Dirichlet(p.V, 0.0, on=p.domain.boundary("top", "bottom")),
        fo.Periodic(p.V, (1, 0)),
        fo.VariableDegree(p.V, lambda x: 1 + 0 * x[0]),
    ]
    pde = fo.PDE(p.laplace - 5 * pi**2 * exact * p.v * dx, p.u, bcs)
    assert effectivity(pde, p.u**2 * dx, 1 / 4) == pytest.approx(1, abs=0.05)
    [indicator] = fo.estimate_error(pde, p.u**2 * dx).indicators
    halves = [fo.evaluate(indicator * p.domain.dx(half)) for half in ("west", "east")]
    assert halves[0] == pytest.approx(halves[1], rel=0.03)  # Half a period turns only the sign.


def line(n):
    grid = mesh.create_unit_interval(WORLD, n)
    V = lagrange(grid)
    return field(V), field(V), ufl.TestFunction(V), ufl.SpatialCoordinate(grid)[0]


@pytest.mark.parametrize("bound", ["none", "number", "array"])
def test_the_error_of_an_optimal_cost(bound):
    """Against the optimum on a mesh 32 times finer."""

    def optimum(n):
        u, q, v, x = line(n)
        c = fem.Constant(u.function_space.mesh, 0.0)
        pde = fo.PDE(
            (u.dx(0) * v.dx(0) + (u**3 - q) * v) * dx, u, [fo.Dirichlet(u.function_space, c * x)]
        )
        upper = {"none": None, "number": 8.0, "array": np.full(len(q.x.array), 8.0)}[bound]
        J = ((u - sin(2 * pi * x)) ** 2 + 1e-3 * q**2 + c**2) * dx
        reduced = fo.ReducedFunctional(J, pde, [fo.Control(q, upper=upper), c])
        return minimize(reduced, rtol=1e-9).value, reduced, q, c

    (value, reduced, q, c), (exact, *_) = optimum(16), optimum(512)
    before = q.x.array.copy(), float(c)
    estimate = fo.estimate_error(reduced)
    assert set(estimate.parts) == {"state", "adjoint", "control"}
    assert estimate.error / (exact - value) == pytest.approx(1, abs=0.05)
    assert (distance(q.x.array, before[0]), float(c)) == (0, before[1])


def test_kelly_and_residual_indicators_have_their_closed_forms():
    """For −u″ = 2, each kink is 2h; the bubble of a cell has residual 4h/3 and energy 16/3h."""
    u, _, v, _ = line(8)
    pde = fo.PDE((u.dx(0) * v.dx(0) - 2 * v) * dx, u, [fo.Dirichlet(u.function_space, 0.0)])
    h = 1 / 8
    assert fo.estimate_error(pde, indicator="kelly").error ** 2 == pytest.approx(
        14 * h / 24 * 4 * h**2
    )
    # A quadratic vertex function is the hat less half of each bubble, with energy 14/3h.
    squares = (4 * h / 3) ** 2 * (8 / (16 / 3 / h) + 7 / (14 / 3 / h))
    assert fo.estimate_error(pde).error ** 2 == pytest.approx(squares)


def test_what_has_no_estimate_is_refused():
    p = scalar_problem()
    pde = fo.PDE(p.laplace - p.q * p.v * dx, p.u, p.clamped)
    heat = fo.TransientPDE(fo.Dt(p.u) * p.v * dx + p.laplace, p.u, times=[0, 1], initial=0)
    w = field(fem.functionspace(p.mesh, ("CR", 1)))
    faults = {
        "transient": lambda: fo.estimate_error(heat, p.u * dx),
        "needs a goal": lambda: fo.estimate_error(pde, indicator="dwr"),
        "Did you mean 'kelly'": lambda: fo.estimate_error(pde, indicator="Kely"),
        "give no other": lambda: fo.estimate_error(
            fo.ReducedFunctional(p.u * dx, pde, p.q), p.u * dx
        ),
        "higher degree": lambda: fo.estimate_error(
            fo.PDE(w * ufl.TestFunction(w.function_space) * dx, w)
        ),
    }
    for cause, fault in faults.items():
        with pytest.raises(fo.ProblemError, match=cause):
            fault()
