"""Pictures show the right colours in the right places."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from matplotlib import colormaps
from pixels import colours_at

from fe_opt.meshes.box import unit_box
from fe_opt.output.cellwise import LagrangeCopy
from fe_opt.output.pictures import field_figure, field_views, history_figure, save_png


def figure_of(mesh, element, formula, name="u"):
    function = fem.Function(fem.functionspace(mesh, element))
    function.interpolate(formula)
    return field_figure(
        name, MPI.COMM_WORLD.bcast(field_views(LagrangeCopy(name, function, []).update()))
    )


@pytest.mark.parametrize("dimension", [2, 3])
def test_colours_follow_a_quadratic_field_within_cells(dimension):
    figure = figure_of(unit_box(dimension, 2).mesh, ("Lagrange", 2), lambda x: x[0] ** 2 * x[1])
    points = np.array([[0.25, 0.8], [0.75, 0.9], [0.9, 0.2]])
    expected = colormaps["viridis"](points[:, 0] ** 2 * points[:, 1])
    flat_view = figure.axes[dimension - 2]
    np.testing.assert_allclose(colours_at(figure, flat_view, points), expected, atol=0.02)


def test_the_slice_avoids_a_plane_on_which_the_field_is_flat():
    figure = figure_of(unit_box(3, 2).mesh, ("Lagrange", 1), lambda x: x[2] - 0.5)
    assert figure.axes[1].get_title() == "u, slice at y = 0.5"


def test_arrows_point_along_the_field():
    figure = figure_of(unit_box(2, 2).mesh, ("Lagrange", 1, (2,)), lambda x: [-x[1], x[0]])
    arrows = figure.axes[0].collections[-1]
    assert arrows.N == 400
    np.testing.assert_allclose([arrows.U, arrows.V], [-arrows.Y, arrows.X], atol=1e-12)


def test_a_field_on_a_straight_side_is_a_graph():
    figure = figure_of(unit_box(2, 2).submesh("right"), ("Lagrange", 2), lambda x: x[1] ** 2)
    (ax,) = figure.axes
    along, values = ax.lines[0].get_data()
    assert ax.get_xlabel() == "y"
    assert (np.nanmin(along), np.nanmax(along)) == pytest.approx((0, 1))
    np.testing.assert_allclose(values, along**2, atol=1e-12)


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_any_name_and_any_value_can_be_drawn(value, tmp_path):
    name = r"$\nonsense{$ 温度"
    mesh = unit_box(2, 2).submesh(dim=1)
    figure = figure_of(mesh, ("Lagrange", 1), lambda x: value + 0 * x[0], name)
    save_png(tmp_path / "u.png", figure)
    assert figure.axes[0].get_title() == name
    assert (tmp_path / "u.png").read_bytes().startswith(b"\x89PNG")


def test_stages_follow_one_another_in_the_history(tmp_path):
    rows = [(1, 0, -1.0, 1.0), (1, 1, -2.0, 1e-5), (2, 0, 4.0, 3.0), (2, 1, 3.0, 0.0)]
    keys = ("stage", "iteration", "objective", "gradient_norm")
    figure = history_figure([dict(zip(keys, row, strict=True)) for row in rows])
    save_png(tmp_path / "history.png", figure)
    assert [ax.get_yscale() for ax in figure.axes] == ["linear", "log"]
    np.testing.assert_equal(
        figure.axes[0].lines[-1].get_data(), ([0, 1, 1, 1, 2], [-1, -2, np.nan, 4, 3])
    )
