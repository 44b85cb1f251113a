"""Files as other programs write them: all of the mesh and its groups, or the true cause."""

import gzip
import subprocess
from itertools import combinations

import h5py
import meshio
import numpy as np
import pytest
from exported import Boxes, measured, parsed, write_exodus
from mesh_files import GMSH22, WORLD, gmsh_session, read, size
from pytest import approx

import fe_opt as fo
from fe_opt.domain.formats import apart

serial = pytest.mark.serial


@pytest.fixture
def parse(tmp_path):
    def parse(content, name="mesh", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return parsed(tmp_path / name, **options)

    return parse


def lengths(mesh, *tags):
    return [measured(mesh, tag, facets=True) for tag in tags]


# The strip (0, 5) × (0, 2), split at x = 1, with a reference point that reuses a node's id.
CAE = """\
*Heading
*Part, name=Strip
*System
*Node
1, 0, 0
2, 1, 0
3, 5, 0
4, 0, 2
5, 1, 2
6, 5, 2
*Element, type=CPE4
1, 1, 2, 5, 4
2, 2, 3, 6, 5
*Nset, nset=Set-1, generate
1, 999999999
*Elset, elset=Set-1, generate
1, 2, 1
*Elset, elset=Long
2
*Nset, nset=Around, elset=Long
*End Part
*Assembly, name=Assembly
*Instance, name=Strip-1, part=Strip
*End Instance
*Node
3, 9., 9., 9.
*Element, type=MASS, elset=Weight
1, 3
*Nset, nset=Set-1, instance=Strip-1
3, 6
*Elset, elset=Set-1, instance=Strip-1
1,
*Nset, nset=Pilot
3, Strip-1.6
*Elset, elset=Again, instance=Strip-1
Set-1
*End Assembly
"""


def test_the_part_and_the_assembly_have_sets_of_their_own(shared_path):
    domain = read(shared_path, CAE)
    assert [size(domain.ds(tag)) for tag in ("Set-1", "Strip-1.Set-1", "Around")] == approx(
        [2, 14, 10]
    )
    assert [size(domain.dx(tag)) for tag in ("Set-1", "Strip-1.Set-1", "Again")] == approx(
        [2, 10, 10]
    )
    assert "Pilot" not in repr(domain) and "Weight" not in repr(domain)


@serial
def test_an_assembly_set_of_one_node_does_not_yield_its_name(parse):
    assert "Set-1" not in parse(CAE.replace("3, 6\n*Elset", "3\n*Elset")).facet_groups


@serial
def test_cells_beside_a_part_are_not_dropped(parse):
    more = "*Node\n7, 6, 0\n8, 6, 2\n*Element, type=CPE4\n3, 3, 7, 8, 6\n"
    assert measured(parse(CAE.partition("*Assembly")[0] + more)) == approx(12)


@serial
def test_many_sets_search_only_their_members(parse, monkeypatch):
    count = 300
    text = (
        "*Node\n" + "".join(f"{i + 1}, {i}\n" for i in range(count + 1)) + "*Element, type=T2D2\n"
    )
    text += "".join(f"{i}, {i}, {i + 1}\n" for i in range(1, count + 1))
    text += "".join(f"*Elset, elset=s{i}\n{i}\n" for i in range(1, count + 1))
    searched, isin = [], np.isin
    monkeypatch.setattr(np, "isin", lambda a, b: searched.append(np.size(a)) or isin(a, b))
    mesh = parse(text)
    assert sum(searched) < 10 * count
    assert measured(mesh, "s77") == approx(1)


# The rectangle (0, 3) × (0, 2) in all three styles of fields. Systems 1 and 2 have the origin
# (3, 0, 0); the first is turned by 90°, and the second is cylindrical and defined in the first.
NASTRAN = """\
SOL 101
CEND
TITLE = a plate, in two parts
begin bulk
CORD2R,1,,3.,0.,0.,3.,0.,1.,+C
+C,3.,1.,0.
CORD2C  2       1       0.      0.      0.      0.      0.      1.
        1.      0.      0.
CORD2S,3,,0.,0.,0.,0.,0.,1.
,1.,0.,0.
GRID    1               0.      0.      0.
GRID*   2               1               0.              0.
*       0.
grid,3,2,.2+1,0.,0. $ a comment
GRID\t4\t3\t20.-1\t90.\t9.D1
CTRIA3* 1               7               1               2
*       3
CTRIA3  2       8       1       3       4       30.     0.1
CROD,3,9,2,3
CONM2,4,1,,2.5
PSHELL,7,1,0.1
ENDDATA
"""


@serial
@pytest.mark.parametrize("is_split", [False, True])
def test_nastran_with_large_fields_coordinate_systems_and_includes(parse, tmp_path, is_split):
    last = NASTRAN[NASTRAN.index("CTRIA3  2") : NASTRAN.index("CROD")]
    (tmp_path / "more cells.blk").write_text(last)
    mesh = parse(NASTRAN.replace(last, "INCLUDE 'more c\n  ells.blk'\n") if is_split else NASTRAN)
    assert mesh.points == approx(np.array([[0, 0], [3, 0], [3, 2], [0, 2]]))
    assert [measured(mesh, 7), measured(mesh, 8), *lengths(mesh, 9)] == approx([3, 3, 2])


SU2 = """\
% the rectangle (0, 3) × (0, 2)
NDIME= 2
NELEM= 2
5 0 1 2 0
5 0 2 3 1
NPOIN= 4 4
0 0 0
3 0 1
3 2 2
0 2 3
NMARK= 2
MARKER_TAG= far field
MARKER_ELEMS= 1
3 0 1
MARKER_TAG= 1
MARKER_ELEMS= 1
3 1 2
FFD_NBOX= 0
"""
MEDIT = """\
MeshVersionFormatted 1
Dimension 2
Vertices 4
0 0 0  3 0 0  3 2 0  0 2 0
Corners 1 1
Triangles 2
1 2 3 5  1 3 4 6
End
"""
# As Salome writes it, with units, a coordinate system, and a group of nodes.
UNV = """\
    -1
   164
         1  SI: Meter (newton)         2
    1.0E+0    1.0E+0    1.0E+0
    2.7315E+2
    -1
    -1
  2411
         1         1         1        11
   0.0E+00   0.0E+00   0.0E+00
         2         1         1        11
   3.0E+00   0.0E+00   0.0E+00
         3         1         1        11
   3.0E+00   2.0E+00   0.0E+00
    -1
    -1
  2412
         1        11         2         1         7         2
         0         1         1
         1         2
         2        41         2         1         7         3
         1         2         3
    -1
    -1
  2467
         0         0         0         0         0         0         0         1
lower edge
         8         1         0         0
         1         0         0         0         0         0         0         2
held nodes
         7         2         0         0         7         3         0         0
    -1
"""


@serial
def test_names_in_su2_and_unv(parse):
    assert lengths(parse(SU2), "far field", 1) == approx([3, 2])
    assert lengths(parse(UNV), "lower edge", "held nodes") == approx([3, 2])


@serial
@pytest.mark.parametrize("text", [CAE, NASTRAN, SU2, MEDIT, UNV], ids=range(5))
def test_encodings_line_ends_and_gzip_change_nothing(parse, text):
    plain = parse(text)
    for content in (
        text.replace("\n", " \r\n").encode("utf-8-sig") + b"\x1a",
        text.replace("\n", "\r").encode("utf-16"),
        gzip.compress(text.encode()),
    ):
        mesh = parse(content)
        assert (mesh.points == plain.points).all() and (mesh.markers == plain.markers).all()


@serial
def test_medit_without_its_closing_line_warns(parse):
    with pytest.warns(UserWarning, match="no End"):
        assert measured(parse(MEDIT.removesuffix("End\n"), tags="medit:ref"), 6) == approx(3)


@serial
def test_a_version_of_gmsh_with_trailing_zeros(parse):
    assert measured(parse(GMSH22.replace("2.2 0 8", "2.200000 0 8")), "plate") == approx(6)


@serial
@pytest.mark.parametrize("binary", [0, 1])
def test_one_partition_of_a_gmsh_mesh_warns(tmp_path, binary):
    whole = Boxes(2, 0).export(tmp_path / "a.msh")
    with gmsh_session(MshFileVersion=2.2, Binary=binary) as gmsh:
        gmsh.merge(str(whole))
        gmsh.model.mesh.partition(2)
        gmsh.write(str(whole))
        gmsh.option.setNumber("Mesh.PartitionSplitMeshFiles", 1)
        gmsh.write(str(whole))
    assert len(parsed(whole).cells) == 16
    with pytest.warns(UserWarning, match="one piece"):
        parsed(tmp_path / "a_1.msh")


@serial
def test_blank_lines_titles_and_long_comments_do_no_harm(parse):
    facet = "facet normal 0 0 1\nouter loop\nvertex 0 0 0\nvertex 4 0 0\n"
    facet += "vertex 0 1 0\nendloop\nendfacet"
    assert measured(parse(f"solid a\n \n{facet}\n\nendsolid a\n\n", "a.stl")) == approx(2)
    assert measured(parse(GRID.replace("title", "côté").encode("cp1252"))) == approx(0.5)
    assert measured(parse("$ a comment  \r\n" * 99 + NASTRAN)) == approx(6)


@serial
def test_med_keeps_its_families_and_has_groups_of_nodes(tmp_path):
    points, cells = [[0.0, 0], [3, 0], [3, 2], [0, 1]], [("triangle", [[0, 1, 2], [0, 2, 3]])]
    written = meshio.Mesh(
        points, cells, {"point_tags": np.array([0, 4, 4, 0])}, {"cell_tags": [[-6, -7]]}
    )
    written.cell_tags, written.point_tags = {-6: ["all", "lower"], -7: ["all"]}, {4: ["held"]}
    written.write(path := tmp_path / "salome.med")
    mesh = parsed(path, tags="cell_tags")
    assert [measured(mesh, tag) for tag in ("all", "lower", -7)] == approx([4.5, 3, 1.5])
    assert lengths(mesh, "held") == approx([2])
    with h5py.File(path, "a") as file:
        file.copy("ENS_MAA/mesh", "ENS_MAA/other")
    with pytest.raises(fo.InputError, match="holds 2 meshes"):
        parsed(path)


BRICK = np.array(
    [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]
)


@serial
@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize(
    ("type", "space", "nodes", "sides"),
    [  # The nodes of sides 1, 2, ..., as Exodus II numbers them.
        ("HEX8", 3, range(1, 9), ["1265", "2376", "3487", "1584", "1432", "5678"]),
        ("TETRA", 3, [1, 2, 4, 5], ["125", "245", "154", "142"]),
        ("QUAD4", 2, [1, 2, 3, 4], ["12", "23", "34", "41"]),
        ("SHELL4", 3, [1, 2, 3, 4], ["", "", "12", "23", "34", "41"]),
        ("TRI3", 3, [1, 2, 3], ["12", "23", "31"]),
        ("TRI3", 3, [1, 2, 3], ["", "", "12", "23", "31"]),
    ],
)
def test_the_sides_of_exodus(tmp_path, kind, type, space, nodes, sides):
    numbered = [(number, side) for number, side in enumerate(sides, 1) if side]
    side_sets = [(10 * number, f"côté {number}", [1], [number]) for number, _ in numbered]
    node_sets = [(10 * len(sides), "held", [*map(int, sides[-1])])]
    blocks = [(4, "steel", type, [list(nodes)])]
    points = (BRICK * [2.0, 3, 7])[:, :space]
    mesh = parsed(write_exodus(tmp_path / "a.g", points, blocks, side_sets, node_sets, kind))
    assert mesh.cell_groups["steel"] == mesh.cell_groups[4]
    for number, side in numbered:
        a, b, *rest = points[[int(node) - 1 for node in side]]
        area = np.linalg.norm(np.cross(b - a, rest[-1] - a)) / (3 - len(rest)) if rest else 0
        expected = area or np.linalg.norm(b - a)
        assert lengths(mesh, f"côté {number}", 10 * number) == approx([expected] * 2)
    assert lengths(mesh, "held") == approx([expected])


@serial
@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_exodus_with_two_blocks_of_curved_hexahedra_and_cut(tmp_path, kind):
    between = "12 23 34 41 15 26 37 48 56 67 78 85 17 13 57 18 27 16 38"
    points = np.vstack(
        [BRICK, *(BRICK[[int(a) - 1, int(b) - 1]].mean(0) for a, b in between.split())]
    )
    blocks = [(n, "", "HEX27", [first + np.arange(27)]) for n, first in ((5, 1), (2, 28))]
    both = np.vstack([points, 2 * points + 3]) * 1e-9
    path = write_exodus(tmp_path / "a.e", both, blocks, [(1, "", [2], [6])], kind=kind)
    mesh = parsed(path)
    assert [1e27 * measured(mesh, 5), 1e27 * measured(mesh, 2)] == approx([1, 8])
    assert 1e18 * lengths(mesh, 1)[0] == approx(4)
    content = path.read_bytes()
    for length in np.linspace(40, len(content) - 1, 20).astype(int):
        path.write_bytes(content[:length])
        with pytest.raises(fo.InputError, match="truncated"):
            parsed(path)


@serial
def test_a_small_exodus_file_with_a_long_header_is_not_called_truncated(tmp_path):
    import netCDF4

    path = write_exodus(tmp_path / "a.e", [[0, 0], [4, 0], [0, 1]], [(1, "", "TRI3", [[1, 2, 3]])])
    for length in range(1, 600, 50):
        with netCDF4.Dataset(path, "a") as file:
            file.title = "t" * length
        assert measured(parsed(path)) == approx(2)


def dolfin(points, cells, domains=""):
    vertices = "".join(f'<vertex index="{i}" x="{x}" y="{y}"/>' for i, (x, y) in enumerate(points))
    triangles = "".join(
        f'<triangle index="{i}" v0="{a}" v1="{b}" v2="{c}"/>' for i, (a, b, c) in enumerate(cells)
    )
    return (
        f'<dolfin><mesh celltype="triangle" dim="2"><vertices size="{len(points)}">{vertices}'
        f'</vertices><cells size="{len(cells)}">{triangles}</cells>{domains}</mesh></dolfin>'
    )


def mesh_function(dim, values):
    entities = "".join(f'<entity index="{i}" value="{v}"/>' for i, v in enumerate(values))
    heading = f'<mesh_function type="uint" dim="{dim}" size="{len(values)}">'
    return f"<dolfin>{heading}{entities}</mesh_function></dolfin>"


WEDGE = [(0, 0), (3, 0), (3, 2), (0, 1)], [(2, 0, 1), (0, 2, 3)]


@serial
def test_markers_inside_a_dolfin_mesh(parse):
    def collection(dim, *values):
        rows = (f'<value cell_index="{c}" local_entity="{e}" value="{v}"/>' for c, e, v in values)
        return f'<mesh_value_collection dim="{dim}">{"".join(rows)}</mesh_value_collection>'

    markers = collection(2, (0, 0, 1), (1, 0, 2)) + collection(
        1, (0, 0, 5), (1, 1, 6), (0, 1, 2**64 - 1)
    )
    mesh = parse(
        gzip.compress(dolfin(*WEDGE, f"<domains>{markers}</domains>").encode()), "a.xml.gz"
    )
    assert [measured(mesh, 1), measured(mesh, 2), *lengths(mesh, 5, 6)] == approx([3, 1.5, 2, 1])
    assert set(mesh.facet_groups) == {5, 6}


@serial
@pytest.mark.parametrize("is_sorted", [True, False])
def test_dolfin_marker_files_in_either_numbering_of_facets(parse, tmp_path, is_sorted):
    boxes = Boxes(2, 1)
    source = parsed(boxes.export(tmp_path / "source.msh"))
    met = (
        edge for cell in np.sort(source.cells).tolist() for edge in [*combinations(cell, 2)][::-1]
    )
    edges = list(dict.fromkeys(met))
    x = source.points[np.array(sorted(edges) if is_sorted else edges), 0]
    values = 3 * (x == 0).all(axis=1) + 4 * np.isclose(x, boxes.lengths[0]).all(axis=1)
    (tmp_path / "a_facet_region.xml.gz").write_bytes(
        gzip.compress(mesh_function(1, values).encode())
    )
    (tmp_path / "a_physical_region.xml").write_text(mesh_function(2, source.markers[:, 0]))
    (tmp_path / "a_ranks.xml").write_text(mesh_function(2, [9] * 16))
    (tmp_path / "a_coarse.xml").write_text(dolfin(*WEDGE))
    (tmp_path / "a_coarse_facet_region.xml").write_text(mesh_function(1, [1] * 5))
    mesh = parse(dolfin(source.points, source.cells), "a.xml")
    assert [measured(mesh, 1), measured(mesh, 2), *lengths(mesh, 3)] == approx(boxes.sizes)
    assert lengths(mesh, 4) == approx([2 * boxes.sizes[2]])  # from both sides
    assert set(parsed(tmp_path / "a.xml", tags="ranks").cell_groups) == {9}
    (tmp_path / "a_physical_region.xml").write_text(mesh_function(2, [1, 2]))
    with pytest.raises(
        fo.InputError, match="physical_region, there are 2 values for the mesh's 16"
    ):
        parsed(tmp_path / "a.xml")


@serial
def test_every_grid_of_xdmf_counts(parse):
    def grid(nodes, tag, geometry=""):
        return (
            f'<Grid><Topology TopologyType="Triangle"><DataItem Dimensions="1 3">{nodes}</DataItem>'
            f'</Topology>{geometry}<Attribute Name="t" Center="Cell"><DataItem Dimensions="1" '
            f'NumberType="Int">{tag}</DataItem></Attribute></Grid>'
        )

    points = '<Geometry><DataItem Dimensions="4 2">0 0 3 0 3 2 0 1</DataItem></Geometry>'
    mesh = parse(f"<Xdmf><Domain>{grid('0 1 2', 1, points)}{grid('0 2 3', 2)}</Domain></Xdmf>")
    assert [measured(mesh, 1), measured(mesh, 2)] == approx([3, 1.5])


PIECE = '<Piece NumberOfPoints="3" NumberOfCells="1"/>'
ZONE = "ZONE NODES=3, ELEMENTS=1, DATAPACKING=POINT, ZONETYPE=FETRIANGLE\n0 0\n1 0\n0 1\n1 2 3\n"
VTK = "# vtk DataFile Version 3.0\ntitle\nASCII\nDATASET "
GRID = (
    VTK
    + "UNSTRUCTURED_GRID\nPOINTS 3 float\n0 0 0 1 0 0 0 1 0\n"
    + "CELLS 2 7\n3 0 1 2\n2 0 1\nCELL_TYPES 2\n5\n3\n"
)
REFUSALS = [
    ("a.vtu", f'<VTKFile type="UnstructuredGrid">{PIECE * 2}</VTKFile>', "several pieces"),
    ("a.vtu", f'<VTKFile type="UnstructuredGrid">{PIECE}', "truncated"),
    ("a.vtu", '<VTKFile type="UnstructuredGrid"></Piece>', "no valid XML"),
    ("a.dat", 'VARIABLES = "X", "Y"\n' + ZONE * 2, "several zones"),
    ("a.su2", f"NZONE= 2\nIZONE= 1\n{SU2}IZONE= 2\n{SU2}", "several zones"),
    (
        "a.su2",
        SU2.replace("NELEM= 2", f"NELEM= {10**12}"),
        f"announces {10**12} entries, and holds 2",
    ),
    ("a.su2", SU2.replace("5 0 2 3 1", "13 0 2 3 1 1 1"), "type 13 is not supported"),
    ("a.su2", SU2.partition("MARKER_TAG= 1")[0], "truncated: NMARK"),
    ("a.vtk", VTK + "POLYDATA\n", "polygonal data.*ParaView"),
    ("a.vtk", VTK + "STRUCTURED_POINTS\nDIMENSIONS 9999 9999 9999\n", "too large a grid"),
    ("a.vtk", GRID.removesuffix("3\n"), "truncated"),
    ("a.vtk", GRID.replace("5\n3", "6\n3"), "cells are not supported"),
    ("a.vtk", GRID.replace("float", "real"), "at the entry real"),
    (
        "a.f3grid",
        "G 1 0 0 0\nG 2 1 0 0\nG 3 0 1 0\nG 4 0 0 1\nZ T4 999999999 1 2 3 4\n",
        "more than",
    ),
    ("a.off", "OFF\n# no more\n", "truncated"),
    ("a.wkt", "TIN (" + "((0 0 0, 10000 0 0, 0 10000 0, 0 0 0)), " * 40 + "?)", "no wkt file"),
    ("a.bdf", "BEGIN BULK\n$ no more\n", "no ENDDATA: it is truncated"),
    ("a.bdf", NASTRAN.replace("grid,3,2", "grid,3,5"), "coordinate system 5"),
    ("a.bdf", NASTRAN.replace("CORD2R,1,,", "CORD2R,1,2,"), "coordinate system . from the basic"),
    (
        "a.bdf",
        NASTRAN.replace("CROD,3,9,2,3", "CPENTA,3,9"),
        "'CPENTA' on line 19 is not supported",
    ),
    ("a.bdf", NASTRAN.replace("CROD,3,9,2,3", "=,*1,=,*1"), "'=' on line 19 is not supported"),
    ("a.bdf", NASTRAN.replace("CROD,3,9,2,3", "BEGIN SUPER=2"), "further part"),
    (
        "a.bdf",
        NASTRAN.replace("CROD,3,9,2,3", "INCLUDE 'b.bdf'"),
        "includes b.bdf, but no such file",
    ),
    ("a.bdf", NASTRAN.replace("CROD,3,9,2,3", "INCLUDE 'a.bdf'"), "included twice"),
    ("a.bdf", NASTRAN.replace(".2+1", "two"), "GRID on line 14 is no valid number"),
    ("a.mesh", MEDIT.replace("Vertices 4", f"Vertices {10**12}"), f"announces {10**12} entries"),
    ("a.mesh", MEDIT.replace("End", "Prisms 1 1 2 3 4 1 2 0\nEnd"), "Prisms on line 8 are not"),
    ("a.unv", UNV.replace(" 41 ", "112 "), "type 112 is not supported"),
    ("a.unv", UNV.replace("2412", " 780"), "old dataset 780"),
    ("a.inp", CAE.partition("*Nset, nset=Pilot")[0], r"truncated: \*ASSEMBLY"),
    ("a.inp", CAE.replace("*System", "*System\n1., 0., 0."), r"\*SYSTEM on line 3"),
    ("a.inp", CAE.replace("elset=Long\n2", "elset=Long, input=ids"), r"\*ELSET on line 18"),
    ("a.xml", dolfin(*WEDGE).replace('size="4"', f'size="{10**12}"'), f"announces {10**12}"),
    ("a.xml", mesh_function(2, [1]), "not a marker file"),
    ("a.xml.gz", gzip.compress(dolfin(*WEDGE).encode())[:-9], "truncated"),
    ("a.mphtxt", "# Major & minor version\n0 1\n", "COMSOL mesh.*Nastran"),
    ("a.mesh", "MFEM mesh v1.0\n", "MFEM mesh"),
    ("a.msh", "4 2 4\n0 0 1\n", "FreeFEM mesh"),
    ("a.msh", '(0 "grid")\n(2 2)\n(13 (0 1 4 0))', "Fluent mesh"),
]


@serial
@pytest.mark.parametrize(("name", "content", "cause"), REFUSALS, ids=[each[2] for each in REFUSALS])
def test_a_refusal_names_the_true_cause(parse, name, content, cause):
    with pytest.raises(fo.InputError, match=cause) as caught:
        parse(content, name)
    assert ("truncated" in str(caught.value)) == ("truncated" in cause)


@serial
@pytest.mark.parametrize("name", ["a.geo", "a.diff", "a.ply2", "a.cgns", "a.unv", "a.med"])
def test_a_script_never_reaches_gmsh(parse, monkeypatch, name):
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: pytest.fail("gmsh was started"))
    with pytest.raises(fo.InputError):
        parse('// CGNSLibraryVersion\nPrintf("ran");\n', name)


@serial
def test_a_damaged_heap_does_not_hang_hdf5(tmp_path, monkeypatch):
    path = write_exodus(tmp_path / "a.e", BRICK, [(1, "", "HEX8", [range(1, 9)])], kind="NETCDF4")
    before, heap, rest = path.read_bytes().partition(b"GCOL")
    path.write_bytes(before + heap + rest[:12] + bytes(16) + rest[28:])  # an object of no size
    monkeypatch.setattr(apart, "_SECONDS", 2)
    with pytest.raises(fo.InputError, match="damaged"):
        parsed(path)


TRIANGLE = "3\n1\n0 0 0\n4 0 0\n0 1 0\n3 0 1 2\n"


@serial
@pytest.mark.filterwarnings("ignore:.*was not checked")
def test_gmsh_runs_no_options_file_and_leaves_the_callers_model_alone(parse, tmp_path):
    (tmp_path / "a.ply2.opt").write_text(f'Printf("ran") > "{tmp_path / "trace"}";\n')
    with gmsh_session() as gmsh:
        gmsh.model.add("mine")
        assert measured(parse(TRIANGLE, "a.ply2")) == approx(2)
        assert (gmsh.model.getCurrent(), gmsh.model.getEntities()) == ("mine", [])
    assert not (tmp_path / "trace").exists()


@pytest.mark.parametrize(
    ("stand_in", "cause"),
    [
        ("raise OSError('libGLU.so.1: not found')", "libGLU.*install its system libraries"),
        ("import os; os.abort()", "crashed"),
        ("import time; time.sleep(60)", "did not finish"),
    ],
)
def test_a_gmsh_that_fails_takes_nothing_with_it(shared_path, monkeypatch, stand_in, cause):
    if WORLD.rank == 0:
        (shared_path / "gmsh.py").write_text(stand_in)
    monkeypatch.syspath_prepend(shared_path)
    monkeypatch.setattr(apart, "_SECONDS", 1 if "sleep" in stand_in else 60)
    with pytest.raises(fo.InputError, match=cause):
        read(shared_path, TRIANGLE, "a.ply2")
