"""Eigenvalues against closed forms and LAPACK, and their derivatives against differences."""

import sys
from types import SimpleNamespace

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import ufl
from cases import (
    WORLD,
    check_derivatives,
    check_on_any_ranks,
    distance,
    field,
    integral,
    lagrange,
    minimize,
    square,
)
from dolfinx import fem
from pytest import approx
from ufl import div, dx, grad, inner

import fe_opt as fo
from fe_opt.forms.elasticity import elasticity
from fe_opt.meshes.box import unit_box
from fe_opt.meshes.discs import unit_disc
from fe_opt.pde.eigen import search

PI2 = np.pi**2


def membrane(mesh, degree=2, k=1.0, rho=1.0):
    """−div(k∇u) + cu = λρu, with a density that is a Function."""
    V = lagrange(mesh, degree)
    p = SimpleNamespace(mesh=mesh, V=V, u=field(V, name="u"), v=ufl.TestFunction(V))
    p.k, p.c, p.lam = (fem.Constant(mesh, each) for each in (k, 0.0, 0.0))
    p.rho, p.held = field(V, rho, "rho"), [fo.Dirichlet(V, 0.0)]
    p.F = (p.k * inner(grad(p.u), grad(p.v)) + (p.c - p.lam * p.rho) * p.u * p.v) * dx
    p.problem = lambda bcs=p.held, **options: fo.Eigenproblem(p.F, p.u, p.lam, bcs, **options)
    return p


def string(cells=64, length=1.0, comm=WORLD, **data):
    return membrane(unit_box(1, cells, length=length, comm=comm).mesh, **data)


def eigenvalue(problem):
    problem.solve()
    return float(problem.states[-1].value)


def dense_spectrum(p):
    """Of a serial string with held ends and a density of any sign, by LAPACK."""
    w = ufl.TrialFunction(p.V)
    forms = (p.k * inner(grad(w), grad(p.v)) + p.c * w * p.v) * dx, p.rho * w * p.v * dx
    x = p.V.tabulate_dof_coordinates()[:, 0]
    inside = np.ix_(*[(x > 1e-9) & (x < 1 - 1e-9)] * 2)
    matrices = [fem.assemble_matrix(fem.form(form)).to_dense()[inside] for form in forms]
    return np.sort(scipy.linalg.eigvals(*matrices).real)


@pytest.mark.parametrize(
    ("length", "k", "rho"), [(1.0, 3.0, 1.0), (2e-6, 2e11, 7800.0), (1e5, -1e-20, -1e20)]
)
@pytest.mark.parametrize("index", [0, 1])
def test_a_string_in_any_units_and_with_either_sign(length, k, rho, index):
    p = string(length=length, k=k, rho=rho)
    reduced = fo.ReducedFunctional(p.lam, p.problem(index=index), p.k)
    exact = k / rho * ((index + 1) * np.pi / length) ** 2
    assert reduced.value() / exact == approx(1, 1e-6)
    assert reduced.derivative({p.k: k}) / reduced.value() == approx(1, 1e-10)
    assert reduced.tangent({p.k: k})[p.lam] / reduced.value() == approx(1, 1e-10)
    assert abs(integral(p.rho * p.u**2 * dx)) == approx(1, 1e-12)
    # One shows that the mass is definite, one finds the mode, one confirms it and serves the rest.
    assert reduced.counts["factorizations"] == 3


def test_every_eigenvalue_has_its_index_and_conditions_add_none():
    p, serial = string(24), string(24, comm=MPI.COMM_SELF)
    for shift in (0.0, -300.0, -1e5):
        p.c.value = serial.c.value = shift
        expected = dense_spectrum(serial)
        for index in (0, 3, 35, 46):
            assert eigenvalue(p.problem(index=index)) == approx(expected[index], 1e-11)
        assert eigenvalue(p.problem(near=expected[4] - 1, index=1)) == approx(expected[5], 1e-11)
        assert eigenvalue(p.problem(near=expected[4])) == approx(expected[5], 1e-11)
    found = p.u.x.array.copy()
    with pytest.raises(fo.ProblemError, match=r"index=47.* has 47 finite"):
        p.problem(index=47).solve()
    with pytest.raises(fo.ProblemError, match="has 0 finite ones above"):
        p.problem(near=1e30).solve()
    assert distance(p.u.x.array, found) == 0


def test_an_eigenvalue_that_is_lost_beside_the_largest_warns():
    p = string()
    p.c.value = 1e-9 - eigenvalue(p.problem())
    with pytest.warns(UserWarning, match="Round-off may have spoilt"):
        p.problem().solve()


def test_a_mass_of_the_wrong_sign_warns():
    with pytest.warns(UserWarning, match="with a minus"):
        string(rho=-1.0).problem().solve()


def test_a_mesh_with_one_unknown():
    p = string(2, degree=1)
    reduced = fo.ReducedFunctional(p.lam, p.problem(), p.k)
    assert (reduced.value(), reduced.derivative({p.k: 1.0})) == approx((12, 12))


def test_the_index_holds_when_the_krylov_method_misses_modes(monkeypatch):
    found = search.modes_beside
    monkeypatch.setattr(search, "modes_beside", lambda p, n, up: found(p, n + (n > 1), up)[-1:])
    assert eigenvalue(string().problem(index=2)) == approx(9 * PI2, 1e-5)


def test_the_sign_is_that_of_one_rank_and_then_stays():
    for index in range(4):
        moments = []
        for p in (string(), string(comm=MPI.COMM_SELF, k=-1.0, rho=-1.0)):
            p.problem(index=index).solve()
            moments.append(fo.evaluate(fo.point_value(p.u, (0.1,))))
        assert moments[0] == approx(moments[1])
        assert index or moments[0] > 0
    p = string()
    problem = p.problem(index=1)
    problem.solve()
    p.u.x.array[:] *= -1
    for slope in np.linspace(-0.9, 3, 6):
        before = p.u.copy()
        p.rho.interpolate(lambda x, slope=slope: 1 + slope * x[0])
        problem.solve()
        assert integral(before * p.u * dx) > 0.2
    work = problem.counts
    problem.solve()
    assert problem.counts == work


def test_derivatives_of_eigenvalue_and_mode_through_a_later_stage():
    def build(comm):
        p = string(8, comm=comm)
        w, [x] = field(p.V), ufl.SpatialCoordinate(p.mesh)
        later = fo.PDE((inner(grad(w), grad(p.v)) - p.lam * p.u * p.v) * dx, w, p.held)
        J = fo.Functional((x * p.u + w**2) * dx) * p.lam
        return fo.ReducedFunctional(J, [later, p.problem(index=1)], [p.rho, p.k])

    check_on_any_ranks(build)
    assert fo.taylor_test(build(WORLD)).passed


def test_a_ring_has_a_zero_and_then_pairs():
    p = string(32)
    ring = [fo.Periodic(p.V, (1.0,))]
    found = [eigenvalue(p.problem(ring, index=index)) for index in range(4)]
    assert found == approx([0, 4 * PI2, 4 * PI2, 16 * PI2], rel=1e-4, abs=1e-9)
    assert eigenvalue(p.problem(ring, near=0)) == approx(4 * PI2, 1e-4)
    p.rho.interpolate(lambda x: 2 + np.cos(4 * np.pi * x[0]))
    J = fo.Functional(ufl.SpatialCoordinate(p.mesh)[0] * p.u * dx) * p.lam
    check_derivatives(fo.ReducedFunctional(J, p.problem(ring, index=1), p.rho))


def test_a_double_eigenvalue_has_a_value_and_no_derivative():
    p = membrane(square(8, "quadrilateral").mesh)
    for index in (1, 2):
        reduced = fo.ReducedFunctional(p.lam, p.problem(index=index), p.k)
        assert reduced.value() == approx(5 * PI2, 1e-3)
        for call in (reduced.derivative, reduced.tangent, reduced.hessian):
            with pytest.raises(fo.ProblemError, match="is a multiple eigenvalue"):
                call({p.k: 1.0})
    p.mesh.geometry.x[:, 0] *= 1 + 5e-7
    with pytest.raises(fo.ProblemError, match="unclear which eigenvalues"):
        p.problem(near=eigenvalue(p.problem(index=1))).solve()
    p.mesh.geometry.x[:, 0] *= 1 + 1e-5
    with pytest.warns(UserWarning, match="that the mesh has split"):
        assert reduced.derivative({p.k: 1.0}) == approx(reduced.value(), 1e-10)
    simple = fo.ReducedFunctional(p.lam, p.problem(index=3), p.k)
    assert simple.derivative({p.k: 1.0}) == approx(8 * PI2, 1e-3)


@pytest.mark.filterwarnings("ignore:.*mesh has split")
def test_an_optimiser_that_ends_where_two_eigenvalues_meet_says_so():
    p = string(16)
    w, mu = field(lagrange(p.mesh, 2), name="w"), fem.Constant(p.mesh, 0.0)
    # Two strings that are not coupled, of which the second keeps its tension of 2.
    other = {p.u: w, p.v: ufl.TestFunction(w.function_space), p.k: fem.Constant(p.mesh, 2.0)}
    F = [ufl.replace(each, {p.lam: mu}) for each in (p.F, ufl.replace(p.F, other))]
    pair = fo.Eigenproblem(F, [p.u, w], mu, [*p.held, fo.Dirichlet(w.function_space, 0.0)])
    reduced = fo.ReducedFunctional(-mu, pair, fo.Control(p.k, lower=1.0, upper=2.0))
    with pytest.raises(fo.ProblemError, match="two modes have met"):
        minimize(reduced)
    assert 1 <= float(p.k) < 2
    p.k.value = 0.0
    assert reduced.value() == approx(0, abs=1e-12)


def test_a_free_body_of_steel_and_microns():
    mesh = unit_box(2, 4, length=1e-6).mesh
    V = lagrange(mesh, 2, (2,))
    u, v, lam = field(V), ufl.TestFunction(V), fem.Constant(mesh, 0.0)
    F = elasticity(u, v, 2e11, 0.0) - lam * 7800 * inner(u, v) * dx
    # Without lateral contraction, a square has the modes of a rod; and Lamé's, at the same pitch.
    rod = 2e11 / 7800 * PI2 / 1e-12
    found = np.array([eigenvalue(fo.Eigenproblem(F, u, lam, index=i)) for i in range(9)]) / rod
    assert found[:3] == approx(0, abs=1e-12)
    assert found[3] > 0.5
    assert np.isclose(found, 1, atol=2e-3).sum() == 3
    assert eigenvalue(fo.Eigenproblem(F, u, lam, near=0)) / rod == approx(found[3])


@pytest.mark.parametrize("factor", [-1.0, 1e9])
def test_stokes_with_any_factor_on_its_constraint(factor):
    mesh = square(8).mesh
    cell = mesh.basix_cell()
    parts = [basix.ufl.element("P", cell, 2, shape=(2,)), basix.ufl.element("P", cell, 1)]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
    w, (lam, nu, weight) = field(W), (fem.Constant(mesh, each) for each in (0.0, 1.0, factor))
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    F = (nu * inner(grad(u), grad(v)) - p * div(v) + weight * q * div(u) - lam * inner(u, v)) * dx
    bcs = [fo.Dirichlet(W.sub(0), 0.0), fo.Dirichlet(W.sub(1), 0.0, on=(0.0, 0.0))]
    with pytest.raises(fo.ProblemError, match="constant pressure"):
        fo.Eigenproblem(F, w, lam, bcs[:1]).solve()
    # The least buckling load of a clamped square plate is the same number.
    problem = fo.Eigenproblem(F, w, lam, bcs)
    assert eigenvalue(problem) == approx(52.3447, 3e-3)
    check_derivatives(fo.ReducedFunctional(fo.Functional(p**2 * dx) + lam, problem, nu))


@pytest.mark.parametrize("drag", [0.0, 1.0])
def test_a_pressure_within_round_slip_walls_has_to_be_pinned(drag):
    mesh = unit_disc(refine=-1).mesh
    V, Q, lam = lagrange(mesh, 2, (2,)), lagrange(mesh), fem.Constant(mesh, 0.0)
    u, p, v, q = field(V), field(Q), ufl.TestFunction(V), ufl.TestFunction(Q)
    forces = inner(ufl.sym(grad(u)), grad(v)) + (fem.Constant(mesh, drag) - lam) * inner(u, v)
    F = (forces - p * div(v) - q * div(u)) * dx
    with pytest.raises(fo.ProblemError, match="pin it at a point"):
        fo.Eigenproblem(F, [u, p], lam, [fo.Slip(V)]).solve()
    pin = fo.Dirichlet(
        Q, 0.0, on=tuple(WORLD.bcast(mesh.geometry.x[mesh.geometry.dofmaps[0][0, 0], :2]))
    )
    assert eigenvalue(fo.Eigenproblem(F, [u, p], lam, [fo.Slip(V), pin])) == approx(drag, abs=1e-9)


def test_buckling_under_a_force_of_both_signs_from_an_earlier_stage():
    p, serial = string(16), string(16, comm=MPI.COMM_SELF, rho=lambda x: 0.3 - x[0] ** 2)
    level, [x] = fem.Constant(p.mesh, 0.3), ufl.SpatialCoordinate(p.mesh)
    force = fo.PDE((p.rho - level + x**2) * p.v * dx, p.rho)
    with pytest.raises(fo.ProblemError, match=r"indefinite.*give near=0"):
        fo.evaluate(p.lam, along=[force, p.problem()])
    force.solve()
    expected = dense_spectrum(serial)
    first = np.searchsorted(expected, 0)
    for near, index, number in ((0, 0, 0), (0, 2, 2), (expected[first - 2] - 1, 1, -1)):
        found = eigenvalue(p.problem(near=near, index=index))
        assert found == approx(expected[first + number], 1e-10)
    J = fo.Functional(p.u * dx) * p.lam
    check_derivatives(fo.ReducedFunctional(J, [force, p.problem(near=0)], level), step=3e-4)
    p.c.value = -50
    with pytest.raises(fo.ProblemError, match="not definite either"):
        p.problem(near=0).solve()


def test_two_eigenproblems_with_a_constraint_and_scenarios():
    p = string()
    w, mu = field(p.V), fem.Constant(p.mesh, 0.0)
    second = fo.Eigenproblem(ufl.replace(p.F, {p.u: w, p.lam: mu}), w, mu, p.held, index=1)
    stages = [p.problem(), second]
    # λ = kπ² + c and μ = 4kπ² + c.
    J = fo.Functional((mu - 100) ** 2 + p.c**2)
    reduced = fo.ReducedFunctional(J, stages, [fo.Control(p.k, lower=0.1), p.c])
    assert minimize(reduced, constraints=[fo.Functional(p.lam) <= 20]).converged
    assert (float(p.k), float(p.c)) == approx((26 / PI2, -6), 1e-4)

    cases = fo.Scenarios({p.c: [-30.0, 0.0, 5.0], p.rho: [1.0, 2.0, 4.0]})
    mean = fo.ReducedFunctional(cases.mean(fo.Functional(p.lam * mu)), stages, p.k)
    products = [(26 + c) * (104 + c) / rho**2 for c, rho in ((-30, 1), (0, 2), (5, 4))]
    assert mean.value() == approx(np.mean(products), 1e-3)
    check_derivatives(mean)


def test_a_checkpoint_keeps_the_sign_of_the_mode(shared_path):
    found = []
    for sign in (-1.0, 0.0):
        p = string(8)
        p.u.x.array[:] = sign
        # u(½) = ±√2, and λ = kπ².
        J = (fo.Functional(p.lam) / PI2 - 3 - fo.point_value(p.u, (0.5,))) ** 2
        reduced = fo.ReducedFunctional(J, p.problem(), fo.Control(p.k, lower=0.1))
        assert minimize(reduced, checkpoint=shared_path / "string.zip").converged
        found.append(float(p.k))
    assert found == approx([3 - np.sqrt(2)] * 2, 1e-3)


def test_a_problem_reports_its_eigenvalue_and_the_reaction_of_the_mode():
    p = string()
    subject = p.problem()
    problem = fo.Problem(subject, quantities={"force": fo.reaction(subject, p.V)})
    found = problem.measure(problem.solve())
    assert found == approx({"eigenvalue": PI2, "force": -2 * np.sqrt(2) * np.pi}, 1e-6)


def test_mistakes_are_named(monkeypatch):
    p = string(4)
    u, v, lam = p.u, p.v, p.lam
    for words, F in {
        "no load": p.F - v * dx,
        "linear in its state": p.F + u**2 * v * dx,
        "linear in the eigenvalue": p.F + lam**2 * u * v * dx,
        "does not hold the eigenvalue": u * v * dx,
        "Every term": lam * u * v * dx,
        "not symmetric": p.F + 1e-3 * u.dx(0) * v * dx,
    }.items():
        with pytest.raises(fo.ProblemError, match=words):
            fo.Eigenproblem(F, u, lam, p.held).solve()
    reduced = fo.ReducedFunctional(lam, p.problem(), p.k)
    level = fem.Constant(p.mesh, 0.0)
    for words, call in [
        ("scalar Constant", lambda: fo.Eigenproblem(p.F, u, 1.0)),
        ("whole number", lambda: p.problem(index=-1)),
        ("finite number", lambda: p.problem(near=np.nan)),
        ("prescribe zero", lambda: p.problem([fo.Dirichlet(p.V, 1e-30)]).solve()),
        (
            "cannot hold",
            lambda: fo.ReducedFunctional(lam, p.problem([fo.Dirichlet(p.V, level)]), level),
        ),
        ("cannot be a control", lambda: fo.ReducedFunctional(lam, p.problem(), lam)),
        ("zero on all free dofs", lambda: string(4, rho=0.0).problem().solve()),
        ("Eigenproblem", lambda: minimize(reduced, method="kkt")),
        ("not for an Eigenproblem", lambda: fo.estimate_error(reduced)),
        ("as a PDE", lambda: fo.ReducedFunctional(lam, p.problem(), p.k, adjoint="piggy-back")),
    ]:
        with pytest.raises(fo.ProblemError, match=words):
            call()
    p.rho.x.array[:1] = np.nan if WORLD.rank == 0 else 1.0
    with pytest.raises(fo.ConvergenceError, match="NaN or infinity in the Function 'rho'"):
        reduced.value()
    monkeypatch.setitem(sys.modules, "slepc4py", None)
    with pytest.raises(fo.ProblemError, match="needs slepc4py"):
        p.problem()
