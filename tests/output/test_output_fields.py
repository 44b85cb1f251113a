"""Fields of every kind of element reach VTK files and pictures with the right values."""

import contextlib
import xml.etree.ElementTree as ET

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshing

import fe_opt as fo
from fe_opt.meshes.box import unit_box
from fe_opt.output.cellwise import LagrangeCopy, split_mixed
from fe_opt.output.paraview import VTKSeries
from fe_opt.output.sampling import sample_cells, sample_slice, sample_surface

COMM = MPI.COMM_WORLD


def cubic(x):
    return x[0] ** 3 - 2 * x[0] * x[1] ** 2 + x[0] * x[2] ** 2


def swirl(x):
    return np.array([0.5 - x[1], x[0] + 2 * x[1]])


def swirl_3d(x):
    return np.array([-x[1], x[0], 1 + x[2]])


def matrix(x):
    return np.array([x[0], x[1], x[1], 1 + x[0]])


def box(dimension, cell="cube", cells=2):
    return unit_box(dimension, cells, cell=cell).mesh


def half_ring():
    element = fem.coordinate_element(meshing.CellType.quadrilateral, 2)
    mesh = fem.interpolate_geometry(box(2, cells=6), element)
    radius, angle = 1 + mesh.geometry.x[:, 0], np.pi * mesh.geometry.x[:, 1]
    mesh.geometry.x[:, :2] = np.transpose([radius * np.cos(angle), radius * np.sin(angle)])
    return mesh


def interpolated(mesh, element, formula):
    function = fem.Function(fem.functionspace(mesh, element))
    function.interpolate(formula)
    return function


def write_vtk(path, function):
    with contextlib.closing(VTKSeries(path, function)) as file:
        file.write(0.0)


def read_vtk(path, name):
    """Points (or cell midpoints) and values, read from the XML without DOLFINx."""
    points, values = [], []
    collection = ET.parse(path.parent / ET.parse(path).find(".//DataSet").get("file"))
    for source in collection.iter("Piece"):
        piece = ET.parse(path.parent / source.get("Source"))
        arrays = {a.get("Name"): a for a in piece.iter("DataArray")}
        x = np.array((piece.find(".//Points/DataArray").text or "").split(), float).reshape(-1, 3)
        if len(x) and arrays[name] in list(piece.find(".//CellData")):
            cells = len(arrays["types"].text.split())
            x = x[np.array(arrays["connectivity"].text.split(), int).reshape(cells, -1)].mean(1)
        points.append(x)
        values += (arrays[name].text or "").split()
    points = np.concatenate(points)
    return points, np.array(values, float).reshape(len(points), -1)


def measure_of(sample):
    edges = sample.points[:, 1:] - sample.points[:, :1]
    gram = np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1)))
    return np.sqrt(gram).sum() / sample.dimension


def assert_sample_holds(sample, formula, rest=0.0):
    x = np.full((3, sample.points[..., 0].size), rest)
    x[["xyz".index(axis) for axis in sample.axes]] = sample.points.reshape(x.shape[1], -1).T
    expected = np.atleast_2d(formula(x)).T
    np.testing.assert_allclose(sample.values.reshape(expected.shape), expected, atol=1e-12)


# A mesh, an element that holds the formula exactly, and the length or area of the mesh.
FLAT = {
    "interval": (lambda: box(1), ("Lagrange", 3), cubic, 1),
    "triangles": (lambda: box(2, "simplex"), ("Lagrange", 4), cubic, 1),
    "one cell": (lambda: box(2, cells=1), ("Lagrange", 3), cubic, 1),
    "discontinuous": (lambda: box(2), ("DG", 3), cubic, 1),
    "vector": (lambda: box(2), ("Lagrange", 1, (2,)), swirl, 1),
    "H(div)": (lambda: box(2, "simplex"), ("BDM", 1), swirl, 1),
    "H(curl)": (lambda: box(2), ("RTCE", 2), swirl, 1),
    "curved": (half_ring, ("Lagrange", 2, (2,)), swirl, 1.5 * np.pi),
    "rim": (lambda: unit_box(2, 2).submesh(dim=1), ("Lagrange", 3), cubic, 4),
    "two faces": (lambda: unit_box(3, 2).submesh("top", "right"), ("Lagrange", 3), cubic, 2),
}


@pytest.mark.parametrize("kind", FLAT)
def test_file_and_sample_hold_the_field(kind, shared_path):
    mesh, element, formula, size = FLAT[kind]
    function = LagrangeCopy("field", interpolated(mesh(), element, formula), []).update()
    write_vtk(shared_path / "field.pvd", function)
    sample = COMM.bcast(sample_cells(function))

    points, values = read_vtk(shared_path / "field.pvd", "field")
    expected = np.atleast_2d(formula(points.T)).T
    np.testing.assert_allclose(values[:, : expected.shape[1]], expected, atol=1e-12)
    assert_sample_holds(sample, formula)
    assert measure_of(sample) == pytest.approx(size, rel=1e-3)


@pytest.mark.parametrize(
    ("cell", "element", "formula"),
    [("cube", ("Lagrange", 3), cubic), ("simplex", ("N2curl", 1), swirl_3d)],
)
def test_solids_show_their_surface_and_a_slice(cell, element, formula):
    function = LagrangeCopy("field", interpolated(box(3, cell), element, formula), []).update()
    surface = COMM.bcast(sample_surface(function))
    assert_sample_holds(surface, formula)
    assert measure_of(surface) == pytest.approx(6)

    on_a_layer_of_facets = COMM.bcast(sample_slice(function, 2, 0.5))
    assert on_a_layer_of_facets.axes == "xy"
    assert_sample_holds(on_a_layer_of_facets, formula, rest=0.5)
    assert measure_of(on_a_layer_of_facets) == pytest.approx(1)


def test_slice_through_cells():
    function = LagrangeCopy("v", interpolated(box(3), ("Lagrange", 1, (3,)), swirl_3d), []).update()
    sample = COMM.bcast(sample_slice(function, 0, 0.3))
    assert_sample_holds(sample, swirl_3d, rest=0.3)
    assert measure_of(sample) == pytest.approx(1)


def test_mixed_functions_are_split_and_expressions_interpolated():
    mesh = box(2, "simplex")
    parts = [basix.ufl.element("BDM", "triangle", 1), basix.ufl.element("P", "triangle", 3)]
    mixed = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element(parts)))
    mixed.sub(0).interpolate(swirl)
    mixed.sub(1).interpolate(cubic)
    fields = split_mixed({"w": mixed, "slope": ufl.split(mixed)[1].dx(1)})
    assert [name for name, _ in fields] == ["w_0", "w_1", "slope"]
    for (name, field), formula in zip(
        fields, [swirl, cubic, lambda x: -4 * x[0] * x[1]], strict=True
    ):
        assert_sample_holds(
            COMM.bcast(sample_cells(LagrangeCopy(name, field, []).update())), formula
        )


def test_copies_follow_the_parts_of_a_mixed_function():
    points = basix.ufl.quadrature_element("triangle", (2,), degree=2)
    parts = [basix.ufl.element("P", "triangle", 2, shape=(2,)), points]
    mixed = fem.Function(fem.functionspace(box(2, "simplex"), basix.ufl.mixed_element(parts)))
    copies = [LagrangeCopy(name, part, []) for name, part in split_mixed({"w": mixed})]
    mixed.x.array[:] = 3
    mixed.sub(0).interpolate(lambda x: np.outer([1.0, 2.0], np.ones(x.shape[1])))
    for copy, expected in zip(copies, [(1, 2), 3], strict=True):
        assert np.allclose(COMM.bcast(sample_cells(copy.update())).values, expected)


def test_symmetric_tensors_get_all_their_components():
    element = basix.ufl.element("DG", "triangle", 0, shape=(2, 2), symmetry=True)
    function = fem.Function(fem.functionspace(box(2, "simplex"), element))
    function.x.array.reshape(-1, 3)[:] = [1, 2, 3]
    sample = COMM.bcast(sample_cells(LagrangeCopy("stress", function, []).update()))
    assert np.allclose(sample.values, [1, 2, 2, 3])


def test_long_vectors_are_written_by_component(shared_path):
    function = interpolated(box(2), ("Lagrange", 1, (4,)), matrix)
    write_vtk(shared_path / "c.pvd", LagrangeCopy("c", function, []).update())
    COMM.barrier()
    points, values = read_vtk(shared_path / "c.pvd", "c_3")
    np.testing.assert_allclose(values[:, 0], 1 + points[:, 0])


@pytest.mark.parametrize("element", [("DG", 0), basix.ufl.quadrature_element("triangle", degree=3)])
def test_cell_values_and_quadrature_values_become_cell_data(element, shared_path):
    function = interpolated(box(2, "simplex"), element, lambda x: x[0] + 2 * x[1])
    write_vtk(shared_path / "c.pvd", LagrangeCopy('<a & "b">', function, []).update())
    COMM.barrier()
    midpoints, values = read_vtk(shared_path / "c.pvd", '<a & "b">')
    np.testing.assert_allclose(values[:, 0], midpoints @ [1, 2, 0])


def test_an_expression_on_two_meshes_is_refused():
    first, second = (interpolated(box(2), ("Lagrange", 1), cubic) for _ in range(2))
    with pytest.raises(fo.ProblemError, match="'gap' must be defined on exactly one mesh"):
        LagrangeCopy("gap", first - second, []).update()
