import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from mesh_files import UCD, WORLD, integral, read, size
from pytest import approx

import fe_opt as fo

SPELLINGS = {
    "plain": UCD,
    "crlf and blank lines at the end": UCD.replace("\n", " \r\n") + "\r\n\r\n",
    "cr": UCD.replace("\n", "\r"),
    "no final newline": UCD.rstrip(),
    "byte-order mark": UCD.encode("utf-8-sig"),
    "utf-16": UCD.encode("utf-16"),
    "tabs and indents": "  " + UCD.replace(" ", " \t").replace("\n", "\n\n   "),
    "comments": "# a prism, déjà\n#\n".encode("latin-1") + UCD.encode(),
    "upper case": UCD.upper(),
    "fortran exponent": UCD.replace("3.0", "0.3D+01"),
    "clockwise cell": UCD.replace("1 2 5 4", "4 5 2 1"),
    "unused node": UCD.replace("6 6 0 0 0", "7 6 0 0 0\n99 5 5 5"),
    "repeated line": UCD.replace("6 6 0", "6 7 0") + "4 7 line 1 0\n",
    "cell data": UCD.replace("6 6 0 0", "6 6 0 1") + "1 1\nheat, W\n" + "0 1.5\n" * 6,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_give_the_same_mesh(shared_path, spelling):
    domain = read(shared_path, SPELLINGS[spelling], "pièce une.INP")
    assert domain.mesh.geometry.dim == 2
    assert domain.mesh.geometry.index_map().size_global == 6
    assert [size(domain.dx(tag)) for tag in (0, 5)] == approx([2, 4])
    assert [size(domain.ds(0)), size(domain.ds(7)), size(domain.ds())] == approx([2, 3, 10])
    assert size(domain.dS(80)) == approx(2)


@pytest.mark.three_ranks
def test_values_are_the_numbers_of_the_file_on_ghosts_too(shared_path):
    domain = read(shared_path, UCD)
    mesh = domain.mesh
    centres = mesh.geometry.x[mesh.geometry.dofmaps[0]].mean(axis=1)
    assert domain.cell_tags.values.tolist() == np.where(centres[:, 0] < 1, 0, 5).tolist()
    assert size(domain.dS(80)) == approx(2)


@pytest.mark.three_ranks
def test_intervals_with_tagged_points(shared_path):
    text = "3 4 0 0 0\n5 1 0 0\n9 2 0 0\n2 4 0 0\n1 1 line 5 9\n2 2 line 2 9\n3 8 pt 2\n4 6 pt 9\n"
    domain = read(shared_path, text)
    (x,) = ufl.SpatialCoordinate(domain.mesh)
    assert size(domain.dx(2)) == approx(2)
    assert [integral(x * domain.ds(8)), integral(x("+") * domain.dS(6))] == approx([4, 2])


@pytest.mark.three_ranks
def test_one_tetrahedron(shared_path):
    nodes = "1 0 0 0\n2 1 0 0\n3 0 2 0\n4 0 0 3\n"
    domain = read(shared_path, f"4 2 0 0 0\n{nodes}1 1 tet 1 2 3 4\n2 2 tri 4 1 3\n")
    assert [size(domain.dx(1)), size(domain.ds(2))] == approx([1, 3])


def test_hexahedron(shared_path):
    square = [(0, 0), (1, 0), (1, 2), (0, 2)]
    points = [(x, y, z) for z in (3, 0) for x, y in square]
    nodes = "".join(f"{i} {x} {y} {z}\n" for i, (x, y, z) in enumerate(points))
    domain = read(shared_path, f"8 2 0 0 0\n{nodes}1 1 hex 0 1 2 3 4 5 6 7\n2 2 quad 1 2 6 5\n")
    assert [size(domain.dx()), size(domain.ds(2)), size(domain.ds())] == approx([6, 6, 22])


def test_a_surface_in_space_keeps_its_third_coordinate(shared_path):
    domain = read(shared_path, "3 1 0 0 0\n1 0 0 0\n2 2 0 0\n3 0 3 4\n1 1 tri 1 2 3\n")
    assert domain.mesh.geometry.dim == 3
    assert size(domain.dx()) == approx(5)


def test_coincident_nodes_stay_apart_and_form_a_slit(shared_path):
    nodes = "1 0 0 0\n2 1 0 0\n3 1 0 0\n4 0 1 0\n5 0 -1 0\n"
    cells = "1 1 tri 1 2 4\n2 1 tri 1 5 3\n1 4 line 1 2\n2 7 line 3 1\n"
    domain = read(shared_path, f"5 4 0 0 0\n{nodes}{cells}")
    upward = ufl.FacetNormal(domain.mesh)[1]
    assert [integral(upward * domain.ds(tag)) for tag in (4, 7)] == approx([-1, 1])


@pytest.mark.parametrize("tag", [-1, 2**31 - 1, 10**12])
def test_tags_that_dolfinx_cannot_hold(shared_path, tag):
    domain = read(shared_path, UCD.replace("1 5 quad", f"1 {tag} quad"))
    assert [size(domain.dx(0)), size(domain.dx(tag))] == approx([2, 4])


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1, 1e7)])
def test_small_and_distant_cells_are_not_degenerate(shared_path, scale, shift):
    points = shift + scale * np.array([[0, 0], [1, 0], [0, 2]])
    nodes = "".join(f"{i} {x} {y} 0\n" for i, (x, y) in enumerate(points))
    domain = read(shared_path, f"3 1 0 0 0\n{nodes}1 1 tri 0 1 2\n")
    assert size(domain.dx()) / scale**2 == approx(1)


def test_each_rank_can_read_for_itself(shared_path):
    read(shared_path, UCD)
    mesh = fo.read_mesh(str(shared_path / "mesh.inp"), comm=MPI.COMM_SELF, format="ucd").mesh
    assert mesh.topology.index_map(2).size_local == 2


def test_a_dented_quadrilateral_beside_a_triangle_is_split_with_a_notice(shared_path):
    mixed = UCD.replace("quad 0 1 4 3", "tri 0 1 3").replace("quad 1 2 5 4", "quad 3 1 2 4")
    mixed = mixed.replace("4 1 2 0", "4 1 0.5 0").replace("line 1 4", "line 1 3")
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always")
        domain = read(shared_path, mixed)
    assert "is split into two" in WORLD.bcast(" ".join(str(each.message) for each in notices))
    assert [size(domain.dx(0)), size(domain.dx(5))] == pytest.approx([1, 0.75])
