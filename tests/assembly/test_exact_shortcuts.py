"""Forms on which taking terms apart, or fewer quadrature points, would change the answer."""

import basix
import numpy as np
import pytest
import ufl
from cases import JIT, WORLD, check_derivatives, distance, field, integral, lagrange, square
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import fe_opt as fo
from fe_opt import shortcuts
from fe_opt.assembly.assembled import AssembledScalar, AssembledVector, prepare
from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.variables import as_variable

FAR = 3e6


def prepared(form, *varying):
    cache = DependencyCache(WORLD, jit_options=JIT)
    cache.expect_changes(map(as_variable, varying))
    return cache, prepare(cache, form)


def number(form, *varying):
    """As in a time loop."""
    result = AssembledScalar(*prepared(form, *varying))
    result.compile()
    return result.value()


def far_line():
    line = mesh.create_interval(WORLD, 4, [FAR, FAR + 1])
    return line, ufl.SpatialCoordinate(line), fem.Constant(line, FAR + 0.5)


def test_products_of_differences_keep_their_digits():
    _, x, c = far_line()
    offset = x - ufl.as_vector([c])
    for product in ((x[0] - c) ** 2, (x[0] - c) * (x[0] - c), inner(offset, offset)):
        assert number(product * dx, c) == pytest.approx(1 / 12, rel=1e-8)


def test_an_affine_vector_keeps_its_digits():
    line, x, c = far_line()
    V = lagrange(line)
    u, d = field(V, lambda x: 1e7 + (x[0] - FAR)), field(V, 1e7)
    vector = AssembledVector(*prepared((x[0] - c) * (u - d) * ufl.TestFunction(V) * dx, c, u))
    assert WORLD.allreduce(vector.array().sum()) == pytest.approx(1 / 12, rel=1e-7)


def test_a_misfit_of_two_states_keeps_its_digits_although_its_mean_is_zero():
    V = lagrange(mesh.create_unit_interval(WORLD, 4))
    a, b = field(V, lambda x: 1e7 + x[0] - 0.5), field(V, 1e7)
    assert number((a - b) ** 2 * dx, a, b) == pytest.approx(1 / 12, rel=1e-7)


def test_the_jump_of_a_continuous_function_adds_nothing_to_a_cost():
    grid = square(2, grading=1.3).mesh
    u = field(lagrange(grid, 2), 1e6)
    assert number(ufl.jump(u) ** 2 * ufl.dS + 1e-12 * u**2 * dx, u) == pytest.approx(1, rel=1e-12)


def test_a_matrix_is_taken_whole_only_while_its_parts_cancel():
    """(1 + x − c)·u = 1 + x − c, with c far from the mesh and then near it."""
    line, x, c = far_line()
    V = lagrange(line)
    u, load = field(V), fem.Constant(line, 0.0)
    F = ((x[0] - c) * u - (x[0] - FAR + load)) * ufl.TestFunction(V) * dx
    reduced = fo.ReducedFunctional(u * dx, fo.PDE(F, u, jit_options=JIT), c)
    for c.value in (0.0, 1.0, FAR - 1, 2.0):
        load.value = FAR - c.value
        assert reduced.value() == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_matrix_and_its_load_share_their_round_off(cell):
    grid = square(2, cell).mesh
    grid.geometry.x[:, :2] = FAR + grid.geometry.x[:, :2] / 3
    V, x = lagrange(grid), ufl.SpatialCoordinate(grid)
    u, level = field(V), fem.Constant(grid, 1e7)
    weight = 1 if cell == "quadrilateral" else x[0] - (FAR - 1)
    u.x.array[:] = 1e7
    vector = AssembledVector(
        *prepared(weight * (u - level) * ufl.TestFunction(V) * dx(degree=6), u)
    )
    assert distance(vector.array()) < 1e-8


def test_high_powers_are_integrated_exactly():
    u = field(lagrange(mesh.create_unit_interval(WORLD, 2)), lambda x: 2 * x[0] - 1)
    assert number(u**6.0 * dx(degree=6)) == pytest.approx(1 / 7, rel=1e-13)
    assert number(u**14 * dx) == pytest.approx(1 / 15, rel=1e-13)


def test_the_inverse_jacobian_is_no_polynomial():
    grid = square(2, "quadrilateral").mesh
    grid.geometry.x[:, 0] *= 1 + 5 * grid.geometry.x[:, 1]
    form = ufl.JacobianInverse(grid)[0, 0] ** 2 * dx(degree=14)
    assert number(form) == pytest.approx(integral(form, jit_options=JIT), rel=1e-13)


def test_derivatives_keep_the_points_of_a_form_with_a_macro_element():
    grid = square(1).mesh
    V = fem.functionspace(grid, ("iso", 1))
    u, c, v = field(V), fem.Constant(grid, 1.0), ufl.TestFunction(V)
    F = (inner(grad(u), grad(v)) / 50 + (c * u - ufl.SpatialCoordinate(grid)[0] ** 3) * v) * dx
    J = u**2 * dx(degree=6) + u**2 * ufl.ds
    reduced = fo.ReducedFunctional(J, fo.PDE(F, u, jit_options=JIT), c)
    check_derivatives(reduced)
    assert reduced.value() == pytest.approx(integral(J, jit_options=JIT), rel=1e-13)


def test_a_macro_element_of_another_mesh_keeps_its_kinks():
    one, other = (mesh.create_unit_interval(WORLD, 2) for _ in range(2))
    zigzag = field(fem.functionspace(one, ("iso", 1)), lambda x: np.abs(np.sin(2 * np.pi * x[0])))
    at_kinks = {"quadrature_points": np.array([[0.5]]), "quadrature_weights": np.ones(1)}
    measure = dx(domain=other, metadata=at_kinks | {"quadrature_rule": "custom"})
    assert number(zigzag * measure) == pytest.approx(1)


def test_the_gradient_of_a_macro_element_on_quadrilaterals_is_refused():
    u = field(fem.functionspace(square(1, "quadrilateral").mesh, ("iso", 1)))
    with pytest.raises(fo.ProblemError, match="wrong gradients for macro elements"):
        fo.evaluate(u.dx(0) * dx)


def test_given_points_on_facets_do_not_disturb_another_rule():
    x = ufl.SpatialCoordinate(square(2).mesh)
    points, weights = basix.make_quadrature(basix.CellType.interval, 4)
    rule = {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}
    assert number(x[0] * ufl.ds(metadata=rule) + 3 * x[1] * ufl.ds(degree=3)) == pytest.approx(8)


def test_the_switch_turns_reuse_off():
    V = lagrange(mesh.create_unit_interval(WORLD, 4))
    u = field(V)

    def factorisations():
        F = (fo.Dt(u) + u) * ufl.TestFunction(V) * dx
        pde = fo.TransientPDE(F, u, times=np.linspace(0, 1, 6), initial=1.0, jit_options=JIT)
        pde.solve()
        assert distance(u.x.array, 1.2**-5) < 1e-14
        return pde.counts["factorizations"]

    with shortcuts.turned_off():
        assert factorisations() >= 5
    assert factorisations() == 1
