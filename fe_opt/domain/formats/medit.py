"""Medit's .mesh as text: keywords, each followed by a count and by records that end in a tag."""

import re
import warnings
from dataclasses import replace

import numpy as np

from fe_opt.domain.formats import vtk_order
from fe_opt.domain.formats.description import Description
from fe_opt.domain.formats.text import integers, miscounted, numbers, sections
from fe_opt.errors import InputError

# The shape, and how many nodes it may have. gmsh writes curved boxes under the plain keywords.
_ELEMENTS = {
    "Edges": ("interval", [2]),
    "EdgesP2": ("interval", [3]),
    "Triangles": ("triangle", [3]),
    "TrianglesP2": ("triangle", [6]),
    "Quadrilaterals": ("quadrilateral", [4, 8, 9]),
    "QuadrilateralsQ2": ("quadrilateral", [9]),
    "Tetrahedra": ("tetrahedron", [4]),
    "TetrahedraP2": ("tetrahedron", [10]),
    "Hexahedra": ("hexahedron", [8, 20, 27]),
    "Hexaedra": ("hexahedron", [8]),
}
# These hold no cells.
_SKIPPED = re.compile(
    r"MeshVersionFormatted|Identifier|Geometry|Corners|Ridges|BoundingBox|AngleOfCornerBound"
    r"|(Required|Normal|Tangent|SubDomain|Parallel|Cracked|SolAt|hVertices|MeshSupport)\w*"
    r"|\w+(On|Support)[A-Z]\w+"
)


def recognises(content: bytes) -> bool:
    """Whether it opens with its version."""
    return re.match(rb"(?:\s|#[^\r\n]*+)*+MeshVersionFormatted", content) is not None


def parse(content: bytes) -> Description:
    """The references of elements are their tags."""
    listed = sections(content, rb"(?<!\S)([A-Z]\w*)", rb'#.*|"[^"]*"')
    is_closed = any(keyword == "End" for keyword, _, _ in listed)
    dim, points, blocks = 0, None, []
    for position, (keyword, body, line) in enumerate(listed, 1):
        is_cut = not is_closed and position == len(listed)
        if is_cut and not body.strip():
            raise InputError(f"the file is truncated after {keyword} on line {line}")
        if _SKIPPED.fullmatch(keyword) or (keyword == "End" and not body.strip()):
            continue
        heading, values = np.split(numbers(body, line), [1])
        count = int(integers(heading, "a count").sum())
        if keyword == "Dimension":
            dim = count
        elif keyword in _ELEMENTS or (keyword == "Vertices" and points is None and dim in (2, 3)):
            shape, sizes = _ELEMENTS.get(keyword, ("", [dim]))
            # Without a closing line, only the plain size is safe from a cut.
            fitting = [
                n for n in sizes[: None if is_closed else 1] if count * (n + 1) == len(values)
            ]
            if not fitting:
                found = len(values) // (sizes[0] + 1)
                raise miscounted(f"{keyword} on line {line}", count, found, is_cut)
            rows = values.reshape(count, fitting[0] + 1)
            if not shape:
                points = rows[:, :-1]
                continue
            whole = integers(rows, "an element's node or tag")
            order = {("hexahedron", 27): vtk_order.HEXAHEDRON_FROM_GMSH}
            block = vtk_order.block(shape, whole[:, :-1] - 1, order)
            blocks.append(replace(block, groups=whole[:, -1]))
        elif count:
            raise InputError(f"the {keyword} on line {line} are not supported: {vtk_order.REMEDY}")
    if points is None or not (blocks or is_closed):
        raise InputError("it holds no mesh" if is_closed else "it is truncated before its cells")
    if not is_closed:
        warnings.warn("This Medit file has no End, so it may lack its last part.", stacklevel=1)
    return vtk_order.description(points, blocks, [])
