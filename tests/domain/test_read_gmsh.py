import math
import struct

import pytest
import ufl
from mesh_files import GMSH22, GMSH41, WORLD, gmsh_session, integral, read, size, written_by_gmsh
from pytest import approx

import fe_opt as fo
from fe_opt.domain.read import from_gmsh

every_format = pytest.mark.parametrize(
    ("version", "binary"), [(2.2, False), (2.2, True), (4.1, False), (4.1, True)]
)


def at_x(model, dim, x):
    box = (x - 1e-3, -9, -9, x + 1e-3, 9, 9)
    return [entity for _, entity in model.getEntitiesInBoundingBox(*box, dim)]


def draw_blocks(model, dim=2):
    """(0, 3) × (0, 2) × (0, 1), up to dimension `dim`, as entities 1 and 2 that meet at x = 1."""
    occ = model.occ
    for start, length in [(0, 1), (1, 2)]:
        if dim == 1:
            occ.addLine(occ.addPoint(start, 0, 0), occ.addPoint(start + length, 0, 0))
        elif dim == 2:
            occ.addRectangle(start, 0, 0, length, 2)
        else:
            occ.addBox(start, 0, 0, length, 2, 1)
    occ.removeAllDuplicates()
    occ.synchronize()


def draw_tagged_blocks(model, dim=2):
    draw_blocks(model, dim)
    model.addPhysicalGroup(dim, [1], 1, "béton armé")
    model.addPhysicalGroup(dim, [2], 20)
    model.addPhysicalGroup(dim - 1, at_x(model, dim - 1, 3), 1, "outlet")
    model.addPhysicalGroup(dim - 1, at_x(model, dim - 1, 1), 5, "joint")


def draw_overlaps(model):
    draw_tagged_blocks(model)
    model.addPhysicalGroup(2, [1, 2], 3, "all")
    model.addPhysicalGroup(2, [2], 4)
    model.addPhysicalGroup(1, at_x(model, 1, 0) + at_x(model, 1, 3), 2, "ends")
    model.addPhysicalGroup(0, at_x(model, 0, 0), 6, "corners")


def check_overlaps(domain):
    areas = [size(domain.dx(*tags)) for tags in [[], [1], [20], [4], ["all"], [3, 20]]]
    assert areas == approx([6, 2, 4, 4, 6, 6])
    assert [size(domain.ds(tag)) for tag in ("outlet", "ends", 2)] == approx([2, 4, 4])
    assert size(domain.dS("joint")) == approx(2)
    assert "cell tags ['all', 'béton armé', 1, 3, 4, 20]" in repr(domain)


@every_format
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    ("dim", "cell"),
    [(1, "interval"), (2, "triangle"), (2, "quadrilateral"), (3, "tetrahedron"), (3, "hexahedron")],
)
def test_every_cell_in_every_format(shared_path, dim, cell, order, version, binary):
    def draw(model):
        draw_tagged_blocks(model, dim)
        if cell in ("quadrilateral", "hexahedron"):
            model.mesh.setTransfiniteAutomatic()

    options = {"version": version, "binary": binary, "ElementOrder": order, "MeshSizeMin": 0.7}
    domain = fo.read_mesh(written_by_gmsh(shared_path / "blocks.msh", draw, **options))
    mesh, section = domain.mesh, 1 if dim == 1 else 2
    assert (mesh.topology.cell_name(), mesh.geometry.dim) == (cell, dim)
    assert mesh.geometry.cmaps[0].degree == order
    x = ufl.SpatialCoordinate(mesh)[0]
    by_part = x * domain.dx("béton armé", degree=2) + 10 * x * domain.dx(20, degree=2)
    assert integral(by_part) == approx(section * (0.5 + 40))
    assert integral(x * domain.ds("outlet", degree=2)) == approx(3 * section)
    assert integral(x("+") * domain.dS("joint", degree=2)) == approx(section)


@pytest.mark.parametrize("cubes", [False, True])
def test_second_order_cells_follow_a_circle(shared_path, cubes):
    def draw(model):
        model.occ.addDisk(0, 0, 0, 1, 1)
        model.occ.synchronize()

    options = {"ElementOrder": 2, "SubdivisionAlgorithm": cubes, "SaveParametric": 1}
    domain = fo.read_mesh(written_by_gmsh(shared_path / "disc.msh", draw, **options))
    # A polygon with as many sides is off by more than 1e-3.
    assert [size(domain.dx()), size(domain.ds())] == approx([math.pi, 2 * math.pi], rel=2e-5)


@every_format
@pytest.mark.three_ranks
def test_overlapping_groups(shared_path, version, binary):
    path = written_by_gmsh(shared_path / "a.msh", draw_overlaps, version=version, binary=binary)
    check_overlaps(fo.read_mesh(path))


@every_format
def test_without_groups_there_are_no_tags(shared_path, version, binary):
    path = written_by_gmsh(shared_path / "a.msh", draw_blocks, version=version, binary=binary)
    domain = fo.read_mesh(path)
    assert [size(domain.dx()), size(domain.ds())] == approx([6, 10])
    assert domain.cell_tags is None
    for measure in (domain.dx, domain.ds, domain.dS):
        for tag in (0, 1):
            with pytest.raises(fo.ProblemError, match="Available: none"):
                measure(tag)


def test_a_tag_that_the_file_lacks_is_no_zero_integral(shared_path):
    domain = read(shared_path, GMSH41, "a.msh")
    with pytest.raises(fo.ProblemError, match="Available: 'côté bas', 4"):
        domain.ds("top")


def test_a_name_without_elements_is_no_zero_integral(shared_path):
    domain = read(shared_path, GMSH22.replace('2 9 "plate"', '2 8 "plate"'), "a.msh")
    with pytest.raises(fo.ProblemError, match="'plate' marks no cell"):
        domain.dx("plate")


def test_cells_outside_all_groups_are_kept(shared_path):
    def draw(model):
        draw_blocks(model)
        model.addPhysicalGroup(2, [2], 1)

    domain = fo.read_mesh(written_by_gmsh(shared_path / "a.msh", draw, SaveAll=1))
    assert [size(domain.dx()), size(domain.dx(1))] == approx([6, 4])


def test_forgetting_the_interior_is_pointed_out(shared_path):
    def draw(model):
        draw_blocks(model)
        model.addPhysicalGroup(1, at_x(model, 1, 0), 1)

    path = written_by_gmsh(shared_path / "a.msh", draw)
    # The suite turns warnings into errors, which reach every rank.
    with pytest.raises(UserWarning, match="does the interior lack one"):
        fo.read_mesh(path)


def test_zero_is_a_tag_beside_other_tags(shared_path):
    domain = read(shared_path, GMSH22.replace("3 2 2 9", "3 2 2 0"), "a.msh")
    assert [size(domain.dx(0)), size(domain.dx(9))] == approx([3, 3])


@pytest.mark.parametrize("text", [GMSH22, GMSH41], ids=["2.2", "4.1"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", " \r\n"])
def test_encodings_and_sparse_ids(shared_path, text, encoding, newline):
    domain = read(shared_path, text.replace("\n", newline).encode(encoding), "plaque à trous.MSH")
    assert domain.mesh.geometry.dim == 2
    assert [size(domain.dx("plate")), size(domain.ds("côté bas"))] == approx([6, 3])


def test_big_endian_with_many_elements_under_one_header(shared_path):
    corners = [(1, 0, 0, 0), (2, 3, 0, 0), (3, 3, 2, 0), (4, 0, 2, 0)]
    content = b"$MeshFormat\n2.2 1 8\n%b\n$EndMeshFormat\n" % struct.pack(">i", 1)
    content += b"$Nodes\n4\n%b\n$EndNodes\n" % b"".join(struct.pack(">i3d", *c) for c in corners)
    elements = struct.pack(">13i", *(2, 2, 1), *(1, 7, 1, 2, 3), *(2, 8, 1, 3, 4))
    domain = read(shared_path, content + b"$Elements\n2\n%b\n$EndElements\n" % elements, "a.msh")
    assert [size(domain.dx(7)), size(domain.dx(8))] == approx([3, 3])


@pytest.mark.three_ranks
def test_from_a_model_that_only_rank_0_built():
    with gmsh_session() as gmsh:
        if WORLD.rank == 0:
            draw_overlaps(gmsh.model)
            gmsh.model.mesh.generate(2)
        check_overlaps(from_gmsh(gmsh.model, WORLD))


def test_a_model_that_was_not_meshed():
    with (
        gmsh_session() as gmsh,
        pytest.raises(fo.InputError, match="gmsh model: it holds no cells"),
    ):
        from_gmsh(gmsh.model, WORLD)


@pytest.mark.filterwarnings("ignore:The mesh mixes")
@pytest.mark.parametrize("order", [1, 2])
def test_quadrilaterals_among_triangles_are_split(shared_path, order):
    def draw(model):
        draw_overlaps(model)
        model.mesh.setRecombine(2, 2)

    domain = fo.read_mesh(written_by_gmsh(shared_path / "mixed.msh", draw, ElementOrder=order))
    assert domain.mesh.topology.cell_name() == "triangle"
    check_overlaps(domain)
