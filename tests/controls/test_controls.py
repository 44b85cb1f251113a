"""Every kind of control: on boundaries, on subdomains, in conditions and on other meshes."""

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


@pytest.mark.three_ranks
def test_a_condition_that_is_overridden_has_no_derivative():
    p = scalar_problem()
    c0, c1 = fem.Constant(p.mesh, 1.0), fem.Constant(p.mesh, 1.0)
    pde = fo.PDE(p.laplace, p.u, [fo.Dirichlet(p.V, c0), fo.Dirichlet(p.V, c1)])
    reduced = fo.ReducedFunctional(p.u**2 * ufl.dx, pde, [c0, c1])
    c1.value = 3.0
    assert list(reduced.gradient().values()) == pytest.approx([0, 6], abs=1e-12)


def test_conditions_that_share_a_corner():
    p = scalar_problem()
    c0, c1 = fem.Constant(p.mesh, 1.0), fem.Constant(p.mesh, 2.0)
    sides = [(c0, "left"), (c1, "bottom")]
    pde = fo.PDE(p.laplace, p.u, [fo.Dirichlet(p.V, c, on=p.domain.boundary(s)) for c, s in sides])
    corner = fo.ReducedFunctional(fo.point_value(p.u, (0, 0)), pde, [c0, c1])
    assert list(corner.gradient().values()) == pytest.approx([0, 1], abs=1e-12)
    check_derivatives(fo.ReducedFunctional(p.u**2 * ufl.dx, pde, [c0, c1]))


@pytest.mark.parametrize("home", ["volume", "cellwise", "facets", "facetwise", "other mesh"])
def test_nonlinear_dirichlet_data(home):
    def build(comm):
        p = scalar_problem(degree=2, comm=comm)
        top = p.domain.submesh("top")
        q = field(
            {
                "volume": lambda: lagrange(p.mesh),
                "cellwise": lambda: fem.functionspace(p.mesh, ("DG", 0)),
                "facets": lambda: lagrange(top, 2),
                "facetwise": lambda: fem.functionspace(top, ("DG", 0)),
                "other mesh": lambda: lagrange(square(3, "quadrilateral", comm).mesh),
            }[home]()
        )
        c = fem.Constant(p.mesh, [1.0, 0.5])
        value = c[0] * ufl.exp(c[1] * q) + ufl.sin(q + p.x[0])
        bcs = [fo.Dirichlet(p.V, c[1] ** 3), fo.Dirichlet(p.V, value, on=p.domain.boundary("top"))]
        pde = fo.PDE(p.laplace + c[0] * p.u**3 * p.v * ufl.dx, p.u, bcs)
        return fo.ReducedFunctional(p.u**2 * ufl.dx, pde, [q, c])

    check_on_any_ranks(build)


def test_a_control_as_the_value_of_a_plain_dirichletbc():
    p = scalar_problem()
    c = fem.Constant(p.mesh, 1.0)
    top, left = (
        fem.locate_dofs_topological(p.V, 1, p.domain.boundary(side).facets)
        for side in ("top", "left")
    )
    bcs = [fem.dirichletbc(p.q, top), fem.dirichletbc(c, left, p.V)]
    pde = fo.PDE(p.laplace + p.u**3 * p.v * ufl.dx, p.u, bcs)
    check_derivatives(fo.ReducedFunctional(p.u**2 * ufl.dx, pde, [p.q, c]))


def test_a_control_in_the_normal_flux_of_an_hdiv_state():
    domain = square(2)
    V = fem.functionspace(domain.mesh, ("RT", 2))
    u, v, q = field(V), ufl.TestFunction(V), field(lagrange(domain.mesh), 1.0)
    inflow = fo.Dirichlet(V, q**2 * ufl.FacetNormal(domain.mesh))
    pde = fo.PDE((ufl.div(u) * ufl.div(v) + ufl.dot(u, v)) * ufl.dx, u, [inflow])
    assert fo.ReducedFunctional(ufl.div(u) * ufl.dx, pde, q).value() == pytest.approx(4)
    check_derivatives(fo.ReducedFunctional(u**2 * ufl.dx, pde, q))


def neumann(home, n=4, comm=WORLD):
    p = scalar_problem(n, comm=comm)
    q = field(lagrange(p.domain.submesh("right"))) if home == "facets" else p.q
    ds = p.domain.ds("right")
    F = p.laplace + p.u**3 * p.v * ufl.dx - q * p.v * ds
    pde = fo.PDE(F, p.u, [fo.Dirichlet(p.V, 0.0, on=p.domain.boundary("left"))])
    cost = (p.u - p.x[1]) ** 2 * ufl.dx + 0.01 * q**2 * ds
    inner = ufl.TrialFunction(p.V) * p.v * ds if home == "boundary norm" else "L2"
    return fo.ReducedFunctional(cost, pde, fo.Control(q, inner=inner)), q, ds


def test_neumann_control_has_one_optimum_wherever_it_lives():
    optima = []
    for home in ("volume", "boundary norm", "facets"):
        reduced, q, ds = neumann(home)
        check_derivatives(reduced)
        result = minimize(reduced, rtol=1e-9)
        assert result.converged
        assert result.iterations <= 8
        optima.append([result.value, fo.evaluate(q * ds), fo.evaluate(q**2 * ds)])
    assert optima[1] == pytest.approx(optima[0], rel=1e-7)
    assert optima[2] == pytest.approx(optima[0], rel=1e-7)


def test_robin_coefficient_with_a_surface_gradient_in_the_cost():
    def build(comm):
        p = scalar_problem(comm=comm, grading=1.5)
        wall = p.domain.submesh("right", "top")
        q, weight = field(lagrange(wall)), fem.Constant(p.mesh, 0.1)
        F = (
            p.laplace
            - p.v * ufl.dx
            + ufl.exp(q) * (p.u - weight) * p.v * p.domain.ds("right", "top")
        )
        cost = p.u**2 * ufl.dx + weight**2 * ufl.grad(q) ** 2 * ufl.dx(domain=wall)
        return fo.ReducedFunctional(cost, fo.PDE(F, p.u), [fo.Control(q, inner="H1"), weight])

    check_on_any_ranks(build)


@pytest.mark.three_ranks
@pytest.mark.parametrize("measure", ["restricted", "whole", "own"])
def test_a_control_on_a_subdomain_is_zero_outside(measure):
    def build(comm):
        p = scalar_problem(comm=comm)
        west = p.domain.submesh("west")
        q = field(lagrange(west), 1.0)
        dx = {"restricted": p.domain.dx("west"), "whole": p.domain.dx(), "own": ufl.dx(west)}[
            measure
        ]
        assert fo.evaluate(q * p.x[0] * dx) == pytest.approx(1 / 8)
        pde = fo.PDE(p.laplace - 10 * q * (1 + q * p.u) * p.v * dx, p.u, p.clamped)
        return fo.ReducedFunctional(p.u**2 * ufl.dx + q**4 * dx, pde, q)

    check_on_any_ranks(build)


def test_submeshes_made_by_the_user_need_their_entity_maps():
    p = scalar_problem()
    side, entity_map, *_ = mesh.create_submesh(p.mesh, 1, p.domain.boundary("right").facets)
    q = field(lagrange(side))
    F = p.laplace + p.u * p.v * ufl.dx - q**2 * p.v * p.domain.ds()
    with pytest.raises(fo.ProblemError, match="entity_maps"):
        fo.PDE(F, p.u)
    check_derivatives(
        fo.ReducedFunctional(p.u * ufl.dx, fo.PDE(F, p.u, entity_maps=[entity_map]), q)
    )
    assert fo.evaluate(q**2 * p.domain.ds(), entity_maps=[entity_map]) == pytest.approx(
        integral(p.u * ufl.dx)
    )


@pytest.mark.three_ranks
def test_two_fields_coupled_across_an_interface_with_a_control_on_it():
    def build(comm):
        domain = square(comm=comm)
        spaces = [lagrange(domain.submesh(half)) for half in ("west", "east")]
        (a, b), (va, vb) = map(field, spaces), map(ufl.TestFunction, spaces)
        q = field(lagrange(domain.submesh("middle")))
        flux = ufl.exp(q("+")) * (a("+") - b("-"))
        F = ufl.inner(ufl.grad(a), ufl.grad(va)) * domain.dx("west")
        F += ufl.inner(ufl.grad(b), ufl.grad(vb)) * domain.dx("east")
        F += flux * (va("+") - vb("-")) * domain.dS("middle")
        bcs = [
            fo.Dirichlet(spaces[0], 1.0, on=lambda x: np.isclose(x[0], 0)),
            fo.Dirichlet(spaces[1], 0.0, on=lambda x: np.isclose(x[0], 1)),
        ]
        reduced = fo.ReducedFunctional(flux * domain.dS("middle"), fo.PDE(F, [a, b], bcs), q)
        assert reduced.value() == pytest.approx(1 / 2)  # three resistances in series: ½ + 1 + ½
        return reduced

    check_on_any_ranks(build)


def test_what_dolfinx_gets_silently_wrong_is_refused():
    p = scalar_problem()
    wall = p.domain.submesh("right")
    q = field(lagrange(wall))
    for form, message in [
        (ufl.grad(q) ** 2 * p.domain.ds("right"), "wrong values for the gradient"),
        (q * p.u * ufl.dx(domain=wall), "only functions of that submesh"),
        (q * p.domain.dx(), "no values inside cells"),
        (ufl.CellDiameter(wall) * p.domain.ds("right"), "CellDiameter of another mesh"),
    ]:
        with pytest.raises(fo.ProblemError, match=message):
            fo.evaluate(form)


def refined_where(grid, marker):
    grid.topology.create_entities(1)
    return mesh.refine(grid, mesh.locate_entities(grid, 1, marker))[0]


def wiggle(x):
    return np.sin(7 * x[0] + 3 * x[1] ** 2)


def test_a_constant_of_the_parent_under_a_facet_measure():
    domain = square()
    c = fem.Constant(domain.mesh, 2.0)
    functional = fo.Functional(c * ufl.dx(domain=domain.submesh("left", "top")))
    assert fo.evaluate(functional) == pytest.approx(4)
    c.value = 3.0
    assert fo.evaluate(functional) == pytest.approx(6)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("n", [2, 8], ids=["coarser", "finer"])
def test_coupling_is_exact_on_nested_meshes(n, cell):
    domain, other, finest = square(4, cell), square(n, cell), square(8, cell)
    functions = [field(lagrange(each.mesh), wiggle) for each in (domain, other)]
    copies = [field(lagrange(finest.mesh)) for _ in functions]
    cells = finest.cell_tags.indices
    for copy, function in zip(copies, functions, strict=True):
        data = fem.create_interpolation_data(
            copy.function_space, function.function_space, cells, 1e-8
        )
        copy.interpolate_nonmatching(function, cells, data)

    def form(on, u, q):
        flux = ufl.dot(ufl.grad(q), ufl.FacetNormal(on.mesh))
        inside = (u * q**2 + ufl.dot(ufl.grad(u), ufl.grad(q))) * on.dx("west")
        return inside + u * (q + flux) * on.ds("top", "left") + u * q * on.dx()

    assert fo.evaluate(form(domain, *functions)) == pytest.approx(
        integral(form(finest, *copies)), rel=1e-12
    )


def test_coupling_is_exact_when_each_mesh_is_finer_somewhere():
    coarse = square(8).mesh
    left = refined_where(coarse, lambda x: x[0] < 0.26)
    right = refined_where(coarse, lambda x: x[0] > 0.74)
    u, q = field(lagrange(left), wiggle), field(fem.functionspace(right, ("DG", 0)), wiggle)
    both = refined_where(coarse, lambda x: np.abs(x[0] - 0.5) > 0.24)
    copies = field(lagrange(both)), field(fem.functionspace(both, ("DG", 0)))
    cells = np.arange(len(copies[1].x.array), dtype=np.int32)
    for copy, function in zip(copies, (u, q), strict=True):
        data = fem.create_interpolation_data(
            copy.function_space, function.function_space, cells, 1e-8
        )
        copy.interpolate_nonmatching(function, cells, data)
    expected = integral(copies[0] ** 2 * copies[1] * ufl.dx)
    for home in (left, right):
        assert fo.evaluate(u**2 * q * ufl.dx(domain=home)) == pytest.approx(expected, rel=1e-12)


@pytest.mark.three_ranks
@pytest.mark.parametrize("n", [2, 3, 8], ids=["coarser", "unrelated", "finer"])
def test_a_coefficient_on_another_mesh(n):
    def build(comm):
        p = scalar_problem(comm=comm)
        q = field(lagrange(square(n, comm=comm).mesh))
        dx = p.domain.dx()
        F = (
            ufl.exp(q) * ufl.inner(ufl.grad(p.u), ufl.grad(p.v)) + (p.u**3 - 20 * q - 9) * p.v
        ) * dx
        return fo.ReducedFunctional(
            (p.u - q) ** 2 * dx + q**2 * ufl.dx, fo.PDE(F, p.u, p.clamped), q
        )

    check_on_any_ranks(build)


def test_another_mesh_must_cover_the_integral_and_may_move():
    domain, other = square(), square(2).mesh
    other.geometry.x[:, 0] /= 2
    q = field(lagrange(other), lambda x: x[0])
    with pytest.raises(fo.ProblemError, match="does not cover"):
        fo.evaluate(q * domain.dx())
    functional = fo.Functional(q * domain.dx("west"))
    assert fo.evaluate(functional) == pytest.approx(1 / 8)
    other.geometry.x[:, 0] *= 2
    assert fo.evaluate(functional) == pytest.approx(1 / 16)


@pytest.mark.parametrize("inner", ["L2", "H1", "own"])
def test_the_gradient_represents_the_derivative_in_the_inner_product(inner):
    p = scalar_problem(degree=2, grading=2)

    def product(a, b):
        weights = {"L2": (1, 0), "H1": (1, 1), "own": (2 + p.x[0], 0.1)}[inner]
        return (weights[0] * a * b + weights[1] * ufl.dot(ufl.grad(a), ufl.grad(b))) * ufl.dx

    given = product(ufl.TrialFunction(p.V), p.v) if inner == "own" else inner
    pde = fo.PDE((p.u - p.q) * p.v * ufl.dx, p.u)
    reduced = fo.ReducedFunctional(p.u**3 * ufl.dx, pde, fo.Control(p.q, inner=given))
    p.q.interpolate(wiggle)
    a, b = field(p.V, lambda x: x[0] * x[1]), field(p.V, lambda x: 1 - x[1] ** 2)
    gradient, action = reduced.gradient()[p.q], reduced.hessian({p.q: b})[p.q]
    assert integral(product(gradient, a)) == pytest.approx(integral(3 * p.q**2 * a * ufl.dx))
    assert integral(product(action, a)) == pytest.approx(integral(6 * p.q * a * b * ufl.dx))
    assert distance(reduced.hessian({})[p.q].x.array) == 0


def test_a_faulty_inner_product_is_refused():
    p = scalar_problem()
    pde, trial = fo.PDE((p.u - p.q) * p.v * ufl.dx, p.u), ufl.TrialFunction(p.V)
    for inner, message in [
        (-trial * p.v * ufl.dx, "not positive"),
        ((trial + trial.dx(0) / 100) * p.v * ufl.dx, "not symmetric"),
        (ufl.dot(ufl.grad(trial), ufl.grad(p.v)) * ufl.dx, "not positive definite"),
        (trial * p.v * ufl.ds, "does not see"),
    ]:
        with pytest.raises(fo.ProblemError, match=message):
            fo.ReducedFunctional(p.u * ufl.dx, pde, fo.Control(p.q, inner=inner)).gradient()
