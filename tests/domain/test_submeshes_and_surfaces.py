"""Geometry on which DOLFINx alone gives wrong numbers."""

import meshio
import numpy as np
import pytest
import ufl
from cases import JIT, WORLD, field, integral, lagrange, square
from dolfinx import fem

import fe_opt as fo
from fe_opt.domain.orientation import is_wound_alike


def test_a_function_is_zero_on_the_far_side_of_its_submesh():
    """−u″ = 0 on the west half, with u(0) = 1 and u′ = −u at the middle."""
    domain = square(4)
    V = lagrange(domain.submesh("west"))
    u, v, c = field(V), ufl.TestFunction(V), fem.Constant(domain.mesh, 1.0)
    F = ufl.inner(ufl.grad(u), ufl.grad(v)) * domain.dx("west")
    F += c * ufl.jump(u) * ufl.jump(v) * domain.dS("middle")
    pde = fo.PDE(F, u, [fo.Dirichlet(V, 1.0, on=domain.boundary("left"))], jit_options=JIT)
    reduced = fo.ReducedFunctional(2 * ufl.avg(u) * domain.dS("middle"), pde, c)
    assert [reduced.value(), reduced.derivative({c: 1.0})] == pytest.approx([2 / 3, -2 / 9])


def test_a_submesh_follows_its_parent_until_it_is_moved_itself():
    domain = square(2)
    west = domain.submesh("west")
    one = field(lagrange(west), 1.0)
    own, parents = (fo.Functional(one * dx) for dx in (ufl.dx(west), domain.dx("west")))
    domain.mesh.geometry.x[:] *= 2
    assert [fo.evaluate(own), fo.evaluate(parents)] == pytest.approx([2, 2])
    west.geometry.x[:] *= 1e-15
    assert fo.evaluate(own) == pytest.approx(2e-30, rel=1e-12, abs=0)
    with pytest.raises(fo.ProblemError, match="moved away from its parent"):
        fo.evaluate(parents)
    west.geometry.x[:] *= 1e15
    assert fo.evaluate(parents) == pytest.approx(2)


def band(kind, twists=0):
    """A ring of quadrilaterals or triangles, of which every third is wound the other way."""
    angle = np.repeat(np.arange(8) * np.pi / 4, 2)
    side = np.tile([-0.2, 0.2], 8)
    radius = 1 + side * np.sin(twists * angle / 2)
    height = side * np.cos(twists * angle / 2)
    points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])
    cells = (2 * np.arange(8)[:, None] + [0, 2, 3, 1]) % 16
    if twists:
        cells[-1, 1:3] = 1, 0
    if kind == "triangle":
        cells = np.vstack([cells[:, :3], cells[:, [0, 2, 3]]])
    cells[::3] = cells[::3, ::-1]
    return points, cells


def read_band(folder, kind, twists=0, orient=True):
    points, cells = band(kind, twists)
    rim = (2 * np.arange(7)[:, None] + [1, 3]) % 16
    tags = {"tags": [np.ones(len(cells), int), np.full(len(rim), 5)]}
    if WORLD.rank == 0:
        blocks = [(kind, cells), ("line", rim)]
        meshio.write_points_cells(folder / "band.vtu", points, blocks, cell_data=tags)
    return fo.read_mesh(folder / "band.vtu", orient=orient)


@pytest.mark.parametrize(("kind", "family"), [("triangle", "RT"), ("quad", "RTCF")])
def test_a_surface_is_wound_alike_on_request(shared_path, kind, family):
    domain = read_band(shared_path, kind)
    assert is_wound_alike(fo.to_simplices(fo.refine(domain)).mesh)
    height = ufl.SpatialCoordinate(domain.mesh)[2]
    assert integral(height * domain.ds(5), jit_options=JIT) == pytest.approx(
        2.8 * np.sin(np.pi / 8)
    )
    # A uniform flux along the axis lies in the space only if the cells agree on its sign.
    V = fem.functionspace(domain.mesh, (family, 1))
    flux, axis = field(V), ufl.as_vector([0, 0, 1])
    fo.PDE(ufl.dot(flux - axis, ufl.TestFunction(V)) * ufl.dx, flux, jit_options=JIT).solve()
    assert fo.evaluate(fo.point_value(flux[2], (0.5 + 0.5**1.5, 0.5**1.5, 0.1))) == pytest.approx(1)


def test_a_flux_is_refused_where_cells_wind_both_ways(shared_path):
    as_given = read_band(shared_path, "triangle", orient=False).mesh
    for grid in (as_given, read_band(shared_path, "triangle", twists=1).mesh):
        flux = field(fem.functionspace(grid, ("RT", 1)))
        with pytest.raises(fo.ProblemError, match=r"wind the same way.*orient=True"):
            fo.evaluate(ufl.div(flux) * ufl.dx)
