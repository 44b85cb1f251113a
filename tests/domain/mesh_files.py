"""Small mesh files for the readers' tests, and measurements of what was read."""

from contextlib import contextmanager

from mpi4py import MPI

from dolfinx import fem

import fe_opt as fo
from fe_opt.parallel import on_root

WORLD = MPI.COMM_WORLD

# The rectangle (0, 3) × (0, 2), split at x = 1. Tags: 0 left, 7 bottom, 80 the interface.
UCD = """\
6 6 0 0 0
0 0. 0 0
1 1 0 0
2 3.0 0 0
3 0 2 0
4 1 2 0
5 3 2 0
0 0 quad 0 1 4 3
1 5 quad 1 2 5 4
0 0 line 3 0
1 7 line 0 1
2 7 line 2 1
3 80 line 1 4
"""

# The rectangle (0, 3) × (0, 2) as two triangles, with sparse ids and an unused node.
GMSH22 = """\
$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
2
1 4 "côté bas"
2 9 "plate"
$EndPhysicalNames
$Nodes
5
10 0 0 0
7000000000 3 0 0
30 3 2 0
40 0 2 0
50 9 9 9
$EndNodes
$Elements
3
1 1 2 4 1 10 7000000000
2 2 2 9 1 10 7000000000 30
3 2 2 9 1 10 40 30
$EndElements
"""

GMSH41 = """\
$MeshFormat
4.1 0 8
$EndMeshFormat
$PhysicalNames
2
1 4 "côté bas"
2 9 "plate"
$EndPhysicalNames
$Entities
0 1 1 0
1 0 0 0 3 0 0 1 -4 0
1 0 0 0 3 2 0 1 9 1 1
$EndEntities
$Nodes
1 5 10 7000000000
2 1 0 5
10
7000000000
30
40
50
0 0 0
3 0 0
3 2 0
0 2 0
9 9 9
$EndNodes
$Elements
2 3 1 3
1 1 1 1
1 10 7000000000
2 1 2 2
2 10 7000000000 30
3 10 40 30
$EndElements
"""


def read(folder, content, name="mesh.inp", **options):
    """Write `content`, text or bytes, and read it as a mesh."""
    data = content.encode() if isinstance(content, str) else content
    on_root(WORLD, lambda: (folder / name).write_bytes(data))
    return fo.read_mesh(folder / name, **options)


def integral(form):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(form)))


def size(measure):
    """The length, area or volume under a measure."""
    return integral(1 * measure)


@contextmanager
def gmsh_session(**options):
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        yield gmsh
    finally:
        gmsh.finalize()


def written_by_gmsh(path, draw, *, version=4.1, binary=False, **options):
    """Have gmsh mesh and save what `draw(model)` draws."""

    def write():
        with gmsh_session(MshFileVersion=version, Binary=binary, **options) as gmsh:
            draw(gmsh.model)
            gmsh.model.mesh.generate(gmsh.model.getDimension())
            gmsh.write(str(path))

    on_root(WORLD, write)
    return path
