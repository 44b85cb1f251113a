"""Slip walls: rigid rotations, corners, Stokes flows, and meeting other conditions."""

import itertools

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import (
    JIT,
    WORLD,
    as_if_large,
    check_on_any_ranks,
    distance,
    field,
    integral,
    lagrange,
    square,
)
from dolfinx import fem, mesh
from ufl import div, dot, grad, inner, sym

import fe_opt as fo
from fe_opt.meshes.box import unit_box

dx, ds = ufl.dx(degree=4), ufl.ds(degree=4)


def ball(dim, n, order=1, cell=None, *, radius=1.0, round_axes=None, comm=WORLD, jitter=0.15):
    """A ball, or with two round axes a cylinder, in irregular cells: n along a radius."""
    cell, axes = cell or ("triangle", "tetrahedron")[dim - 2], slice(round_axes)
    create = (mesh.create_unit_square, mesh.create_unit_cube)[dim - 2]
    box = create(MPI.COMM_SELF, *[n] * dim, mesh.CellType[cell])
    element = basix.ufl.element("P", cell, order, shape=(dim,))
    hats = basix.ufl.element("P", cell, 1).tabulate(0, element.basix_element.points)[0]
    # Mirror images of one box, so that all diagonals run outwards.
    corners = box.geometry.x[box.geometry.dofmaps[0], :dim]
    corners = np.concatenate([corners * s for s in itertools.product((1, -1), repeat=dim)])
    is_outer = np.abs(hats @ corners)[..., axes].max(axis=2) > 1 - 1e-9
    keys = np.rint(hats @ corners * n * order).astype(int).reshape(-1, dim)
    _, first, cells = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    seeds = (
        np.rint(corners * n)[..., axes]
        @ np.array([[91, 57, 23], [37, 71, 83], [13, 29, 47]])[:dim, :dim][axes]
    )
    corners += jitter / n * np.sin(seeds**2 + 1) * (np.abs(corners) < 1 - 1e-9)
    across = corners[..., axes]
    lengths = np.linalg.norm(across, axis=2, keepdims=True)
    across *= np.abs(across).max(axis=2, keepdims=True) / (lengths + (lengths == 0))
    x = hats @ corners
    x[is_outer, axes] /= np.linalg.norm(x[is_outer, axes], axis=1, keepdims=True)
    x, cells = radius * x.reshape(-1, dim)[first], cells.reshape(is_outer.shape)
    own = slice(0 if comm.rank else None)
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    return mesh.create_mesh(comm, cells[own], element, x[own], partitioner=partitioner)


def solved(F, u, bcs, **options):
    pde = fo.PDE(F, u, bcs, jit_options=JIT, **options)
    pde.solve()
    return pde


def dragged(V, target, bcs, length=1.0):
    """The PDE −length² div ε(u) + u = target, solved."""
    u, v, area = field(V), ufl.TestFunction(V), fem.Constant(V.mesh, length**2)
    return solved((area * inner(sym(grad(u)), sym(grad(v))) + inner(u - target, v)) * dx, u, bcs)


def pushed(V, bcs, push=(1.0, 2.0, 3.0)):
    """The nodes and their values, under a uniform push."""
    dim = V.mesh.geometry.dim
    target = field(V, np.resize(push[:dim], len(field(V).x.array)))
    u = dragged(V, target, bcs).states[0]
    own = slice(V.dofmap.index_map.size_local)
    parts = V.tabulate_dof_coordinates()[own, :dim], u.x.array.reshape(-1, dim)[own]
    return [np.concatenate(WORLD.allgather(each)) for each in parts]


def at(x, u, *point):
    return u[np.linalg.norm(x - point, axis=1).argmin()]


def flow_space(grid, is_mini=False):
    cell, dim = grid.basix_cell(), grid.geometry.dim
    linear, scalar = (basix.ufl.element("P", cell, degree) for degree in (1, 2))
    if is_mini:
        scalar = basix.ufl.enriched_element([linear, basix.ufl.element("Bubble", cell, dim + 1)])
    velocity = basix.ufl.blocked_element(scalar, (dim,))
    return fem.functionspace(grid, basix.ufl.mixed_element([velocity, linear]))


def stokes(W):
    w = field(W)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    F = (2 * inner(sym(grad(u)), sym(grad(v))) + inner(u, v) - p * div(v) - q * div(u)) * dx
    return F, w, u, p, v


@pytest.mark.parametrize(
    ("dim", "cell", "order", "degree", "radius"),
    [
        (2, "triangle", 1, 1, 1.0),
        (2, "triangle", 1, 2, 1e-9),
        (2, "triangle", 1, 2, 6e6),
        (2, "triangle", 2, 2, 1.0),
        (2, "quadrilateral", 1, 2, 1.0),
        (3, "tetrahedron", 1, 1, 1.0),
        (3, "tetrahedron", 1, 2, 1.0),
        (3, "tetrahedron", 2, 2, 1.0),
        (3, "hexahedron", 1, 1, 1.0),
    ],
)
def test_a_rigid_rotation_is_exact_on_irregular_meshes(dim, cell, order, degree, radius):
    V = lagrange(ball(dim, 3, order, cell, radius=radius), degree, (dim,))
    axis = (0, 0, 2) if dim == 2 else (0.3, -0.5, 1)
    rotation = field(V, lambda x: np.cross(axis, x.T).T[:dim])
    u = dragged(V, rotation, [fo.Slip(V)], radius).states[0]
    assert distance(u.x.array, rotation.x.array) < 1e-11 * radius


def test_the_flow_follows_the_rim_of_a_cylinder():
    V = lagrange(ball(3, 2, round_axes=2, jitter=0.0), 2, (3,))
    rotation = field(V, lambda x: np.cross((0, 0, 1), x.T).T)
    assert distance(dragged(V, rotation, [fo.Slip(V)]).states[0].x.array, rotation.x.array) < 1e-12
    x, u = pushed(V, [fo.Slip(V)])
    on_rim = np.isclose(abs(x[:, 2]), 1) & np.isclose(np.hypot(*x.T[:2]), 1)
    assert abs(u[on_rim, 2]).max() < 1e-14 and abs(np.vecdot(u, x)[on_rim]).max() < 1e-14
    assert abs(u[on_rim]).max() > 0.01


@pytest.mark.three_ranks
@pytest.mark.parametrize(("dim", "cell"), [(2, "simplex"), (3, "simplex"), (3, "cube")])
def test_a_turned_box_is_as_one_with_dirichlet_components(dim, cell):
    domain = unit_box(dim, 2, cell=cell)
    V, push = lagrange(domain.mesh, 1, (dim,)), np.arange(1.0, dim + 1)
    sides = [domain.boundary(2 * i + 1, 2 * i + 2) for i in range(dim)]
    _, expected = pushed(V, [fo.Dirichlet(V.sub(i), 0, on=on) for i, on in enumerate(sides)])
    slip = fo.Slip(V)
    assert pushed(V, [slip])[1] == pytest.approx(expected, abs=1e-14)
    before = dragged(V, field(V), [slip])
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(dim, dim)))[0]
    domain.mesh.geometry.x[:, :dim] = domain.mesh.geometry.x[:, :dim] @ turn
    assert pushed(V, [slip], push @ turn)[1] == pytest.approx(expected @ turn, abs=1e-13)
    with pytest.raises(fo.ProblemError, match="mesh has moved"):
        before.solve()


def test_two_conditions_make_a_shallow_corner():
    grid = square(4).mesh
    x = grid.geometry.x
    x[:, 1] += 0.2 * np.abs(x[:, 0] - 0.5)  # The floor bends by 23°.
    V = lagrange(grid, 2, (2,))

    def floor(start, end):
        return lambda x: np.isclose(x[1], 0.2 * abs(x[0] - 0.5)) & (start <= x[0]) & (x[0] <= end)

    whole, left, right = (fo.Slip(V, on=floor(*ends)) for ends in ((0, 1), (0, 0.5), (0.5, 1)))
    for smooth in ([whole], [whole, whole]):
        along, across = at(*pushed(V, smooth), 0.5, 0)
        assert along > 0.5 and abs(across) < 1e-14
    for kinked in ([left, right], [whole, right]):
        assert at(*pushed(V, kinked), 0.5, 0) == pytest.approx([0, 0], abs=1e-14)


@pytest.mark.parametrize("step", [1, -1])
def test_dirichlet_conditions_win_and_leave_the_other_components(step):
    domain = square(4)
    domain.mesh.geometry.x[:, 1] += domain.mesh.geometry.x[:, 0] / 2
    V = lagrange(domain.mesh, 2, (2,))
    inlet = fo.Dirichlet(V, (3, 4), on=domain.boundary("left"))
    outlet = fo.Dirichlet(V.sub(0), 2, on=domain.boundary("right"))
    x, u = pushed(V, [inlet, outlet, fo.Slip(V, on=domain.boundary("top", "bottom"))][::step])
    assert at(x, u, 0, 0) == pytest.approx([3, 4])
    assert at(x, u, 1, 0.5) == pytest.approx([2, 1])


def wavy_channel(phase):
    domain = square(8)
    x = domain.mesh.geometry.x
    x[:, 1] += 0.05 * np.sin(2 * np.pi * (x[:, 0] + phase)) * (1 - x[:, 1])
    return domain


def test_a_wall_goes_on_across_periodic_sides():
    fluxes = []
    for phase, step in ((0.125, 1), (0.25, -1)):
        domain = wavy_channel(phase)
        W = flow_space(domain.mesh)
        F, w, u, _, v = stokes(W)
        bcs = [fo.Periodic(W, (1, 0)), fo.Slip(W.sub(0), on=domain.boundary("top", "bottom"))]
        pde = solved(F - v[0] * dx, w, bcs[::step], nullspace=W.sub(1))
        fluxes.append(integral(u[0] * dx))
        wall = fo.reaction(pde, W.sub(0), (1, 0), on=domain.boundary("bottom"))
        assert fo.evaluate(wall) == pytest.approx(fluxes[-1] - 1, rel=1e-10)
    assert fluxes[0] == pytest.approx(fluxes[1], rel=1e-11) and 0.3 < fluxes[0] < 1


def test_a_tie_must_not_open_the_wall():
    domain = square(4)
    V = lagrange(domain.mesh, 2, (2,))
    u, v, floor = field(V), ufl.TestFunction(V), domain.boundary("bottom")
    tie = fo.Tie(V, u, on=floor, at=lambda x: (x[0], x[1] + 0.5))
    with pytest.raises(fo.ProblemError, match="cross the wall"):
        fo.PDE(inner(u, v) * dx, u, [fo.Slip(V, on=floor), tie])


def test_a_wall_inside_the_mesh():
    domain = square(4)
    V, middle = lagrange(domain.mesh, 2, (2,)), domain.boundary("middle", "top")
    sides = [
        fo.Dirichlet(V.sub(i), 0, on=domain.boundary(n)) for i, n in enumerate(["middle", "top"])
    ]
    assert pushed(V, [fo.Slip(V, on=middle)])[1] == pytest.approx(pushed(V, sides)[1], abs=1e-13)


@pytest.mark.parametrize(("order", "is_mini", "expected"), [(2, False, 3), (1, True, 2)])
def test_an_enclosed_stokes_flow_converges_at_the_full_order(order, is_mini, expected):
    errors = []
    for n in (8, 16):
        W = flow_space(ball(2, n, order), is_mini)
        F, w, u, _, v = stokes(W)
        x = ufl.SpatialCoordinate(W.mesh)
        exact, normal = (
            ufl.perp(grad((1 - dot(x, x)) * (1 + x[0] * x[1] + x[0]))),
            x / dot(x, x) ** 0.5,
        )
        stress = 2 * sym(grad(exact)) - x[0] * ufl.Identity(2)
        shear = dot(stress * normal, ufl.perp(normal)) * ufl.perp(normal)
        F -= dot(exact - div(stress), v) * dx + dot(shear, v) * ds
        solved(F, w, [fo.Slip(W.sub(0))], nullspace=W.sub(1))
        errors.append(integral((u - exact) ** 2 * dx, jit_options=JIT) ** 0.5)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize(("order", "round_axes"), [(1, 2), (2, 3)])
def test_a_constant_pressure_drives_no_flow(order, round_axes):
    W = flow_space(ball(3, 2, order, round_axes=round_axes))
    w, test = field(W), ufl.TestFunction(W)
    solved((inner(w, test) - 1e5 * div(ufl.split(test)[0])) * dx, w, [fo.Slip(W.sub(0))])
    assert distance(w.x.array) < 1e-6


def test_derivatives_are_exact_on_any_ranks():
    def build(comm):
        W = flow_space(ball(2, 3, comm=comm))
        F, w, u, p, v = stokes(W)
        x, q = ufl.SpatialCoordinate(W.mesh), fem.Constant(W.mesh, [1.0, 2.0])
        F += dot(grad(u) * u - q * (x[0] + x[1] ** 2), v) * dx
        pde = fo.PDE(F, w, [fo.Slip(W.sub(0))], nullspace=W.sub(1), jit_options=JIT)
        return fo.ReducedFunctional((u[0] ** 2 + p * x[0]) * dx, pde, fo.Control(q))

    check_on_any_ranks(build)


def test_the_reaction_of_a_wall_balances_the_load():
    V = lagrange(ball(2, 3), 2, (2,))
    push = field(V, lambda x: np.array([1 + 0 * x[0], x[0]]))
    pde = dragged(V, push, [fo.Slip(V)])
    force = fo.evaluate(fo.reaction(pde, V, (1, 0)))
    assert force == pytest.approx(integral((pde.states[0] - push)[0] * dx), rel=1e-11)


def test_multigrid_agrees_with_factors():
    V = lagrange(ball(2, 8), 2, (2,))
    expected = pushed(V, [fo.Slip(V)])[1]
    with as_if_large():
        assert pushed(V, [fo.Slip(V)])[1] == pytest.approx(expected, abs=1e-7)


def test_a_spinning_disc_slows_down_as_a_rigid_body():
    V = lagrange(ball(2, 3), 1, (2,))
    u, v, start = field(V), ufl.TestFunction(V), field(V, lambda x: np.array([-x[1], x[0]]))
    F = (inner(fo.Dt(u) + u, v) + inner(sym(grad(u)), sym(grad(v)))) * dx
    times = np.linspace(0, 1, 5)
    options = {"times": times, "initial": start, "scheme": "backward-euler", "jit_options": JIT}
    fo.TransientPDE(F, u, [fo.Slip(V)], **options).solve()
    assert distance(u.x.array, start.x.array / 1.25**4) < 1e-12


def test_hdiv_has_no_flux_but_where_a_dirichlet_condition_gives_one():
    domain = square(3)
    V = fem.functionspace(domain.mesh, ("RT", 1))
    u, v, n = field(V), ufl.TestFunction(V), ufl.FacetNormal(domain.mesh)
    inlet = fo.Dirichlet(V, (2, 0), on=domain.boundary("left"))
    solved((inner(u, v) - v[1]) * dx, u, [inlet, fo.Slip(V)])
    assert integral(dot(u, n) ** 2 * ds) == pytest.approx(4, rel=1e-13)


def test_mistakes_are_named():
    grid = square(2).mesh
    V, W = lagrange(grid, 1, (2,)), flow_space(grid)
    for space, on, words in [
        (lagrange(grid), None, "has shape"),
        (lagrange(grid, 1, (3,)), None, "has shape"),
        (W, None, "is mixed"),
        (V, (0.0, 0.0), "needs facets"),
        (V, "left", "needs facets"),
        (V, lambda x: x[0] > 2, "is empty"),
        (fem.functionspace(grid, ("DG", 1, (2,))), None, "weakly"),
        (fem.functionspace(grid, ("CR", 1, (2,))), None, "Lagrange, MINI or H"),
        (fem.functionspace(grid, ("N1curl", 1)), None, "Lagrange, MINI or H"),
    ]:
        with pytest.raises(fo.ProblemError, match=words):
            fo.Slip(space, on=on)
    with pytest.raises(fo.ProblemError, match="without collapsing"):
        fo.PDE(*stokes(W)[:2], [fo.Slip(W.sub(0).collapse()[0])])
