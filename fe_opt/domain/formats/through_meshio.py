"""The formats that meshio reads, VTU among them. It is handed the file, and runs nothing in it."""

import contextlib
import io
import re
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fe_opt.domain.formats import vtk_order
from fe_opt.domain.formats.description import CellBlock, Description, Names
from fe_opt.domain.formats.hdf5 import in_words
from fe_opt.domain.formats.meshio_input import meshio_input
from fe_opt.domain.formats.text import miscounted
from fe_opt.errors import InputError

_SHAPES = {
    "vertex": "point",
    "line": "interval",
    "curve": "interval",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
}
# We read these under another name, or by their content alone; nobody reads SVG.
_OWN = ("gmsh", "avsucd", "abaqus", "xdmf", "svg")
# Where a file says how many cells it has.
_COUNTS = {
    "vtk": rb"CELL_TYPES[ \t]+(\d{1,18})",
    "vtu": rb"<Piece\s[^>]*NumberOfCells=.\s*(\d{1,18})",
}
# What meshio only prints when it leaves out cells.
_SKIPPING = re.compile(
    r"cannot handle.*|know Gmf(Edges|Tri|Quad|Tet|Hex|Pri|Pyr|Pol)[a-z]*[PQ]?\d? "
)


def formats(path: Path | None = None) -> list[str]:
    """meshio's names for all its formats, or for those that have a path's extension."""
    import meshio

    ending = "".join(path.suffixes).lower() if path else ""
    listed = [
        names
        for e, names in meshio.extension_to_filetypes.items()
        if not path or ending.endswith(e)
    ]
    return sorted({name for names in listed for name in names if name not in _OWN})


def read(path: Path, content: bytes, format: str, tags: str | None) -> Description:
    """The mesh. Named sets of cells become groups if no array tags them."""
    mesh = _read(path, content, format)
    if any(np.any(ghosts) for ghosts in mesh.cell_data.get("vtkGhostType", ())):
        raise InputError("it is one rank's piece of a mesh: write the whole as XDMF")
    sizes = [len(each.data) for each in mesh.cells]
    counts = re.findall(_COUNTS[format], content) if format in _COUNTS else []
    if counts and sum(sizes) != (announced := sum(map(int, counts))):
        raise miscounted("its header", announced, sum(sizes), format == "vtk")
    arrays = {
        k: np.concatenate(v) for k, v in mesh.cell_data.items() if [*map(len, v)] == sizes and v
    }
    blocks = [_block(cells.type, cells.data) for cells in mesh.cells]
    if (chosen := vtk_order.tag_array(arrays, tags)) is None:
        return vtk_order.description(np.asarray(mesh.points), *_with_sets(blocks, mesh.cell_sets))
    pairs = {name: np.ravel(data) for name, data in mesh.field_data.items() if np.size(data) == 2}
    names = [(int(dim), int(number), name) for name, (number, dim) in pairs.items()]
    return vtk_order.description(mesh.points, vtk_order.with_tags(blocks, arrays[chosen]), names)


def _read(path: Path, content: bytes, format: str) -> Any:
    import meshio

    # A format's own reader raises its errors, where `meshio.read` prints them and exits.
    reader = getattr(
        getattr(meshio, format, None), "read", partial(meshio.read, file_format=format)
    )
    said = io.StringIO()
    try:
        with (
            contextlib.redirect_stdout(said),
            contextlib.redirect_stderr(said),
            warnings.catch_warnings(action="ignore"),
            meshio_input(path, content, format) as source,
        ):
            mesh = reader(source)
        if "End-of-file" in said.getvalue():
            raise EOFError
    except InputError:
        raise
    except Exception as error:
        if "cannot handle" in str(error):
            raise InputError(f"some of its cells are not supported: {vtk_order.REMEDY}") from None
        if isinstance(error, EOFError) or (format == "vtk" and _lacks_data(content)):
            raise InputError("the file is truncated") from None
        raise InputError(
            f"it is damaged, incomplete, or no {format} file that meshio reads ({in_words(error)})"
        ) from None
    if _SKIPPING.search(" ".join(said.getvalue().split())):
        raise InputError(f"some of its cells are not supported: {vtk_order.REMEDY}")
    return mesh


def _lacks_data(content: bytes) -> bool:
    """Whether a legacy VTK file ends before the types of its cells, or within their last array."""
    pattern = rb"(?s).*(?:CELL_TYPES +(\d{1,18})|CELL_DATA +(\d{1,18}).*?(?:default|\d \w+))\s(.*)"
    if not (last := re.match(pattern, content)):
        return b"UNSTRUCTURED_GRID" in content[:1000]
    found = len(last[3]) // 4 if b"BINARY" in content[:400] else len(last[3].split())
    return found < int(last[1] or last[2])


def _block(kind: str, nodes: Any) -> CellBlock:
    name = re.sub(r"\d+$", "", kind.lower().removeprefix("vtk_lagrange_"))
    if not isinstance(nodes, np.ndarray) or nodes.ndim != 2:
        raise InputError(f"cells of type {kind!r} are not supported")
    # VTK's Lagrange hexahedron has had two orders, and meshio does not say which a file has.
    if kind.startswith("VTK_LAGRANGE_HEX") and nodes.shape[1] > 8:
        raise InputError("curved Lagrange hexahedra are not supported here: use XDMF or gmsh")
    return vtk_order.block(_SHAPES.get(name, name), nodes)


def _with_sets(blocks: list[CellBlock], sets: Any) -> tuple[list[CellBlock], Names]:
    extra, names = [], []
    for number, (name, members) in enumerate(sets.items(), 1):
        for each, rows in zip(blocks, members, strict=False):
            if rows is not None and len(rows):
                names.append((each.dim, number, name))
                groups = np.full(len(rows), number)
                extra.append(CellBlock(each.shape, each.degree, each.nodes[rows], groups))
    return blocks + extra, list(dict.fromkeys(names))
