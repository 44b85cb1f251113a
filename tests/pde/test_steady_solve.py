"""Steady solves against solutions that lie in the discrete space."""

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import WORLD, distance, field, integral, lagrange, scalar_problem, square
from dolfinx import fem, mesh
from petsc4py import PETSc

import fe_opt as fo

MESHES = {
    "interval": lambda: mesh.create_unit_interval(WORLD, 5),
    "triangle": lambda: mesh.create_unit_square(WORLD, 3, 2),
    "quadrilateral": lambda: mesh.create_unit_square(WORLD, 3, 2, mesh.CellType.quadrilateral),
    "tetrahedron": lambda: mesh.create_unit_cube(WORLD, 2, 2, 1),
    "hexahedron": lambda: mesh.create_unit_cube(WORLD, 2, 1, 2, mesh.CellType.hexahedron),
}


def error(u, exact):
    return fo.evaluate(ufl.inner(u - exact, u - exact) * ufl.dx) ** 0.5


def semilinear(grid, degree=2, **options):
    V = lagrange(grid, degree)
    u, v, x = field(V), ufl.TestFunction(V), ufl.SpatialCoordinate(grid)
    exact = 1 + ufl.dot(x, x)
    source = -2 * grid.geometry.dim + exact**2
    F = (ufl.inner(ufl.grad(u), ufl.grad(v)) + (u**2 - source) * v) * ufl.dx
    return fo.PDE(F, u, [fo.Dirichlet(V, exact)], **options), u, exact


@pytest.mark.parametrize(("cell", "degree"), [*((cell, 2) for cell in MESHES), ("triangle", 4)])
def test_newton_reaches_round_off(cell, degree):
    pde, u, exact = semilinear(MESHES[cell](), degree)
    assert 2 <= pde.solve().iterations <= 6
    assert error(u, exact) < 1e-12


@pytest.mark.parametrize("jacobian", ["matrix-free", "finite-difference"])
def test_other_jacobians_converge_as_fast(jacobian):
    pde, u, exact = semilinear(MESHES["triangle"](), jacobian=jacobian)
    assert pde.solve().iterations <= 6
    assert error(u, exact) < 1e-10


def test_solving_again_succeeds_at_round_off():
    pde, u, exact = semilinear(MESHES["triangle"]())
    for _ in range(3):
        report = pde.solve()
    assert report.iterations <= 1
    assert error(u, exact) < 1e-12


def test_snes_tolerances_stop_early():
    pde, u, exact = semilinear(MESHES["triangle"](), petsc_options={"snes_rtol": 0.5})
    pde.solve()
    assert 1e-10 < error(u, exact) < 0.1


def test_a_huge_first_residual_does_not_end_the_iteration():
    p = scalar_problem()
    p.u.x.array[:] = 35.0
    fo.PDE(p.laplace + (ufl.exp(p.u) - 2) * p.v * ufl.dx, p.u).solve()
    assert distance(p.u.x.array, np.log(2)) < 1e-12


def test_the_line_search_backs_away_from_nan():
    p = scalar_problem()
    p.u.x.array[:] = 20.0  # The full Newton step leads to a negative u.
    fo.PDE(p.laplace + ufl.ln(p.u) * p.v * ufl.dx, p.u).solve()
    assert distance(p.u.x.array, 1.0) < 1e-12


def test_a_kink_is_not_taken_for_linear():
    p = scalar_problem()
    p.u.x.array[:] = 1.0
    reaction = ufl.conditional(p.u > 0, p.u, 3 * p.u)
    fo.PDE(p.laplace + (reaction + 6) * p.v * ufl.dx, p.u).solve()
    assert distance(p.u.x.array, -2.0) < 1e-12


def stokes_spaces(domain, layout):
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", 1)
    if layout == "mixed":
        W = fem.functionspace(domain.mesh, basix.ufl.mixed_element([velocity, pressure]))
        state = field(W)
        return state, ufl.split(state), ufl.TestFunctions(W), (W.sub(0), W.sub(1))
    spaces = [fem.functionspace(domain.mesh, element) for element in (velocity, pressure)]
    states = [field(space) for space in spaces]
    if layout == "parts":
        return states, states, ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces)), spaces
    return states, states, [ufl.TestFunction(space) for space in spaces], spaces


SCHUR = {
    "ksp_type": "fgmres",
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_precondition": "selfp",
    "fieldsplit_0_ksp_type": "preonly",
    "fieldsplit_0_pc_type": "lu",
    "fieldsplit_1_pc_type": "jacobi",
}


@pytest.mark.parametrize("options", [None, SCHUR], ids=["default", "schur"])
@pytest.mark.parametrize("layout", ["mixed", "parts", "list"])
def test_navier_stokes_with_a_pressure_null_space(layout, options):
    domain = square(3)
    state, (u, p), (v, r), (V, Q) = stokes_spaces(domain, layout)
    x = ufl.SpatialCoordinate(domain.mesh)
    flow = ufl.as_vector([x[1] * (1 - x[1]), 0])
    momentum = ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(ufl.grad(u) * u, v) - p * ufl.div(v)
    forms = [momentum * ufl.dx, -ufl.div(u) * r * ufl.dx]
    F = forms if layout == "list" else sum(forms)
    fo.PDE(F, state, [fo.Dirichlet(V, flow)], nullspace=Q, petsc_options=options).solve()
    assert error(u, flow) < 1e-9
    assert error(p, 1 - 2 * x[0]) < 1e-8  # with zero mean


def test_a_real_multiplier_as_a_second_state():
    p = scalar_problem(degree=2)
    R = fem.functionspace(p.mesh, basix.ufl.real_element("triangle"))
    multiplier, r = field(R), ufl.TestFunction(R)
    F = p.laplace + multiplier * p.v * ufl.dx - 2 * p.v * p.domain.ds("right")
    fo.PDE([F, (p.u - 1) * r * ufl.dx], [p.u, multiplier]).solve()
    assert distance(multiplier.x.array, 2.0) < 1e-11
    assert error(p.u, p.x[0] ** 2 + 2 / 3) < 1e-11


@pytest.mark.parametrize("declared", ["space", "number", "function", "petsc"])
def test_pure_neumann_has_zero_mean(declared):
    p = scalar_problem(degree=2, grading=2)
    nullspace = {
        "space": p.V,
        "number": 1.0,
        "function": field(p.V, 3.0),
        "petsc": PETSc.NullSpace().create(constant=True, comm=WORLD),
    }[declared]
    F = p.laplace + 2 * p.v * ufl.dx - 2 * p.v * p.domain.ds("right")
    fo.PDE(F, p.u, nullspace=nullspace).solve()
    assert error(p.u, p.x[0] ** 2 - 1 / 3) < 1e-11


def test_rigid_motions_as_a_null_space():
    domain = square()
    V = lagrange(domain.mesh, shape=(2,))
    u, v, x = field(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain.mesh)
    pull = ufl.dot(ufl.FacetNormal(domain.mesh), v) * ufl.ds
    F = ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) * ufl.dx - pull
    fo.PDE(F, u, nullspace=[V, ufl.perp(x)]).solve()
    assert error(u, x - ufl.as_vector([0.5, 0.5])) < 1e-12


def test_an_unbalanced_load_warns():
    p = scalar_problem()
    with pytest.warns(UserWarning, match="not compatible"):
        fo.PDE(p.laplace - p.x[0] * p.v * ufl.dx, p.u, nullspace=p.V).solve()


def test_a_linear_operator_is_factorised_again_only_when_it_changes():
    p = scalar_problem(degree=2)
    conductivity, load = fem.Constant(p.mesh, 1.0), fem.Constant(p.mesh, 2.0)
    ends = fo.Dirichlet(p.V, 0.0, on=p.domain.boundary("left", "right"))
    pde = fo.PDE(conductivity * p.laplace - load * p.v * ufl.dx, p.u, [ends])
    for k, f, factorizations in [(1, 2, 1), (1, 6, 1), (3, 6, 2), (3, 1, 2)]:
        conductivity.value, load.value = k, f
        assert pde.solve().iterations == 1
        assert error(p.u, f / (2 * k) * p.x[0] * (1 - p.x[0])) < 1e-13
        assert pde.counts["factorizations"] == factorizations


def test_an_indefinite_symmetric_matrix_is_solved_accurately():
    p = scalar_problem(16)
    exact = 1 + p.x[0]
    F = p.laplace - 1000 * (p.u - exact) * p.v * ufl.dx
    fo.PDE(F, p.u, [fo.Dirichlet(p.V, exact)]).solve()
    assert error(p.u, exact) < 1e-9


def test_multigrid_gets_the_rigid_motions():
    V = lagrange(mesh.create_unit_cube(WORLD, 8, 8, 8), shape=(3,))
    u, v, x = field(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    F = ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) * ufl.dx
    twist = ufl.cross(ufl.as_vector([1, 2, 3]), x)
    held = fo.Dirichlet(V, twist, on=lambda x: np.isclose(x[0], 0))
    pde = fo.PDE(F, u, [held], petsc_options={"ksp_type": "cg", "pc_type": "gamg"})
    pde.solve()
    assert error(u, twist) < 1e-8
    assert 1 < pde.counts["linear_iterations"] < 35


def test_a_preconditioner_alone_gets_a_krylov_method():
    pde, u, exact = semilinear(MESHES["triangle"](), petsc_options={"pc_type": "jacobi"})
    pde.solve()
    assert error(u, exact) < 1e-10
    assert pde.counts["linear_iterations"] > 3 * pde.counts["linear_solves"]


def test_views_of_the_state_count_as_the_state():
    W = lagrange(square().mesh, shape=(2,))
    w, (a, b) = field(W), ufl.TestFunctions(W)
    first, second = w.split()
    fo.PDE(((first + first**3 - 10) * a + (second - 2 * first) * b) * ufl.dx, w).solve()
    assert distance(w.x.array.reshape(-1, 2), [2.0, 4.0]) < 1e-12


def test_measures_with_different_tags_in_one_form():
    p = scalar_problem()
    every = mesh.meshtags(p.mesh, 2, p.domain.cell_tags.indices, 1)
    whole = ufl.Measure("dx", domain=p.mesh, subdomain_data=every)(1)
    assert fo.evaluate(
        p.x[0] * whole + 4 * p.domain.dx("west") + 1 * p.domain.dx()
    ) == pytest.approx(3.5)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_quadrature_is_that_of_dolfinx(cell):
    p = scalar_problem(2, cell=cell)
    p.mesh.geometry.x[:, 0] *= 1 + p.mesh.geometry.x[:, 1]
    p.q.interpolate(lambda x: 3 * x[0] + x[1])
    form = ufl.exp(p.q) * ufl.dx + p.q**5 * ufl.dx + ufl.sin(p.q) * ufl.ds
    assert fo.evaluate(form) == pytest.approx(integral(form), rel=1e-14)


def test_a_one_point_rule_does_not_leak_into_another():
    p = scalar_problem(2, degree=2)
    p.u.interpolate(lambda x: x[0] ** 2 + x[1])
    terms = [p.u**2 * ufl.dx(degree=2), p.u**2 * p.x[0] * ufl.dx(degree=1)]
    assert fo.evaluate(sum(terms)) == pytest.approx(sum(map(integral, terms)), rel=1e-14)


def test_load_stepping_reaches_what_newton_alone_cannot():
    p = scalar_problem(2)
    load = fem.Constant(p.mesh, 1.5)
    F = p.laplace + (ufl.atan(p.u) - load) * p.v * ufl.dx
    hasty = {"snes_max_it": 5}
    with pytest.raises(fo.ConvergenceError, match="loads"):
        fo.PDE(F, p.u, petsc_options=hasty).solve()
    pde = fo.PDE(F, p.u, petsc_options=hasty, loads=[load])
    pde.solve()
    assert distance(p.u.x.array, np.tan(1.5)) < 1e-9

    load.value = 2.0  # Beyond π/2 there is no solution.
    with pytest.raises(fo.ConvergenceError, match="Load stepping got no further"):
        pde.solve()
    assert load.value == 2.0
    assert distance(p.u.x.array, np.tan(1.5)) < 1e-9


def test_a_lagged_jacobian_saves_factorisations_and_falls_back_where_it_fails():
    counts = []
    for load in (1.0, 1e4):
        p = scalar_problem()
        options = {"snes_lag_jacobian": 100, "snes_rtol": 1e-10, "snes_max_it": 20}
        pde = fo.PDE((p.u**3 + p.u - load / 10) * p.v * ufl.dx, p.u, petsc_options=options)
        pde.solve()
        assert distance(p.u.x.array**3 + p.u.x.array, load / 10) < 1e-8 * load
        counts.append(pde.counts["factorizations"])
    assert counts[0] == 1 < counts[1]
