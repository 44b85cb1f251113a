"""Gradients and Hessians where adjoint tools are known to go wrong."""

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
    integral,
    lagrange,
    minimize,
    scalar_problem,
    square,
)
from dolfinx import fem, mesh

import fe_opt as fo


@pytest.mark.parametrize("degree", [1, None])
def test_derivatives_are_those_of_the_discrete_cost(degree):
    p = scalar_problem(2, degree=2)
    dx = p.domain.dx(degree=degree)
    F = (ufl.exp(p.q) * ufl.inner(ufl.grad(p.u), ufl.grad(p.v)) + (ufl.sinh(p.u) - 1) * p.v) * dx
    # One point a cell cannot hold a quadratic state by itself.
    pde = fo.PDE(F + 0.1 * p.laplace, p.u, p.clamped)
    cost = (ufl.cos(30 * p.u) + p.u * ufl.exp(p.q)) * dx
    check_derivatives(fo.ReducedFunctional(cost, pde, p.q), away=1.0)


def test_a_coefficient_control_counts_ghosts_once():
    def build(comm):
        p = scalar_problem(comm=comm)
        F = (ufl.exp(p.q) * ufl.inner(ufl.grad(p.u), ufl.grad(p.v)) - 100 * p.v) * ufl.dx
        return fo.ReducedFunctional(
            p.u**2 * ufl.dx + p.q**2 * ufl.ds, fo.PDE(F, p.u, p.clamped), p.q
        )

    check_on_any_ranks(build)


@pytest.mark.parametrize("layout", ["mixed", "two spaces"])
def test_fields_of_different_degree(layout):
    grid = square().mesh
    elements = [basix.ufl.element("Lagrange", "triangle", degree) for degree in (2, 1)]
    spaces = [fem.functionspace(grid, element) for element in elements]
    m1, m2 = field(spaces[0], lambda x: x[0] ** 2), field(spaces[1], lambda x: 1 - x[1])
    if layout == "mixed":
        state = field(fem.functionspace(grid, basix.ufl.mixed_element(elements)))
        (u1, u2), (v1, v2) = ufl.split(state), ufl.TestFunctions(state.function_space)
    else:
        state = u1, u2 = [field(space) for space in spaces]
        v1, v2 = map(ufl.TestFunction, spaces)
    pde = fo.PDE((u1 - m1) * v1 * ufl.dx + (u2 - m2) * v2 * ufl.dx, state)
    reduced = fo.ReducedFunctional((u1**2 + 3 * u2**2) * ufl.dx, pde, [m1, m2])
    m2.x.array[:] *= 2
    gradient, action = reduced.gradient(), reduced.hessian({m2: m2})
    assert distance(gradient[m1].x.array, 2 * m1.x.array) < 1e-11
    assert distance(gradient[m2].x.array, 6 * m2.x.array) < 1e-11
    assert distance(action[m1].x.array) < 1e-11
    assert distance(action[m2].x.array, 6 * m2.x.array) < 1e-11


def test_states_that_do_not_act_back_are_solved_in_turn():
    def build(**options):
        p = scalar_problem()
        W = lagrange(p.mesh, 2)
        smooth, w = field(W), ufl.TestFunction(W)
        filtering = (0.01 * ufl.dot(ufl.grad(smooth), ufl.grad(w)) + (smooth - p.q) * w) * ufl.dx
        heat = (ufl.exp(smooth) * ufl.dot(ufl.grad(p.u), ufl.grad(p.v)) - 9 * p.v) * ufl.dx
        bcs = [fo.Dirichlet(p.V, p.q**2), fo.Dirichlet(W, p.q, on=p.domain.boundary("top"))]
        pde = fo.PDE([heat, filtering], [p.u, smooth], bcs, **options)
        return fo.ReducedFunctional(p.u**2 * (1 + smooth) * ufl.dx, pde, p.q), p.q

    reduced, q = build()
    for point in range(1, 4):
        q.x.array[:] = point
        reduced.hessian({q: 1.0})
        assert reduced.counts["factorizations"] == 1 + point  # The filter's is made only once.
    together = {"pc_type": "fieldsplit", "ksp_rtol": 1e-13}
    expected = check_derivatives(build(petsc_options=together)[0])
    assert check_derivatives(build()[0]) == pytest.approx(expected, rel=1e-9)


def cavity(**options):
    domain = square(3)
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(domain.mesh, basix.ufl.mixed_element([velocity, pressure]))
    w, force = field(W), field(lagrange(domain.mesh, shape=(2,)))
    (u, p), (v, r) = ufl.split(w), ufl.TestFunctions(W)
    x = ufl.SpatialCoordinate(domain.mesh)
    lid = fo.Dirichlet(W.sub(0), (20 * x[0] * (1 - x[0]) * x[1], 0))
    momentum = ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(ufl.grad(u) * u - force, v)
    F = (momentum - p * ufl.div(v) - ufl.div(u) * r) * ufl.dx
    pde = fo.PDE(F, w, [lid], nullspace=W.sub(1), **options)
    # The second term depends on how the pressure is normalised.
    weight = fem.Constant(domain.mesh, 1.0)
    cost = (u**2 + weight * x[0] * p**2 / 100) * ufl.dx
    return fo.ReducedFunctional(cost, pde, force), weight


def test_a_cavity_has_the_same_derivatives_with_any_solver():
    schur = {
        "ksp_type": "fgmres",
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_precondition": "selfp",
        "fieldsplit_0_pc_type": "lu",
        "fieldsplit_1_pc_type": "jacobi",
    }
    options = {"step": 0.1, "rtol": 1e-6}
    expected = check_derivatives(cavity()[0], **options)
    for (reduced, weight), is_iterative in (
        (cavity(petsc_options=schur), True),
        (cavity(petsc_options=schur, adjoint_petsc_options={"pc_type": "lu"}), False),
        (cavity(adjoint_petsc_options=schur), True),
    ):
        reduced.gradient()
        before = reduced.counts
        weight.value = 2.0  # Only the adjoint has to be solved again.
        reduced.gradient()
        weight.value = 1.0
        work = {name: reduced.counts[name] - before[name] for name in before}
        assert (work["linear_iterations"] > 1) == is_iterative
        assert check_derivatives(reduced, **options) == pytest.approx(expected, rel=1e-7)


def advection(**options):
    p = scalar_problem(32)
    F = p.laplace + (ufl.dot(ufl.as_vector([20, 10]), ufl.grad(p.u)) + p.u - p.q) * p.v * ufl.dx
    pde = fo.PDE(F, p.u, [fo.Dirichlet(p.V, 1000.0, on=p.domain.boundary("left"))], **options)
    return fo.ReducedFunctional(p.u**2 * ufl.dx, pde, p.q), p


def test_an_iterative_adjoint_costs_about_what_the_state_does():
    reduced, p = advection(petsc_options={"ksp_type": "gmres", "pc_type": "gamg"})
    reduced.value()
    forward = reduced.counts["linear_iterations"]
    slope = reduced.derivative({p.q: 1.0})
    assert 0.5 * forward < reduced.counts["linear_iterations"] - forward < 1.5 * forward
    direct, p = advection()
    assert slope == pytest.approx(direct.derivative({p.q: 1.0}), rel=1e-8)


def test_a_stalled_state_or_adjoint_solve_raises():
    stalling = {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_max_it": 3}
    with pytest.raises(fo.ConvergenceError, match="after 3 iterations"):
        advection(petsc_options=stalling)[0].value()
    reduced, _ = advection(adjoint_petsc_options=stalling)
    reduced.value()
    with pytest.raises(fo.ConvergenceError, match="after 3 iterations"):
        reduced.gradient()


def test_a_null_space_that_the_transpose_does_not_share():
    p = scalar_problem()
    F = p.laplace + ((1 + p.x[0]) * p.u.dx(0) + p.u.dx(1) ** 2 - p.q) * p.v * ufl.dx
    reduced = fo.ReducedFunctional(
        ufl.exp(p.u) * p.x[0] * ufl.dx, fo.PDE(F, p.u, nullspace=p.V), p.q
    )
    with pytest.warns(UserWarning, match="not compatible"):
        check_derivatives(reduced, away=1.0, step=0.02)


@pytest.mark.parametrize("jacobian", ["matrix-free", "finite-difference"])
def test_derivatives_are_exact_with_every_jacobian(jacobian):
    def build(kind):
        p = scalar_problem()
        F = p.laplace + (p.u.dx(0) + p.u**3 - 10 * p.q) * p.v * ufl.dx
        pde = fo.PDE(F, p.u, [fo.Dirichlet(p.V, 1 + p.q)], jacobian=kind)
        return fo.ReducedFunctional(p.u**4 * ufl.dx, pde, p.q)

    expected = check_derivatives(build("assembled"))
    assert check_derivatives(build(jacobian), rtol=1e-6) == pytest.approx(expected, rel=1e-9)


@pytest.mark.three_ranks
def test_a_constant_control_when_a_rank_has_no_cell():
    grid = mesh.create_unit_square(WORLD, 1, 1)
    V = lagrange(grid)
    u, m = field(V), fem.Constant(grid, 0.0)
    pde = fo.PDE((u - m) * ufl.TestFunction(V) * ufl.dx, u)
    for cost in ((m - 1) ** 2 * ufl.dx, (u - 1) ** 2 * ufl.dx):
        m.value = 0.0
        reduced = fo.ReducedFunctional(cost, pde, m)
        assert reduced.gradient()[m] == pytest.approx(-2)
        assert reduced.hessian({m: 3.0})[m] == pytest.approx(6)
        assert minimize(reduced).converged
        assert float(m) == pytest.approx(1)


@pytest.mark.three_ranks
def test_owned_entries_written_without_updating_ghosts():
    p = scalar_problem()
    pde = fo.PDE((p.u - p.q) * p.v * ufl.dx, p.u)
    reduced = fo.ReducedFunctional(p.u**2 * p.domain.ds("right"), pde, p.q)
    assert reduced.value() == 0
    owned, heights = p.V.dofmap.index_map.size_local, p.V.tabulate_dof_coordinates()[:, 1]
    direction = field(p.V, np.nan)
    p.q.x.array[:owned], direction.x.array[:owned] = heights[:owned], 1.0
    assert reduced.value() == pytest.approx(1 / 3)
    assert reduced.derivative({p.q: direction}) == pytest.approx(1)
    assert integral(reduced.gradient()[p.q] * ufl.dx) == pytest.approx(1)


def test_functions_and_constants_of_any_shape_together():
    def build(comm):
        p = scalar_problem(comm=comm)
        tensor = fem.Constant(p.mesh, np.array([[2.0, 0.1], [0.3, 1.0]]))
        wind, rate = fem.Constant(p.mesh, [1.0, 2.0]), fem.Constant(p.mesh, 1.5)
        flux = tensor * ufl.grad(p.u) - wind * p.u
        F = (
            ufl.dot(flux, ufl.grad(p.v)) + (rate * p.u**3 - 30 * ufl.exp(rate * p.q)) * p.v
        ) * ufl.dx
        cost = p.u**2 * ufl.dx + ufl.det(tensor) * rate * p.u * ufl.dx + wind**2 * p.q**2 * ufl.ds
        return fo.ReducedFunctional(cost, fo.PDE(F, p.u, p.clamped), [tensor, p.q, wind, rate])

    check_on_any_ranks(build)


def test_a_constant_control_on_interior_facets():
    def build(comm):
        domain = square(2, comm=comm)
        V = fem.functionspace(domain.mesh, ("DG", 0))
        u, v, k = field(V), ufl.TestFunction(V), fem.Constant(domain.mesh, 1.0)
        x = ufl.SpatialCoordinate(domain.mesh)
        F = (k * ufl.jump(u) + ufl.jump(k**2 * u)) * ufl.jump(v) * ufl.dS + (u - x[0]) * v * ufl.dx
        return fo.ReducedFunctional(ufl.avg(k * u**2) * ufl.dS, fo.PDE(F, u), k)

    check_on_any_ranks(build)


def test_a_control_in_a_quadrature_space():
    p = scalar_problem(2)
    q = field(fem.functionspace(p.mesh, basix.ufl.quadrature_element("triangle", degree=1)), 1.0)
    pde = fo.PDE(p.laplace + (ufl.exp(3 * p.u) - q * (2 + p.x[0])) * p.v * ufl.dx, p.u)
    check_derivatives(fo.ReducedFunctional(p.u**2 * ufl.dx, pde, q))
