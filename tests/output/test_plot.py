"""`plot` and `to_pyvista`, and results as tables."""

import sys
from xml.etree import ElementTree

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import WORLD, field, lagrange, minimize, scalar_problem, square, tracking
from dolfinx import fem
from matplotlib import colormaps, pyplot
from matplotlib.figure import Figure
from pixels import colours_at

import fe_opt as fo
from fe_opt.meshes.box import unit_box
from fe_opt.meshes.cylinder import cylinder_channel

POINTS = np.array([[0.3, 0.8], [0.7, 0.95], [0.9, 0.2]])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def drawn(*arguments, **options):
    """What rank 0 gets, while the others must get nothing."""
    found = fo.plot(*arguments, **options)
    assert (found is None) == (WORLD.rank > 0)
    return found


def captions(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def cells_of(markup):
    table = ElementTree.fromstring(f"<div>{markup}</div>")
    return [["".join(cell.itertext()) for cell in row] for row in table.iter("tr")]


def test_functions_and_expressions_are_drawn_on_the_users_axes():
    grid = square(3).mesh
    x, u = ufl.SpatialCoordinate(grid), field(lagrange(grid), lambda x: x[0], "u")
    for subject, expected in ((u, POINTS[:, 0]), (u**2 * x[1], POINTS[:, 0] ** 2 * POINTS[:, 1])):
        ax = Figure().add_subplot()
        if drawn(subject, ax, title="$a_^") is ax:
            colours = colours_at(ax.figure, ax, POINTS)
            np.testing.assert_allclose(colours, colormaps["viridis"](expected), atol=0.02)
            assert ax.get_title() == "$a_^"


def test_a_slice_shows_the_plane_that_is_asked_for():
    u = field(lagrange(unit_box(3, 2).mesh, 2), lambda x: x[0] * x[1] * x[2], "u")
    if ax := drawn(u, slice_at=("y", 0.3)):
        assert (ax.get_title(), ax.get_xlabel(), ax.get_ylabel()) == ("u, slice at y = 0.3", *"xz")
        assert ax.collections[0].norm.vmax == pytest.approx(0.3)
        expected = colormaps["viridis"](POINTS.prod(axis=1))
        np.testing.assert_allclose(colours_at(ax.figure, ax, POINTS), expected, atol=0.02)
    if ax := drawn(u):
        assert ax.name == "3d"


def test_each_part_of_a_mixed_function_has_its_own_axes():
    grid = square(2).mesh
    parts = [basix.ufl.element(name, "triangle", 1) for name in ("RT", "DG")]
    w = fem.Function(fem.functionspace(grid, basix.ufl.mixed_element(parts)), name="w")
    w.sub(1).interpolate(lambda x: 3 * x[0])
    if axes := drawn(w):
        assert [ax.get_title() for ax in axes] == ["w_0", "w_1"]
        assert axes[1].collections[0].norm.vmax == pytest.approx(3)
    with pytest.raises(fo.ProblemError, match="needs 2 axes"):
        fo.plot(w, Figure().add_subplot())


@pytest.mark.three_ranks
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_tags_are_drawn_where_they_are_in_the_colours_of_the_legend(cell):
    if ax := drawn(square(4, cell)):
        keys = dict(zip(captions(ax), ax.get_legend().legend_handles, strict=True))
        assert list(keys)[:3] == ["west (1)", "east (2)", "left (1)"]
        expected = [keys["west (1)"].get_facecolor(), keys["east (2)"].get_facecolor()]
        expected += [keys["top (4)"].get_color(), keys["middle (5)"].get_color()]
        found = colours_at(ax.figure, ax, [[0.06, 0.4], [0.81, 0.4], [0.3, 1], [0.5, 0.6]])
        np.testing.assert_allclose(found, expected, atol=0.02)
        assert len(ax.collections[0].get_paths()) == (32 if cell == "triangle" else 16)


def test_curved_edges_are_drawn_curved():
    if ax := drawn(cylinder_channel(refine=-1)):
        points = np.concatenate(ax.collections[1].get_segments())
        radii = np.linalg.norm(points - 0.2, axis=1)
        np.testing.assert_allclose(radii[radii < 0.1], 0.05, rtol=1e-3)


@pytest.mark.parametrize(("dimension", "pieces"), [(1, 2), (3, 24)])
def test_lines_and_solids_show_their_sides(dimension, pieces, shared_path):
    if ax := drawn(unit_box(dimension, 2), path=shared_path / "mesh.svg"):
        assert len(captions(ax)) == 2 * dimension
        assert len(ax.collections[0].get_paths()) == pieces
        assert ElementTree.parse(shared_path / "mesh.svg").getroot().tag.endswith("svg")
    assert not pyplot.get_fignums()


def test_the_names_of_tags_stay_text(shared_path):
    whole = square(2)
    named = fo.Domain(whole.mesh, whole.cell_tags, cell_groups={"_a$^$": 1, "both": [1, 2]})
    if ax := drawn(named, path=shared_path / "mesh.png"):
        assert captions(ax) == ["_a$^$, both (1)", "both (2)"]


def test_a_result_and_a_taylor_test_as_pictures_and_tables():
    p = tracking(4, cubic=1.0, alpha=1e-3)
    p.q.x.array[:] = 20
    test, result = fo.taylor_test(p.reduced), minimize(p.reduced)
    if ax := drawn(result):
        for axes, key in zip(ax.figure.axes, ("gradient_norm", "objective"), strict=True):
            assert list(axes.lines[0].get_ydata()) == [row[key] for row in result.history]
    if ax := drawn(test):
        assert tuple(ax.lines[0].get_ydata()) == test.gradient_remainders
        for line, slope in ((ax.lines[1], 2), (ax.lines[3], 3)):
            assert np.polyfit(*np.log(line.get_data()), 1)[0] == pytest.approx(slope)
    rows = cells_of(result._repr_html_())
    assert float(rows[0][1]) == pytest.approx(result.value, rel=1e-9)
    assert ["converged", "yes"] in rows
    assert rows[-1][0] == str(result.iterations)
    assert cells_of(test._repr_html_())[1] == ["gradient", "2.00", "2"]


def test_an_adaptive_run_as_pictures_and_tables():
    def build(domain):
        V = lagrange(domain.mesh)
        u, v = field(V), ufl.TestFunction(V)
        F = (ufl.inner(ufl.grad(u), ufl.grad(v)) - v) * ufl.dx
        return fo.PDE(F, u, [fo.Dirichlet(V, 0.0)]), u * ufl.dx

    run = fo.adapt(build, square(4), tolerance=3e-3, progress=False)
    if ax := drawn(run):
        assert list(ax.lines[0].get_xdata()) == [row["unknowns"] for row in run.history]
    if ax := drawn(run.estimate):
        assert ax.get_title() == "indicator"
    assert len(cells_of(run._repr_html_())) == 4 + len(run.history)
    assert float(cells_of(run.estimate._repr_html_())[1][1]) == pytest.approx(run.estimate.error)


MISTAKES = {
    "not a PDE": lambda p, _: fo.plot(fo.PDE(p.laplace, p.u, p.clamped)),
    "three-dimensional": lambda p, _: fo.plot(p.u, slice_at=("x", 0.5)),
    "an axis and a position": lambda _, solid: fo.plot(solid, slice_at=0.5),
    "misses the mesh": lambda _, solid: fo.plot(solid, slice_at=("z", 7)),
    'projection="3d"': lambda _, solid: fo.plot(solid, Figure().add_subplot()),
    "matplotlib axes": lambda p, _: fo.plot(p.u, "u.png"),
    "exactly one mesh": lambda *_: fo.plot(ufl.as_ufl(1.0)),
    "Cannot write": lambda p, _: fo.plot(p.u, path="no/such/folder/u.png"),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_mistakes_are_named_on_every_rank(words):
    with pytest.raises(fo.Error, match=words):
        MISTAKES[words](scalar_problem(2), field(lagrange(unit_box(3, 1).mesh)))


def test_a_missing_pyvista_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyvista", None)
    with pytest.raises(fo.ProblemError, match=r"fe-opt\[pyvista\]"):
        fo.to_pyvista(square(2))


def test_pyvista_gets_the_whole_field_and_the_tags():
    pytest.importorskip("pyvista")
    domain = square(4)
    u = field(lagrange(domain.mesh, 2, (2,)), lambda x: [x[0] * x[1], x[0]], "u")
    grid, tagged = fo.to_pyvista(u), fo.to_pyvista(domain)
    if WORLD.rank == 0:
        x, y, z = grid.points.T
        np.testing.assert_allclose(grid["u"], np.column_stack([x * y, x, z]), atol=1e-14)
        assert grid.n_cells == tagged.n_cells == 32
        assert (tagged["tag"] == 1 + (tagged.cell_centers().points[:, 0] > 0.5)).all()
