"""`PDE(..., lower=, upper=)`: solutions, derivatives on the active set, and refusals."""

from types import SimpleNamespace

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import (
    WORLD,
    as_if_large,
    check_derivatives,
    distance,
    field,
    integral,
    lagrange,
    minimize,
    scalar_problem,
    square,
)
from dolfinx import fem, mesh
from pytest import approx
from ufl import dx, grad, inner

import fe_opt as fo
from fe_opt.forms.elasticity import elasticity
from fe_opt.pde.inequality import projected_newton
from fe_opt.reduced.reduced_functional import problem_of

# Differences have to stay on one active set.
NEAR = {"step": 1e-5, "rtol": 1e-6}


def string(n=16, stiffness=1.0, load=-8.0):
    """−k u″ = f with zero ends. Above −¼, with f = −8k, it lies on [¼, ¾]."""
    grid = mesh.create_unit_interval(WORLD, n)
    V = lagrange(grid)
    u, v = field(V, name="u"), ufl.TestFunction(V)
    k, f = fem.Constant(grid, stiffness), fem.Constant(grid, load)
    F, bcs = k * inner(grad(u), grad(v)) * dx - f * v * dx, [fo.Dirichlet(V, 0.0)]
    x = V.tabulate_dof_coordinates()[:, 0]
    exact = 4 * np.maximum(np.abs(x - 0.5) - 0.25, 0) ** 2 - 0.25
    p = SimpleNamespace(mesh=grid, V=V, u=u, v=v, k=k, f=f, F=F, bcs=bcs, x=x, exact=exact)
    p.pde = lambda **options: fo.PDE(F, u, bcs, **options)
    return p


def block(young=1.0, pressure=0.01, n=4):
    """An elastic square that is pressed down, and that nothing but contact holds up."""
    domain = square(n)
    V = lagrange(domain.mesh, 1, (2,))
    u, v = field(V, name="u"), ufl.TestFunction(V)
    E, p = fem.Constant(domain.mesh, young), fem.Constant(domain.mesh, pressure)
    F = elasticity(u, v, E, 0.25) + p * v[1] * domain.ds("top")
    bcs = [fo.Dirichlet(V.sub(0), 0.0, on=domain.boundary("left"))]
    return SimpleNamespace(
        mesh=domain.mesh, V=V, u=u, E=E, p=p, F=F, bcs=bcs, bottom=domain.boundary("bottom")
    )


@pytest.mark.parametrize(
    ("stiffness", "length"), [(1.0, 1.0), (-1.0, 1.0), (1.0, -1.0), (2e11, 1e-12), (-1e-20, -1e20)]
)
def test_a_string_on_a_table_in_any_units_and_with_either_sign(stiffness, length):
    p = string(stiffness=stiffness, load=-8 * stiffness * length)
    pde = p.pde(**{"lower" if length > 0 else "upper": -length / 4})
    pde.solve()
    assert distance(p.u.x.array / length, p.exact) < 1e-14
    assert distance((p.u.x.array == -length / 4) * 1, np.abs(p.x - 0.5) <= 0.25) == 0
    # The trapezoidal rule is h²/3 too high.
    assert integral(p.u * dx) / length == approx(-5 / 24 + 1 / 16**2 / 3, 1e-13)
    assert fo.evaluate(fo.reaction(pde, p.V)) == approx(4 * stiffness * length, 1e-12)


def test_a_fine_mesh_takes_as_many_steps_as_it_needs_and_a_warm_start_few():
    p = string(400)
    table = fem.Constant(p.mesh, -0.25)
    pde = p.pde(lower=table)
    assert pde.solve().iterations > 50
    assert distance(p.u.x.array, p.exact) < 1e-12
    before = pde.counts["factorizations"]
    table.value = -0.2501
    pde.solve()
    assert pde.counts["factorizations"] == before
    table.value, p.u.x.array[:] = -0.25, p.exact * (1 - 1e-15)
    assert p.pde(lower=table).solve().iterations == 1
    pde.solve()
    table.value = -(0.26**2) * 4
    assert pde.solve().iterations <= 6  # The edge moves by four cells.
    assert integral(p.u * dx) == approx(table.value * (1 - 2 * 0.26 / 3), 1e-4)


@pytest.mark.parametrize("kind", ["list", "array", "function", "formula", "conditional", "points"])
def test_ways_to_give_a_bound(kind):
    p = string(8)
    partly = np.where(np.abs(p.x - 0.5) < 0.3, -0.25, -np.inf)
    x = ufl.SpatialCoordinate(p.mesh)[0]
    lower = {
        "list": [-0.25],
        "array": partly,
        "function": field(p.V, partly),
        "formula": lambda x: np.where(np.abs(x[0] - 0.5) < 0.3, -0.25, -np.inf),
        "conditional": ufl.conditional(abs(x - 0.5) < 0.3, -0.25, -np.inf),
        "points": [
            fo.Dirichlet(p.V, -0.25, on=[[i / 8] for i in range(2, 7)]),
            fo.Dirichlet(p.V, -0.5, on=[0.5]),
        ],
    }[kind]
    p.pde(lower=lower, upper=np.inf).solve()
    assert distance(p.u.x.array, p.exact) < 1e-14


@pytest.mark.parametrize(("young", "gap"), [(1.0, 0.0), (2e11, 1e-6)])
@pytest.mark.parametrize("kind", ["boundary", "component", "constant"])
def test_a_block_that_only_contact_holds(young, gap, kind):
    b = block(young, pressure=1e-6 * young)
    y = b.V.tabulate_dof_coordinates()[:, 1]
    lower = {
        "boundary": fo.Dirichlet(b.V.sub(1), -gap, on=b.bottom),
        "component": (None, -gap - ufl.SpatialCoordinate(b.mesh)[1]),
        "constant": fo.Dirichlet(b.V, fem.Constant(b.mesh, (-np.inf, -gap)), on=b.bottom),
    }[kind]
    pde = fo.PDE(b.F, b.u, b.bcs, lower=lower)
    pde.solve()
    assert distance(b.u.x.array[1::2], -gap - 1e-6 * (1 - 0.25**2) * y) < 1e-16
    force = fo.reaction(pde, b.V.sub(1), on=b.bottom)
    assert fo.evaluate(force) == approx(1e-6 * young, 1e-12)

    b.p.value *= -1
    solved = b.u.x.array.copy()
    with pytest.raises(fo.ConvergenceError, match="the load has to press"):
        pde.solve()
    assert distance(b.u.x.array, solved) == 0


def test_derivatives_of_a_contact_force_by_the_shape_of_the_punch():
    b = block(n=6)
    x, shape = ufl.SpatialCoordinate(b.mesh)[0], fem.Constant(b.mesh, (0.3, 0.2))
    punch = fo.Dirichlet(b.V.sub(1), shape[0] * shape[1] - shape[1] ** 2 * x**2, on=b.bottom)
    pde = fo.PDE(b.F, b.u, b.bcs, lower=punch)
    J = fo.reaction(pde, b.V.sub(1), x, on=b.bottom) + inner(b.u, b.u) * dx
    reduced = fo.ReducedFunctional(J, pde, [shape, b.E])
    check_derivatives(reduced, **NEAR)
    assert fo.evaluate(fo.reaction(pde, b.V.sub(1), on=[[0.0, 0.0]])) > 1e-4
    assert fo.evaluate(fo.reaction(pde, b.V.sub(1), on=[[1.0, 0.0]])) == approx(0, abs=1e-15)


def membrane():
    """Nonlinear, between two bounds that both act."""
    p = scalar_problem(6)
    p.lower, p.top = field(p.V, -0.2, "floor"), fem.Constant(p.mesh, 0.5)
    p.F = p.laplace + (10 * p.u**3 - 90 * (p.x[0] - 0.5) - p.q) * p.v * dx
    p.pde = fo.PDE(p.F, p.u, p.clamped, lower=p.lower, upper=p.top**2)
    return p


def check_complementarity(p):
    """With DOLFINx's own residual."""
    force = fem.assemble_vector(fem.form(p.F))
    force.scatter_reverse(fem.assemble.la.InsertMode.add)
    force.scatter_forward()
    inside = (np.abs(p.V.tabulate_dof_coordinates()[:, :2] - 0.5) < 0.49).all(axis=1)
    u, lower, upper = p.u.x.array, p.lower.x.array, p.top.value**2
    assert distance(inside * (u - np.clip(u - force.array, lower, upper))) < 1e-13
    assert min(WORLD.allreduce(int((u == each).sum())) for each in (lower, upper)) > 0


def test_a_nonlinear_membrane_between_bounds_that_are_controls():
    p = membrane()
    p.pde.solve()
    check_complementarity(p)
    reduced = fo.ReducedFunctional((p.u - 1) ** 2 * dx, p.pde, [p.q, p.lower, p.top])
    check_derivatives(reduced, away=0.03, **NEAR)
    assert fo.taylor_test(reduced).passed
    held = (p.u.x.array == p.lower.x.array) | (p.u.x.array == p.top.value**2)
    assert distance(reduced.adjoint()[p.u].x.array * held) == 0
    assert (
        distance(
            reduced.tangent({p.top: 1.0})[p.u].x.array[p.u.x.array == p.top.value**2],
            2 * p.top.value,
        )
        < 1e-14
    )


def test_iterative_solvers_find_the_same_set():
    with as_if_large():
        p = membrane()
        p.pde.solve()
    check_complementarity(p)
    assert p.pde.counts["linear_iterations"] > p.pde.counts["linear_solves"]


def test_iterates_stay_where_the_residual_is_defined():
    p = string(8, load=-30.0)
    F = p.F + ufl.ln(p.u + 0.26) * p.v * dx(degree=2)
    fo.PDE(F, p.u, p.bcs, lower=-0.25, loads=[p.f]).solve()
    assert distance(p.u.x.array[np.abs(p.x - 0.5) < 0.3], -0.25) == 0


@pytest.mark.parametrize("patience", [0, 50])
def test_a_set_that_goes_round_in_circles_is_settled(patience, monkeypatch):
    """For this matrix, changing all wrong dofs at once cycles from most sets."""
    monkeypatch.setattr(projected_newton, "_PATIENCE", patience)
    V = fem.functionspace(mesh.create_unit_interval(WORLD, 4), ("DG", 0, (3,)))
    u, matrix = field(V), ufl.as_matrix([[4, 5, -5], [5, 9, -5], [-5, -5, 7]])
    F = inner(matrix * u + ufl.as_vector([2, 1, -3]), ufl.TestFunction(V)) * dx
    pde = fo.PDE(F, u, upper=0)
    pde.solve()
    assert distance(u.x.array.reshape(-1, 3), (-0.5, 0, 0)) < 1e-15


def test_a_taylor_test_passes_near_a_kink_and_fails_on_it():
    p = string(4)
    table = fem.Constant(p.mesh, -0.998)
    reduced = fo.ReducedFunctional(p.u**2 * dx, p.pde(lower=table), table)
    assert fo.taylor_test(reduced, {table: -1.0}).passed
    table.value = -1.0  # The middle just touches.
    assert fo.taylor_test(reduced, {table: 1.0}).gradient_rate == approx(1, abs=0.01)


def test_dofs_that_only_touch_are_free_and_equal_bounds_hold():
    p = string(load=0.0)
    slope = fo.ReducedFunctional(p.u * dx, p.pde(lower=0.0), p.f).derivative({p.f: 1.0})
    assert slope == approx((1 - 1 / 16**2) / 12)
    shut = fo.ReducedFunctional(p.u * dx, p.pde(lower=0.0, upper=0.0), p.f)
    assert shut.derivative({p.f: 1.0}) == 0


def test_each_scenario_has_its_own_set_and_a_stage_may_give_the_bound():
    p = string(32)
    floor, depth = field(p.V, name="floor"), fem.Constant(p.mesh, 0.25)
    level = fem.Constant(p.mesh, 1.0)
    first = fo.PDE((floor + level * depth) * p.v * dx, floor)
    cases = fo.Scenarios({p.f: [-8.0, -1.0, -32.0, -8.0], level: [1.0, 1.0, 1.0, 0.25]})
    reduced = fo.ReducedFunctional(cases.sum(p.u * dx), [p.pde(lower=floor), first], [depth, p.k])
    # Where it lies on [a, 1 − a], ∫u = −d(1 − 2a/3), and its derivative by d is a − 1.
    assert reduced.value() == approx(-5 / 24 - 1 / 12 - 1.25 * 11 / 48, 5e-3)
    assert reduced.derivative({depth: 1.0}) == approx(-0.75 - 1.25 * 0.875)
    check_derivatives(reduced, away=0.03, **NEAR)
    assert not problem_of(reduced).is_quadratic


def test_several_states_and_mixed_spaces():
    p = string(8)
    w, z = field(W := p.V.clone(), name="w"), ufl.TestFunction(W)
    with pytest.raises(fo.ProblemError, match="an entry for each of the 2 states"):
        fo.PDE([(w + p.u) * z * dx, p.F], [w, p.u], p.bcs, lower=-0.25)
    fo.PDE(
        [-(w + p.u) * z * dx, p.F], [w, p.u], p.bcs, lower=[None, -0.25], upper=[1, None]
    ).solve()
    assert distance(w.x.array, -p.exact) < 1e-14

    elements = [basix.ufl.element("Lagrange", "interval", degree) for degree in (1, 2)]
    M = fem.functionspace(p.mesh, basix.ufl.mixed_element(elements))
    m, test = field(M), ufl.TestFunction(M)
    F = inner(grad(m), grad(test)) * dx + 8 * (test[0] + test[1]) * dx
    lower = field(M, -np.inf)
    lower.sub(1).interpolate(lambda x: np.full(x.shape[1], -0.25))
    for bound in ((None, -0.25), lower):
        m.x.array[:] = 0
        fo.PDE(F, m, [fo.Dirichlet(M, 0.0)], lower=bound).solve()
        assert integral(m[1] * dx) == approx(-5 / 24, 1e-13)
        assert fo.evaluate(fo.point_value(m[0], (0.5,))) == approx(-1)


def test_periodic_dofs_follow_those_that_are_held():
    p = scalar_problem(4)
    bcs = [fo.Dirichlet(p.V, 0.0, on=p.domain.boundary("top", "bottom")), fo.Periodic(p.V, (1, 0))]
    F, table = p.laplace + 8 * p.v * dx, fem.Constant(p.mesh, -0.25)
    reduced = fo.ReducedFunctional(p.u * dx, fo.PDE(F, p.u, bcs, lower=table), table)
    assert (reduced.value(), reduced.derivative({table: 1.0})) == approx((-3 / 16, 0.75))
    with pytest.raises(fo.ProblemError, match="tied to others"):
        fo.PDE(F, p.u, bcs, lower=fo.Dirichlet(p.V, -0.25, on=p.domain.boundary("right"))).solve()


def test_an_optimiser_steps_back_from_bounds_that_cannot_be_met(shared_path):
    p = string()
    table = fem.Constant(p.mesh, -0.6)
    reduced = fo.ReducedFunctional(
        (fo.Functional(p.u * dx) + 0.015) ** 2, p.pde(lower=table), table
    )
    file = shared_path / "run.zip"
    with pytest.warns(UserWarning, match="max_iterations"):
        minimize(reduced, method="lbfgs", max_iterations=1, checkpoint=file)
    table.value, p.u.x.array[:] = -0.6, 0
    assert minimize(reduced, method="lbfgs", checkpoint=file).converged
    assert table.value == approx(-0.015 * 16 / 15, 1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (lambda p: {"lower": -0.1, "upper": -0.2}, "bounds of .* cross"),
        (lambda p: {"lower": np.inf}, "cross"),
        (lambda p: {"lower": 1e-9}, "Dirichlet value of .* outside its bounds, on 2 dofs"),
        (lambda p: {"lower": 1e-3, "upper": 1e20}, "Dirichlet value"),
        (lambda p: {"lower": field(p.V, np.nan)}, "is NaN"),
        (lambda p: {"lower": p.u - 1}, "holds the state"),
        (lambda p: {"lower": (0, 1)}, "2 entries, but there are 1"),
        (lambda p: {"lower": np.zeros(99)}, "array of shape"),
        (lambda p: {"lower": "low"}, "lower bound of .* is a number"),
        (lambda p: {"lower": -1, "nullspace": p.V}, "nullspace"),
        (lambda p: {"lower": -1, "jacobian": "matrix-free"}, "matrix-free"),
        (lambda p: {"lower": -1, "preconditioner": ufl.derivative(p.F, p.u)}, "preconditioner"),
        (lambda p: {"lower": -1, "petsc_options": {"snes_type": "newtonls"}}, "vinewtonrsls"),
    ],
)
def test_mistakes(options, words):
    p = string(4)
    p.u.x.array[:] = 3
    with pytest.raises(fo.ProblemError, match=words):
        p.pde(**options(p)).solve()
    assert distance(p.u.x.array, 3) == 0


def test_what_is_refused():
    p = string()
    pde = p.pde(lower=-0.25, petsc_options={"snes_max_it": 1})
    with pytest.raises(fo.ConvergenceError, match="snes_max_it"):
        pde.solve()
    assert distance(p.u.x.array) == 0
    pde = p.pde(lower=-0.25)
    with pytest.raises(fo.ProblemError, match="without `lower` or `upper`"):
        minimize(fo.ReducedFunctional(p.u * dx, pde, p.f), method="kkt")
    with pytest.raises(fo.ProblemError, match="bounds on the state"):
        fo.ReducedFunctional(p.u * dx, pde, p.f, adjoint="two-phase", tolerance=1e-3)
    with pytest.raises(fo.ProblemError, match="bounds on its state"):
        fo.estimate_error(pde)
    p.k.value = 0
    with pytest.raises(fo.ProblemError, match="which way"):
        pde.solve()

    flux = field(W := fem.functionspace(square(2).mesh, ("RT", 1)))
    with pytest.raises(fo.ProblemError, match="no point values"):
        fo.PDE(inner(flux, ufl.TestFunction(W)) * dx, flux, lower=0)


def test_a_slanted_slip_wall_that_meets_the_floor():
    domain, angle = square(2), np.radians(30)
    x = domain.mesh.geometry.x
    x[:, :2] = x[:, :2] @ [[1, 0], [np.cos(angle), np.sin(angle)]]
    V = lagrange(domain.mesh, 1, (2,))
    u, v = field(V), ufl.TestFunction(V)
    F = elasticity(u, v, 1.0, 0.3) + (inner(u, v) + v[1]) * dx
    wall = [fo.Slip(V, on=domain.boundary("left"))]
    floor = fo.Dirichlet(V.sub(1), -0.01, on=domain.boundary("bottom"))
    with pytest.raises(fo.ProblemError, match="slanted Slip"):
        fo.PDE(F, u, wall, lower=floor).solve()
    corner = fo.Dirichlet(V.sub(0), -0.01 / np.tan(angle), on=(0.0, 0.0))
    fo.PDE(F, u, wall, lower=[floor, corner]).solve()
    assert fo.evaluate(fo.point_value(u[1], (0, 0))) == approx(-0.01)
