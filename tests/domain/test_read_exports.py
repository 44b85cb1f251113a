"""Every format that gmsh or meshio writes: read back whole, and cut at random points."""

import contextlib
import random
import re
import signal
import warnings

import numpy as np
import pytest
from exported import Boxes, measured, parsed
from mesh_files import WORLD, size
from pytest import approx

import fe_opt as fo
from fe_opt.parallel import on_root

NAMES, NUMBERS, CELLS, NONE = ["soft", "hard", "inlet"], [1, 2, 3], [1, 2], []
# The file, the writer's options, and the tags that it keeps of soft, hard and the inlet.
BY_GMSH = [
    ("a.msh", {}, NAMES),
    ("a.msh", {"Binary": 1}, NAMES),
    ("a.msh", {"MshFileVersion": 2.2, "SaveParametric": 1}, NAMES),
    ("a.msh", {"MshFileVersion": 2.2, "SaveParametric": 1, "Binary": 1}, NAMES),
    ("a.inp", {"SaveGroupsOfNodes": 1}, NAMES),
    ("a.unv", {}, NAMES),
    ("a.unv", {"SaveGroupsOfNodes": 1}, NAMES),
    ("a.med", {}, NAMES),
    ("a.su2", {}, [None, None, "inlet"]),
    ("a.mesh", {}, NUMBERS),
    ("a.vtk", {}, NUMBERS),
    ("a.vtk", {"Binary": 1}, NUMBERS),
    *[("a.bdf", {"BdfFieldFormat": style}, NUMBERS) for style in range(3)],
]
# The file, meshio's format, the array for the tags, its options, and the tags that it keeps.
BY_MESHIO = [
    ("a.avs", "avsucd", "avsucd:material", {}, NUMBERS),
    ("a.inp", "abaqus", None, {}, NONE),
    ("a.xdmf", "xdmf", "tags", {}, NUMBERS),
    ("a.xdmf", "xdmf", "tags", {"data_format": "XML"}, NUMBERS),
    *[("a.vtu", "vtu", "tags", {"binary": binary}, NUMBERS) for binary in (True, False)],
    *[("a.vtk", "vtk", "tags", {"binary": binary}, NUMBERS) for binary in (True, False)],
    ("a.vtk", "vtk42", "tags", {}, NUMBERS),
    ("a.med", "med", "cell_tags", {}, NAMES),
    ("a.mesh", "medit", "medit:ref", {}, NUMBERS),
    ("a.meshb", "medit", "medit:ref", {}, NUMBERS),
    ("a.su2", "su2", None, {"facets": False}, NONE),
    ("a.bdf", "nastran", "nastran:ref", {}, NUMBERS),
    (
        "a.nas",
        "nastran",
        "nastran:ref",
        {"point_format": "free", "cell_format": "fixed-large"},
        NUMBERS,
    ),
    ("a.xml", "dolfin-xml", "region", {"facets": False}, CELLS),
    ("a.exo", "exodus", None, {}, NONE),
]
# The file, the format, and the dimensions that it can hold. None is gmsh as the writer.
UNCHECKED = [
    ("a.cgns", None, (2, 3)),
    ("a.diff", None, (3,)),
    ("a.ply2", None, (2,)),
    ("a.off", None, (2,)),
    ("a.obj", None, (2,)),
    *[(f"a.{e}", e, (2,)) for e in ("obj", "off", "ply", "wkt")],
    *[(f"a.{e}", e, (2, 3)) for e in ("mdpa", "h5m", "hmf", "ugrid")],
    ("a.msh", "ansys", (2, 3)),
    ("a.vol", "netgen", (2, 3)),
    ("a.vol.gz", "netgen", (3,)),
    ("a.post", "permas", (2, 3)),
    ("a.dat", "tecplot", (2, 3)),
    ("a.cgns", "cgns", (3,)),
    ("a.f3grid", "flac3d", (3,)),
    ("a.node", "tetgen", (3,)),
]
# With no closing line, a file can lose its last number's end, and whatever follows its cells.
OPEN_ENDED = (".inp", ".avs", ".su2", ".vtk", ".unv")


def named(case):
    return "-".join(re.findall(r"[\w.]+", str(case)))


@contextlib.contextmanager
def time_limit(seconds=60):
    def stop(*_):
        pytest.fail("The reader did not end.")

    previous = signal.signal(signal.SIGALRM, stop)
    signal.alarm(seconds)
    try:
        yield
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, previous)


def check_whole(mesh, boxes, tags, cubes=False):
    assert len(mesh.cells) == boxes.count(cubes)
    assert measured(mesh) == approx(sum(boxes.sizes[:2]))
    for tag, expected, facets in zip(tags, boxes.sizes, (False, False, True), strict=False):
        if tag is not None:
            assert measured(mesh, tag, facets=facets) == approx(expected)


def cut(path, seed, count):
    """What is read of the file when it ends at random points, if that is not refused."""
    content, found = path.read_bytes(), []
    for length in random.Random(seed).sample(range(1, len(content.rstrip())), count):
        path.write_bytes(content[:length])
        with time_limit(), warnings.catch_warnings(record=True, action="always") as said:
            try:
                found.append((content[:length], parsed(path), said))
            except fo.InputError as error:
                assert not re.search(r"Error\(|Error:|\bb['\"]|np\.|<class", str(error))
    return found


def check_cuts(path, whole, seed):
    for content, mesh, said in cut(path, seed, 25):
        if path.suffix in OPEN_ENDED or said:
            is_in_last_cell = not content[-1:].isspace()
            assert path.suffix == ".inp" or said or len(mesh.cells) == len(whole.cells)
            assert len(mesh.cells) <= len(whole.cells) or is_in_last_cell
        else:
            assert np.array_equal(mesh.points[mesh.cells], whole.points[whole.cells])
            assert np.array_equal(mesh.markers, whole.markers)


@pytest.mark.serial
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("case", BY_GMSH, ids=named)
def test_what_gmsh_exports(tmp_path, case, dim):
    name, options, tags = case
    for seed, (cubes, order) in enumerate([(True, 1), (True, 2), (False, 2), (False, 1)]):
        boxes = Boxes(dim, seed)
        mesh = parsed(boxes.export(tmp_path / name, cubes=cubes, order=order, **options))
        assert mesh.degree == order
        check_whole(mesh, boxes, tags, cubes)
    check_cuts(tmp_path / name, mesh, dim)


@pytest.mark.serial
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("case", BY_MESHIO, ids=named)
def test_what_meshio_writes(tmp_path, case, dim):
    name, format, array, options, tags = case
    boxes = Boxes(dim, len(format))
    mesh = parsed(boxes.convert(tmp_path / name, format, array, **options))
    check_whole(mesh, boxes, tags)
    check_cuts(tmp_path / name, mesh, dim)


@pytest.mark.serial
@pytest.mark.parametrize("binary", [0, 1])
def test_stl(tmp_path, binary):
    boxes = Boxes(2, binary)
    check_whole(parsed(boxes.export(tmp_path / "a.stl", Binary=binary)), boxes, NONE)
    assert all(len(mesh.cells) == 16 for _, mesh, _ in cut(tmp_path / "a.stl", 0, 25))


@pytest.mark.serial
@pytest.mark.parametrize("case", UNCHECKED, ids=named)
def test_other_formats_are_never_read_without_a_warning(tmp_path, case):
    name, format, dims = case
    for dim in dims:
        boxes, path = Boxes(dim, dim), tmp_path / name
        boxes.convert(path, format, None, facets=False) if format else boxes.export(path)
        with pytest.warns(UserWarning, match="not checked that all zones"):
            check_whole(parsed(path), boxes, NAMES if case[:2] == ("a.cgns", None) else NONE)
        in_a_process = path.suffix in (".diff", ".ply2", ".f3grid")
        assert all(said for _, _, said in cut(path, dim, 2 if in_a_process else 25))


@pytest.mark.serial
@pytest.mark.parametrize(
    ("ending", "name"),
    [
        *[("key", "LS-DYNA"), ("rad", "Radioss"), ("neu", "Gambit"), ("dat", "Tochnog")],
        *[("m", "MATLAB"), ("mail", "CEA"), ("ir3", "Iridium"), ("p3d", "Plot3D")],
        *[("wrl", "scene"), ("x3d", "scene"), ("pos", "script"), ("msh1", "format 1")],
        *[("msh3", "format 3"), ("brep", "CAD")],
    ],
)
def test_the_other_exports_of_gmsh_are_named_with_a_remedy(tmp_path, ending, name):
    with pytest.raises(fo.InputError, match=rf"{name}.* is not (read|supported): \w+"):
        parsed(Boxes(3, 0).export(tmp_path / f"a.{ending}"))


@pytest.mark.filterwarnings("ignore:.*was not checked")
@pytest.mark.parametrize(
    "ending", ["unv", "med", "su2", "mesh", "bdf", "vtk", "cgns", "xml", "exo"]
)
def test_every_rank_gets_the_mesh_or_the_refusal(shared_path, ending):
    boxes, path = Boxes(2, 5), shared_path / f"a.{ending}"
    format = {"xml": "dolfin-xml", "exo": "exodus"}.get(ending)
    on_root(
        WORLD,
        lambda: boxes.convert(path, format, None, facets=False) if format else boxes.export(path),
    )
    domain = fo.read_mesh(path)
    assert size(domain.dx()) == approx(sum(boxes.sizes[:2]))
    if not format:
        assert size(domain.ds("inlet" if "inlet" in repr(domain) else 3)) == approx(boxes.sizes[2])
    on_root(WORLD, lambda: path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 5]))
    with pytest.raises(fo.InputError, match="truncated"):
        fo.read_mesh(path)
