"""Abaqus, XDMF, VTU and meshio's formats, as their own writers make them."""

import random

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import io
from mesh_files import WORLD, read, size, written_by_gmsh
from pytest import approx

import fe_opt as fo
from fe_opt.meshes.box import unit_box
from fe_opt.parallel import on_root

# The rectangle (0, 3) × (0, 2), as Abaqus/CAE would write it.
ABAQUS = """\
*Heading
 Job 1, with 2 cells
** a comment, *Node
*Part, name=Part-1
*Node
  10, 0., 0.
  11, 1., 0.
  12, 3.0D0, 0.
** another
  20, 0., 2.
  21, 1., 2.
  22, 3., 2.
*Element, type=CPE4R, elset=All
1, 10, 11, 21, 20
2, 11, 12,
   22, 21
*Elset, elset="béton, armé", generate
 1, 1
*End Part
*Assembly, name=Assembly
*Instance, name=Part-1-1, part=Part-1
*End Instance
*Elset, elset=_far_S2, internal,
 instance=Part-1-1
 2,
*ELSET, ELSET=both
"Béton, armé", Part-1-1.2
*Surface, type=ELEMENT, name=far
_far_S2, S2
*Nset, nset=bottom
10, 11, 12
*End Assembly
*Material, name=steel
*Elastic
210000., 0.3
"""


@pytest.mark.parametrize(
    "encode", [str.encode, lambda text: text.replace("\n", " \r\n").encode("utf-8-sig")]
)
def test_abaqus_sets_and_surfaces_become_tags(shared_path, encode):
    domain = read(shared_path, encode(ABAQUS), "pièce 1.INP")
    assert [size(domain.dx(tag)) for tag in ("All", "béton, armé", "both")] == approx([6, 2, 6])
    assert [size(domain.ds(tag)) for tag in ("far", "bottom")] == approx([2, 3])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("CPE4R", "C3D6", "type 'C3D6' are not supported"),
        ("   22, 21", "   22", "after line 13 lack nodes"),
        ("11, 1., 0.", "11, 1.", "line 7 should hold a node"),
        ("11, 1., 0.", "11, one, 0.", "line 7 holds 'one'"),
        ("*End Instance", "5., 0., 0.\n*End Instance", r"\*INSTANCE on line 21 places nodes"),
        ("*End Part", "*Include, input=more.inp", r"\*INCLUDE.*another file"),
        ("*End Part", "*End Part\n*Part, name=B\n*End Part", r"\*PART.*one of several"),
        (" 1, 1\n", f" 1, {10**12}\n", "first id"),
        ("_far_S2, S2", "near, S2", "'near' .* is not defined"),
    ],
)
def test_faults_in_an_abaqus_file_are_named(shared_path, old, new, cause):
    with pytest.raises(fo.InputError, match=cause):
        read(shared_path, ABAQUS.replace(old, new))


def draw_rod(model):
    """A cylinder of radius 1 and length 1, whose end x = 1 is tagged."""
    model.occ.addCylinder(0, 0, 0, 1, 0, 0, 1)
    model.occ.synchronize()
    model.addPhysicalGroup(3, [1], 4, "rod")
    ends = model.getEntitiesInBoundingBox(0.9, -2, -2, 1.1, 2, 2, 2)
    model.addPhysicalGroup(2, [tag for _, tag in ends], 7, "end")


@pytest.mark.parametrize(
    ("name", "order"),
    [("a.inp", 2), ("a.vtk", 2), ("b.VTU", 2), ("b.xdmf", 2), ("b.mesh", 1), ("b.vtu", 1)],
)
def test_every_format_gives_the_mesh_that_gmsh_made(shared_path, name, order):
    options = {"ElementOrder": order, "MeshSizeMin": 0.9}
    original = written_by_gmsh(shared_path / "rod.msh", draw_rod, version=2.2, **options)
    if name.startswith("a"):
        written_by_gmsh(shared_path / name, draw_rod, **options)
    else:
        on_root(WORLD, lambda: meshio.read(original, "gmsh").write(shared_path / name))
    found = []
    for domain in map(fo.read_mesh, (original, shared_path / name)):
        end, x = "end" if "end" in repr(domain) else 7, ufl.SpatialCoordinate(domain.mesh)
        found.append(
            [
                fo.evaluate(f * m)
                for f in (1, x[0] * x[1] ** 2)
                for m in (domain.dx(), domain.ds(end))
            ]
        )
    assert found[1] == approx(found[0], rel=1e-9)


@pytest.mark.parametrize(
    ("dimension", "cell"), [(1, "cube"), (2, "cube"), (3, "simplex"), (3, "cube")]
)
def test_xdmf_from_dolfinx_keeps_its_facet_tags(shared_path, dimension, cell):
    box = unit_box(dimension, 2, cell=cell)
    with io.XDMFFile(WORLD, shared_path / "box.xdmf", "w") as file:
        file.write_mesh(box.mesh)
        file.write_meshtags(box.facet_tags, box.mesh.geometry)
    domain = fo.read_mesh(shared_path / "box.xdmf")
    assert fo.evaluate(ufl.SpatialCoordinate(domain.mesh)[0] * domain.ds(2)) == approx(1)
    assert size(domain.dx()) == approx(1)

    on_root(
        WORLD,
        lambda: (shared_path / "box.h5").write_bytes((shared_path / "box.h5").read_bytes()[:900]),
    )
    with pytest.raises(fo.InputError, match=r"box\.h5 are missing or damaged"):
        fo.read_mesh(shared_path / "box.xdmf")


def test_curved_hexahedra_from_xdmf(shared_path):
    def draw(model):
        model.occ.addDisk(0, 0, 0, 1, 1)
        model.occ.extrude([(2, 1)], 0, 0, 1, [1], recombine=True)
        model.occ.synchronize()

    options = {
        "ElementOrder": 2,
        "RecombineAll": 1,
        "MeshSizeMin": 0.8,
        "RecombinationAlgorithm": 3,
    }
    drum = fo.read_mesh(written_by_gmsh(shared_path / "drum.msh", draw, **options))
    with io.XDMFFile(WORLD, shared_path / "drum.xdmf", "w") as file:
        file.write_mesh(drum.mesh)
    again = fo.read_mesh(shared_path / "drum.xdmf")
    assert [size(again.dx()), size(again.ds())] == approx([size(drum.dx()), size(drum.ds())])


def two_triangles(path, arrays, **options):
    cells, data = (
        [("triangle", [[0, 1, 2], [0, 3, 2]])],
        {k: [np.array(v)] for k, v in arrays.items()},
    )
    points = [[0.0, 0, 0], [3, 0, 0], [3, 2, 0], [0, 1, 0]]
    on_root(
        WORLD, lambda: meshio.write_points_cells(path, points, cells, cell_data=data, **options)
    )
    return path


@pytest.mark.parametrize("name", ["two.vtu", "two.xdmf"])
def test_of_several_arrays_the_user_names_the_tags(shared_path, name):
    path = two_triangles(
        shared_path / name, {"material": [0, 5], "rank": [1, 1], "heat": [0.5, 1.5]}
    )
    with pytest.raises(fo.InputError, match=r"\['material', 'rank'\] may hold the tags"):
        fo.read_mesh(path)
    with pytest.raises(fo.InputError, match="Did you mean 'material'"):
        fo.read_mesh(path, tags="materials")
    assert size(fo.read_mesh(path, tags="material").dx(5)) == approx(1.5)


@pytest.mark.parametrize("kind", ["abaqus", "vtu", "xdmf"])
def test_random_damage_gives_a_mesh_or_an_input_error(shared_path, kind):
    options = {"vtu": {"binary": False}, "xdmf": {"data_format": "XML"}}
    content = ABAQUS.encode()
    if kind in options:
        content = two_triangles(
            shared_path / f"two.{kind}", {"t": [1, 2]}, **options[kind]
        ).read_bytes()
    generator, refused = random.Random(0), 0
    for attempt in range(120):
        damaged, at = bytearray(content), generator.randrange(len(content))
        damaged[at : None if attempt % 3 == 0 else at + 1] = generator.choices(
            b"0123456789-.,* \n\xff"
        )
        try:
            read(shared_path, bytes(damaged))
        except fo.InputError:
            refused += 1
    assert refused > 20


def test_a_mesh_that_cannot_fit_is_refused_at_once(monkeypatch):
    monkeypatch.setattr("fe_opt.domain.limits.machine_memory", lambda: 8e9)
    with pytest.raises(fo.ProblemError, match=r"needs over .* GB of memory"):
        unit_box(2, 32, refine=8)


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore:.*was not checked")
@pytest.mark.parametrize(
    "ending", [".msh", ".mdpa", ".ply", ".stl", ".post", ".dat", ".node", ".wkt", ".vtk", ".mesh"]
)
def test_a_truncated_file_for_meshio_neither_hangs_nor_loses_cells(tmp_path, ending):
    path = tmp_path / f"whole{ending}"
    grid = unit_box(3 if ending == ".node" else 2, 2, cell="simplex").mesh.geometry
    cells = grid.dofmaps[0].astype(int)
    kind = "tetra" if ending == ".node" else "triangle"
    meshio.write_points_cells(path, grid.x, [(kind, cells)])
    assert len(fo.read_mesh(path).mesh.geometry.dofmaps[0]) == len(cells)
    content = path.read_bytes()
    for length in np.linspace(1, len(content) - 50, 40).astype(int):
        path.write_bytes(content[:length])
        with pytest.raises(fo.InputError, match="whole"):
            fo.read_mesh(path)


def test_the_vtu_of_dolfinx_is_read_unless_it_is_a_piece(shared_path):
    with io.VTKFile(WORLD, shared_path / "box.pvd", "w") as file:
        file.write_mesh(unit_box(2, 4, length=3).mesh)
    WORLD.barrier()
    with pytest.raises(fo.InputError, match="only lists pieces"):
        fo.read_mesh(shared_path / "box.pvd")
    if WORLD.size == 1:
        assert size(fo.read_mesh(shared_path / "box_p0_000000.vtu").dx()) == approx(9)
    else:
        with pytest.raises(fo.InputError, match="one rank's piece"):
            fo.read_mesh(shared_path / "box_p0_000000.vtu")
