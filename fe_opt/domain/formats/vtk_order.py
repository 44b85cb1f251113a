"""Cells in VTK's order of nodes, which XDMF, Abaqus and meshio share, and arrays that tag them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import dolfinx.cpp.io
import dolfinx.io.gmsh
import dolfinx.mesh
import numpy as np

from fe_opt.domain.formats.description import CellBlock, Description, Names
from fe_opt.domain.formats.text import integers
from fe_opt.errors import InputError, unknown
from fe_opt.parallel import Array, Indices

# By shape, the nodes of a cell of order 1 and of order 2.
_NODES = {
    "point": (1,),
    "interval": (2, 3),
    "triangle": (3, 6),
    "quadrilateral": (4, 9),
    "tetrahedron": (4, 10),
    "hexahedron": (8, 27),
}
_USUAL_TAGS = ("gmsh:physical", "medit:ref", "CellEntityIds", "cell_tags", "facet_tags")

REMEDY = "use complete elements of order 1 or 2, and no prisms, pyramids or polygons"
# gmsh keeps its own order where a format has none for this cell.
HEXAHEDRON_FROM_GMSH = [
    *range(9),
    11,
    13,
    9,
    16,
    18,
    19,
    17,
    10,
    12,
    14,
    15,
    22,
    23,
    21,
    24,
    20,
    25,
    26,
]

type Orders = Mapping[tuple[str, int], Sequence[int]]


def block(shape: str, nodes: Indices, orders: Orders | None = None) -> CellBlock:
    """Elements of one shape. By shape and nodes, `orders` has the columns that give VTK's order."""
    if nodes.shape[1] not in _NODES.get(shape, ()):
        size = f" of {nodes.shape[1]} nodes" * (shape in _NODES)
        raise InputError(f"a {shape}{size} is not supported: {REMEDY}")
    nodes = nodes[:, (orders or {}).get((shape, nodes.shape[1]), slice(None))]
    degree = 1 + _NODES[shape].index(nodes.shape[1])
    if degree == 2:
        kind = dolfinx.mesh.to_type(shape)
        to_gmsh = np.argsort(dolfinx.io.gmsh.cell_perm_array(kind, nodes.shape[1]))
        nodes = nodes[:, dolfinx.cpp.io.perm_vtk(kind, nodes.shape[1])][:, to_gmsh]
    return CellBlock(shape, degree, nodes.astype(np.int64), None)


def tag_array(arrays: Mapping[str, np.ndarray], wanted: str | None) -> str | None:
    """The array of cell data that holds the tags: the one wanted, a usual one, or the only one."""
    if wanted is not None and wanted not in arrays:
        raise InputError(unknown("array of tags", wanted, arrays))
    names = [wanted] if wanted is not None else [name for name in _USUAL_TAGS if name in arrays][:1]
    names = names or [
        name
        for name, array in arrays.items()
        if array.dtype.kind in "iu"
        and array.size == len(array)
        and not name.startswith(("vtk", "gmsh:"))
    ]
    if len(names) > 1:
        raise InputError(f"any of the arrays {names} may hold the tags: name one with `tags`")
    return names[0] if names else None


def with_tags(blocks: list[CellBlock], array: np.ndarray) -> list[CellBlock]:
    """The blocks, given one whole number for each of their cells in turn."""
    ends = np.cumsum([0, *(len(each.nodes) for each in blocks)])
    if array.size != ends[-1]:
        raise InputError(f"the array of tags has {array.size} numbers for {ends[-1]} cells")
    parts = np.split(integers(array.ravel(), "a tag"), ends[1:])
    return [replace(each, groups=part) for each, part in zip(blocks, parts, strict=False)]


def description(points: np.ndarray, blocks: list[CellBlock], names: Names) -> Description:
    """A mesh whose nodes are numbered from 0."""
    points = padded(points)
    return Description(np.arange(len(points)), points, blocks, names)


def padded(points: np.ndarray) -> Array:
    """The points with three coordinates each."""
    if points.ndim != 2 or points.shape[1] > 3:
        raise InputError("it holds no nodes with up to three coordinates")
    with np.errstate(invalid="ignore"):  # A NaN is refused later, with its node.
        return np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1])))
