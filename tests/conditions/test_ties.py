"""Periodic conditions and general ties: closed forms, and derivatives against differences."""

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import (
    WORLD,
    check_derivatives,
    check_on_any_ranks,
    distance,
    field,
    lagrange,
    minimize,
    scalar_problem,
    square,
)
from dolfinx import fem, mesh
from ufl import cos, dx, grad, inner, pi, sin

import fe_opt as fo
from fe_opt.forms.norms import l2_norm


def at(expression, *point):
    return fo.evaluate(fo.point_value(expression, point))


def torus(V):
    return [fo.Periodic(V, shift) for shift in np.eye(V.mesh.geometry.dim)]


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_doubly_periodic_solution_converges_at_third_order(cell):
    errors = []
    for n in (8, 16):
        p = scalar_problem(n, 2, cell=cell)
        exact = sin(2 * pi * p.x[0] + 1) * cos(2 * pi * p.x[1] + 2)
        pde = fo.PDE(p.laplace - 8 * pi**2 * exact * p.v * dx, p.u, torus(p.V), nullspace=p.V)
        pde.solve()
        errors.append(fo.evaluate(l2_norm(p.u - exact)))
        assert pde.unknowns == (2 * n) ** 2
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.1)
    assert at(p.u, 1, 1) == pytest.approx(at(p.u, 0, 0), abs=1e-13)
    assert at(p.u, 1, 0.3) == pytest.approx(at(p.u, 0, 0.3), abs=1e-13)


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("dimension", "family", "degree", "unknowns"),
    [(1, "P", 3, 9), (2, "RT", 2, 90), (3, "N1curl", 1, 189), (3, "P", 3, 729)],
)
def test_every_element_has_the_unknowns_of_a_torus(dimension, family, degree, unknowns):
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube]
    grid = create[dimension - 1](WORLD, *[3] * dimension)
    V = fem.functionspace(grid, (family, degree))
    u, v = field(V), ufl.TestFunction(V)
    constant = ufl.as_vector([1.0, 2.0, 3.0][:dimension]) if V.value_shape else ufl.as_ufl(2.0)
    pde = fo.PDE(inner(u - constant, v) * dx, u, torus(V))
    pde.solve()
    assert pde.unknowns == unknowns
    assert fo.evaluate(l2_norm(u - constant)) < 1e-11  # a wrong sign on one dof would spoil it


def test_sides_that_do_not_match_are_interpolated_with_a_warning():
    p = scalar_problem(16, 2)
    x, y, _ = p.mesh.geometry.x.T
    y += 0.2 * x * y * (1 - y)
    exact = sin(2 * pi * p.x[0] + 1) * sin(pi * p.x[1])
    walls = fo.Dirichlet(p.V, 0.0, on=p.domain.boundary("top", "bottom"))
    F = p.laplace - 5 * pi**2 * exact * p.v * dx
    errors = []
    with pytest.warns(UserWarning, match="meshed differently"):
        periodic = fo.Periodic(p.V, (1, 0))
    for condition in (fo.Dirichlet(p.V, exact), periodic):
        fo.PDE(F, p.u, [walls, condition]).solve()
        errors.append(fo.evaluate(l2_norm(p.u - exact)))
    assert errors[1] < 2 * errors[0]


def test_a_pressure_drop_drives_poiseuille_flow_through_a_periodic_channel():
    domain = square(3)
    elements = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    W = fem.functionspace(domain.mesh, basix.ufl.mixed_element(elements))
    w, drop = field(W), fem.Constant(domain.mesh, 8.0)
    (v, p), (phi, psi) = ufl.split(w), ufl.TestFunctions(W)
    F = (inner(grad(v), grad(phi)) + inner(grad(p), phi) + ufl.div(v) * psi) * dx
    bcs = [
        fo.Periodic(W.sub(0), (1, 0)),
        fo.Tie(W.sub(1), p - drop, on=domain.boundary("right"), at=lambda x: (x[0] - 1, x[1])),
        fo.Dirichlet(W.sub(0), 0.0, on=domain.boundary("top", "bottom")),
        fo.Dirichlet(W.sub(1), 0.0, on=(0.0, 0.0)),
    ]
    reduced = fo.ReducedFunctional(v[0] * dx, fo.PDE(F, w, bcs), drop)
    assert reduced.value() == pytest.approx(8 / 12)
    assert at(p, 0.75, 0.2) == pytest.approx(-6)
    assert reduced.gradient()[drop] == pytest.approx(1 / 12)


def test_a_side_that_is_tied_to_one_point_floats_at_one_value():
    """With u = 0 on the left and a total flux of 1 through the right, u = x."""
    p = scalar_problem(4)
    bcs = [
        fo.Dirichlet(p.V, 0.0, on=p.domain.boundary("left")),
        fo.Tie(p.V, p.u, on=p.domain.boundary("right"), at=lambda x: (x[0], 0 * x[1] + 0.5)),
    ]
    fo.PDE(p.laplace - 3 * p.x[1] ** 2 * p.v * p.domain.ds("right"), p.u, bcs).solve()
    assert fo.evaluate(l2_norm(p.u - p.x[0])) < 1e-12


def test_a_tie_between_components_makes_a_slanted_wall_slippery():
    domain = square(3)
    domain.mesh.geometry.x[:, 1] += 0.5 * domain.mesh.geometry.x[:, 0]
    V, n = lagrange(domain.mesh, 1, (2,)), ufl.FacetNormal(domain.mesh)
    u, v = field(V), ufl.TestFunction(V)
    slip = fo.Tie(V.sub(1), -n[0] / n[1] * u[0], on=domain.boundary("bottom"))
    pde = fo.PDE(inner(u - ufl.as_vector([1, 3]), v) * dx(scheme="vertex", degree=1), u, [slip])
    pde.solve()
    assert [at(u[i], 1 / 3, 1 / 6) for i in (0, 1)] == pytest.approx([2, 1])  # (1, 3), projected
    domain.mesh.geometry.x[:, 1] *= 2
    with pytest.raises(fo.ProblemError, match="mesh has moved"):
        pde.solve()


def tied_control(comm=WORLD, adjoint=None, **options):
    p = scalar_problem(3, 2, comm=comm)
    c = fem.Constant(p.mesh, 0.3)
    p.q.interpolate(lambda x: 1 + x[0])
    F = ufl.exp(p.q / 4) * inner(grad(p.u), grad(p.v)) * dx + (p.u**3 + p.u - p.q) * p.v * dx
    bcs = [
        fo.Tie(
            p.V,
            2 * p.u + c**2 * p.x[1],
            on=p.domain.boundary("right"),
            at=lambda x: (0 * x[0], x[1]),
        ),
        fo.Dirichlet(p.V, sin(c) * p.x[0], on=p.domain.boundary("bottom")),
    ]
    J = ((p.u - 1) ** 2 + 0.1 * p.q**2 + c**2) * dx + p.u**2 * p.domain.ds("right")
    return fo.ReducedFunctional(J, fo.PDE(F, p.u, bcs, **options), [p.q, c], **(adjoint or {}))


@pytest.mark.parametrize("jacobian", ["assembled", "matrix-free", "finite-difference"])
def test_derivatives_through_a_tie_with_a_controlled_offset(jacobian):
    check_on_any_ranks(lambda comm: tied_control(comm, jacobian=jacobian), rtol=1e-6)


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("kind", ["two-phase", "exact-dual"])
def test_fixed_point_adjoints_keep_to_ties(kind, frozen):
    found = []
    for adjoint in (None, {"adjoint": kind, "frozen_jacobian": frozen, "tolerance": 1e-12}):
        reduced = tied_control(adjoint=adjoint)
        found.append([reduced.derivative({each.variable: 1.0}) for each in reduced.controls])
    assert found[1] == pytest.approx(found[0], rel=1e-8)


def test_kkt_finds_the_reduced_optimum_under_ties():
    values = [minimize(tied_control(), method=m, rtol=1e-9).value for m in ("newton", "kkt")]
    assert values[1] == pytest.approx(values[0], rel=1e-9)


def test_a_wave_comes_round_and_has_exact_derivatives():
    grid = mesh.create_unit_interval(WORLD, 16)
    V = lagrange(grid, 2)
    u, v, speed, [x] = (
        field(V),
        ufl.TestFunction(V),
        fem.Constant(grid, 1.0),
        ufl.SpatialCoordinate(grid),
    )
    pde = fo.TransientPDE(
        (fo.Dt(u) + speed * u.dx(0)) * v * dx,
        u,
        [fo.Periodic(V, 1)],
        times=np.linspace(0, 0.5, 21),
        initial=sin(2 * pi * x),
        scheme="crank-nicolson",
    )
    pde.solve()
    assert fo.evaluate(l2_norm(u + sin(2 * pi * x))) < 6e-3
    check_derivatives(fo.ReducedFunctional(fo.at_time((u - x) ** 2 * dx, 0.5), pde, speed))


def test_faulty_ties_are_refused():
    p = scalar_problem()
    right, mirror = p.domain.boundary("right"), lambda x: (x[0], 1 - x[1])
    faults = {
        "does not take one side": lambda: [fo.Periodic(p.V, (0.5, 0))],
        "take one side of the mesh": lambda: [fo.Periodic(p.V, (1.1, 0))],
        "vector of 2 numbers": lambda: [fo.Periodic(p.V, 1)],
        "space first": lambda: [fo.Periodic((1, 0), p.V)],
        "no dofs on facets": lambda: [fo.Periodic(fem.functionspace(p.mesh, ("DG", 1)), (1, 0))],
        "linear in the state": lambda: [fo.Tie(p.V, p.u**2, on=right)],
        "use Dirichlet": lambda: [fo.Tie(p.V, p.q, on=right)],
        "weights of a Tie are fixed": lambda: [fo.Tie(p.V, p.q * p.u, on=right)],
        "in a circle": lambda: [fo.Tie(p.V, p.u, on=right, at=mirror)],
        "outside the mesh": lambda: [fo.Tie(p.V, p.u, on=right, at=lambda x: x + 1)],
        "`at` of a Tie": lambda: [fo.Tie(p.V, p.u, on=right, at=lambda x: 0)],
        "condition that those lack": lambda: [*torus(p.V), fo.Dirichlet(p.V, 0.0, on=(1.0, 1.0))],
        "that those lack": lambda: [fo.Dirichlet(p.V, 0.0, on=(1.0, 1.0)), *torus(p.V)],
    }
    for cause, bcs in faults.items():
        with pytest.raises(fo.ProblemError, match=cause):
            fo.PDE(p.laplace, p.u, bcs())


def test_the_adjoint_is_periodic_too():
    p = scalar_problem(4)
    pde = fo.PDE(p.laplace + (p.u - p.q) * p.v * dx, p.u, torus(p.V))
    adjoint = fo.ReducedFunctional(p.u * dx, pde, p.q).adjoint()[p.u]
    assert distance(adjoint.x.array, 1.0) < 1e-12
