"""The formats that meshio reads, VTU among them. It is handed the file, and runs nothing in it."""

import contextlib
import io
import re
import warnings
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from fe_opt.domain.formats import vtk_order
from fe_opt.domain.formats.description import Block, Description
from fe_opt.domain.formats.meshio_input import meshio_input
from fe_opt.errors import InputError

_SHAPES = {
    "vertex": "point",
    "line": "interval",
    "curve": "interval",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
}
# We read these ourselves.
_OWN = ("gmsh", "avsucd", "abaqus", "xdmf")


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


def read(path: Path, format: str, tags: str | None) -> Description:
    """The mesh. Named sets of cells become groups if no array tags them."""
    mesh = _read(path, format)
    if any(np.any(ghosts) for ghosts in mesh.cell_data.get("vtkGhostType", ())):
        raise InputError("it is one rank's piece of a mesh: write the whole as XDMF")
    sizes = [len(each.data) for each in mesh.cells]
    arrays = {
        k: np.concatenate(v) for k, v in mesh.cell_data.items() if [*map(len, v)] == sizes and v
    }
    blocks = [_block(cells.type, cells.data) for cells in mesh.cells]
    if (chosen := vtk_order.tag_array(arrays, tags)) is None:
        return vtk_order.description(np.asarray(mesh.points), *_with_sets(blocks, mesh.cell_sets))
    pairs = {name: np.ravel(data) for name, data in mesh.field_data.items() if np.size(data) == 2}
    names = {(int(dim), int(number)): name for name, (number, dim) in pairs.items()}
    return vtk_order.description(mesh.points, vtk_order.with_tags(blocks, arrays[chosen]), names)


def _read(path: Path, format: str) -> Any:
    import meshio

    said = io.StringIO()
    try:
        with (
            contextlib.redirect_stdout(said),
            contextlib.redirect_stderr(said),
            warnings.catch_warnings(),
            meshio_input(path, format) as source,
        ):
            warnings.simplefilter("ignore")
            mesh = meshio.read(source, format)
    except ImportError as error:
        raise InputError(
            f"for the format {format}, meshio needs {error.name}: install it"
        ) from None
    except (Exception, SystemExit) as error:  # It prints the cause, and exits.
        cause = (
            said.getvalue().split("Error:")[0].strip()
            if isinstance(error, SystemExit)
            else repr(error)
        )
        raise InputError(
            f"it is truncated, or no valid {format} file ({cause or _xml_fault(path)})"
        ) from None
    if "cannot handle" in said.getvalue():
        raise InputError(f"meshio would skip some of it: {' '.join(said.getvalue().split())}")
    return mesh


def _xml_fault(path: Path) -> str:
    """meshio keeps this one to itself."""
    content = path.read_bytes().lstrip()
    try:
        if content.startswith(b"<"):
            ElementTree.fromstring(content)
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        return f"as XML: {error}"
    return "says meshio"


def _block(kind: str, nodes: Any) -> Block:
    name = re.sub(r"\d+$", "", kind.lower().removeprefix("vtk_lagrange_"))
    if not isinstance(nodes, np.ndarray) or nodes.ndim != 2:
        raise InputError(f"cells of type {kind!r} are not supported")
    # VTK's Lagrange hexahedron has had two orders, and meshio does not say which a file has.
    if kind.startswith("VTK_LAGRANGE_HEX") and nodes.shape[1] > 8:
        raise InputError("curved Lagrange hexahedra are not supported here: use XDMF or gmsh")
    return vtk_order.block(_SHAPES.get(name, name), nodes)


def _with_sets(blocks: list[Block], sets: Any) -> tuple[list[Block], dict[tuple[int, int], str]]:
    extra, names = [], {}
    for number, (name, members) in enumerate(sets.items(), 1):
        for each, rows in zip(blocks, members, strict=False):
            if rows is not None and len(rows):
                names[each.dim, number] = name
                groups = np.full(len(rows), number)
                extra.append(Block(each.shape, each.degree, each.nodes[rows], groups))
    return blocks + extra, names
