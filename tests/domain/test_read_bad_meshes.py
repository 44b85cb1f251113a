import random

import pytest
from mesh_files import GMSH22, GMSH41, UCD, WORLD, read, size, written_by_gmsh

import fe_opt as fo
from fe_opt.parallel import on_root

HUGE = str(10**12)
FAULTS = [
    ("", "the file is empty"),
    ("** bracket\n*Heading\n*Node\n1, 0., 0.\n", "holds no cells"),
    (b"\x89PNG\r\n\x1a\n", "neither like a gmsh mesh"),
    ("0 0 0 0 0\n", "holds no cells"),
    (UCD.replace("6 6", f"{HUGE} 6"), f"announces {HUGE} nodes"),
    (UCD.replace("6 6", "6 5"), "header is wrong"),
    (UCD.removesuffix("3 80 line 1 4\n"), "truncated"),
    (UCD.removesuffix(" 4\n"), "line 13 should hold 2 nodes for a line"),
    (UCD.replace("3.0 0 0", "3.0 0"), "line 4 should hold a node"),
    (UCD.replace("3.0", "3,0"), "line 4 holds '3,0'"),
    (UCD.replace("3.0", "nan"), "line 4 holds 'nan'"),
    (UCD.replace("3.0", "1e300"), "node 2 has a huge or undefined coordinate"),
    (UCD.replace("5 quad", "5.5 quad"), "5.5 .* whole number"),
    (UCD.replace("5 quad", "5 prism"), "'prism' are not supported"),
    (UCD.replace("5 quad", "5 blob"), "line 9 holds 'blob'"),
    (UCD.replace("1 2 5 4", "1 2 6 4"), "node 6, which is not defined"),
    (UCD.replace("5 3 2 0", "4 3 2 0"), "node 4 is defined more than once"),
    (UCD.replace("1 2 5 4", "1 2 4 4"), "a node is repeated"),
    (UCD.replace("1 2 5 4", "1 2 4 5"), r"nodes \[1, 2, 4, 5\] is (degenerate|tangled)"),
    (UCD.replace("5 3 2 0", "5 1.2 0.2 0"), "not convex"),
    (UCD.replace("line 1 4", "line 0 4"), r"nodes \[0, 4\] and tag 80 is no facet"),
    (UCD.replace("line 1 4", "line 1 44"), r"nodes \[1, 44\] and tag 80 is no facet"),
    (UCD.replace("line 1 4", "quad 0 2 4 1"), "degenerate|tangled"),
    (GMSH22.replace("30 3 2 0", "30 1 0 0"), "no length, area or volume"),
    (GMSH22.replace("1 1 2 4 1 10 7000000000", "1 2 2 9 1 10 30 50"), "more than two cells"),
    (GMSH22.replace("$Nodes\n5", f"$Nodes\n{HUGE}"), r"counts in the \$Nodes"),
    (GMSH22.replace("10 40 30", "10 40"), "line 21 should hold its tags and then 3 nodes"),
    (GMSH22.replace("3 2 2 9", "3 21 2 9"), "type 21 is not supported"),
    (GMSH22.replace("3 2 2 9", "3 16 2 9"), "SecondOrderIncomplete"),
    (GMSH22.replace("3 2 2 9", "3 6 2 9"), "prisms"),
    (GMSH22.replace('"plate"', "plate"), "dimension number"),
    (GMSH22 + GMSH22, "more than one"),
    (GMSH41.replace("4.1 0 8", "4 0 8"), "format 4 is not supported"),
    (GMSH41.replace("4.1 0 8", "4.1 1 8"), "binary header is damaged"),
    (GMSH41.replace("2 1 0 5", f"2 1 0 {HUGE}"), r"counts in the \$Nodes"),
    (GMSH41.replace("1 5 10", f"1 {HUGE} 10"), r"counts in the \$Nodes"),
    (GMSH41.replace("2 3 1 3", f"{HUGE} 3 1 3"), r"counts in the \$Elements"),
    (GMSH41.replace("0 1 1 0", f"0 1 {HUGE} 0"), r"counts in the \$Entities"),
    (GMSH41.replace("3 2 0\n", "3 two 0\n"), "line 24 holds 'two'"),
    (GMSH41.removesuffix("$EndElements\n"), r"truncated: \$Elements"),
    (GMSH41.partition("$Nodes")[0], r"no \$Nodes"),
    (GMSH41 + "$PartitionedEntities\n$EndPartitionedEntities\n", "partitioned"),
]


@pytest.mark.parametrize(("content", "cause"), FAULTS, ids=[cause for _, cause in FAULTS])
def test_every_rank_hears_the_file_and_the_cause(shared_path, content, cause):
    with pytest.raises(fo.InputError, match=rf"faulty\.inp: .*({cause})"):
        read(shared_path, content, "faulty.inp")


def test_missing_file_and_folder(shared_path):
    with pytest.raises(fo.InputError, match=r"absent\.msh: no such file"):
        fo.read_mesh(shared_path / "absent.msh")
    with pytest.raises(fo.InputError, match="is a directory"):
        fo.read_mesh(shared_path)


@pytest.mark.parametrize(
    ("content", "format", "cause"),
    [(UCD, "gmsh", "MeshFormat"), (GMSH22, "ucd", "five counts"), (UCD, "udc", "mean 'ucd'")],
)
def test_wrong_format(shared_path, content, format, cause):
    with pytest.raises(fo.InputError, match=cause):
        read(shared_path, content, format=format)


def test_scripts_are_not_run(shared_path):
    trace = shared_path / "trace.txt"
    script = f'Printf("ran") > "{trace}";\n'
    with pytest.raises(fo.InputError, match="neither like a gmsh mesh"):
        read(shared_path, script, "script.msh")
    on_root(WORLD, lambda: (shared_path / "a.msh.opt").write_text(script))
    assert size(read(shared_path, GMSH41, "a.msh").dx()) == pytest.approx(6)
    assert not trace.exists()


@pytest.fixture(params=[(2.2, False), (2.2, True), (4.1, False), (4.1, True)], ids=str)
def square_file(request, shared_path):
    def draw(model):
        model.occ.addRectangle(0, 0, 0, 1, 1)
        model.occ.synchronize()
        model.addPhysicalGroup(2, [1], name="square")
        model.addPhysicalGroup(1, [1], name="side")

    version, binary = request.param
    path = shared_path / "square.msh"
    return written_by_gmsh(path, draw, version=version, binary=binary, MeshSizeMin=1).read_bytes()


def test_a_file_cut_anywhere_is_refused(shared_path, square_file):
    for length in range(0, len(square_file.rstrip()), 7):
        with pytest.raises(fo.InputError):
            read(shared_path, square_file[:length])


def test_random_damage_gives_a_mesh_or_an_input_error(shared_path, square_file):
    generator, refused = random.Random(0), 0
    for _ in range(150):
        damaged = bytearray(square_file)
        damaged[generator.randrange(len(damaged))] = generator.choice(b"0123456789-. \n\0\x7f\xff")
        try:
            read(shared_path, bytes(damaged))
        except fo.InputError:
            refused += 1
    assert refused > 0
