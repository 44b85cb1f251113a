"""XDMF, as DOLFINx and meshio write it. meshio cannot read DOLFINx's further grids of tags."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from fe_opt.domain.formats import vtk_order
from fe_opt.domain.formats.description import CellBlock, Description
from fe_opt.domain.formats.hdf5 import in_words, stored
from fe_opt.domain.formats.runs import leading_run
from fe_opt.domain.formats.text import integers, numbers, unix_lines, xml_root
from fe_opt.errors import InputError, unknown
from fe_opt.parallel import Indices

_SHAPES = {"polyvertex": "point", "polyline": "interval", "edge": "interval"}
# In a mixed topology, by code: the shape, the words before the nodes, and the nodes.
_MIXED = {
    1: ("point", 2, 1),
    2: ("interval", 2, 2),
    4: ("triangle", 1, 3),
    5: ("quadrilateral", 1, 4),
    6: ("tetrahedron", 1, 4),
    9: ("hexahedron", 1, 8),
    34: ("interval", 1, 3),
    35: ("quadrilateral", 1, 9),
    36: ("triangle", 1, 6),
    38: ("tetrahedron", 1, 10),
    50: ("hexahedron", 1, 27),
}


def recognises(content: bytes) -> bool:
    """Whether it is XML whose root is Xdmf."""
    return content.lstrip().startswith(b"<") and b"<Xdmf" in content[:2000]


def read(path: Path, content: bytes, tags: str | None) -> Description:
    """The mesh, with the whole numbers on the cells of any grid as tags."""
    root = xml_root(content)
    outside_grids = [c for each in root.iter() if each.find("Topology") is None for c in each]
    if (
        any(each.get("href") for each in outside_grids)
        or root.find(".//*[@BaseOffset='1']") is not None
    ):
        raise InputError("included files and BaseOffset are not supported: write one plain file")
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    meshes = [each for grid in grids for each in grid.findall("Geometry[DataItem]")]
    if len(meshes) != 1:
        raise InputError(f"it holds {len(meshes)} meshes, not one")
    grids = [grid for grid in grids if grid.find("Topology/DataItem") is not None]
    if len(geometries := meshes[0].findall("DataItem")) != 1 or not grids:
        raise InputError("structured grids and separate axes are not supported: write XY or XYZ")
    points = _values(geometries[0], path).astype(float)
    cells = [_cells(grid, path) for grid in grids]
    data = [
        (blocks, each.get("Name", ""), _values(item, path))
        for blocks, grid in zip(cells, grids, strict=True)
        for each in grid.findall("Attribute[@Center='Cell']")
        for item in each.findall("DataItem")
    ]
    if tags is not None and tags not in (names := [name for _, name, _ in data]):
        raise InputError(unknown("array of tags", tags, names))
    tagged = []
    for dims in {frozenset(block.dim for block in blocks) for blocks in cells}:
        found = [each for each in data if {block.dim for block in each[0]} == dims]
        arrays = {name: values for _, name, values in found}
        chosen = vtk_order.tag_array(arrays, tags if tags in arrays else None)
        for blocks, name, values in found:
            tagged += vtk_order.with_tags(blocks, values) if name == chosen else []
    return vtk_order.description(points, [b for blocks in cells for b in blocks] + tagged, [])


def _cells(grid: Element, path: Path) -> list[CellBlock]:
    topology = grid.findall("Topology")[0]
    kind = re.sub(r"_\d+$", "", topology.get("TopologyType", topology.get("Type", "")).lower())
    nodes = integers(_values(grid.findall("Topology/DataItem")[0], path), "a cell's node")
    if kind == "mixed":
        return list(_mixed(nodes.ravel()))
    rows = nodes.reshape(len(nodes), nodes.size // max(len(nodes), 1))
    return [vtk_order.block(_SHAPES.get(kind, kind), rows)]


def _mixed(values: Indices) -> Iterator[CellBlock]:
    while len(values):
        if values[0] not in _MIXED:
            raise InputError(f"cells of type {values[0]} are not supported: {vtk_order.REMEDY}")
        shape, heading, size = _MIXED[int(values[0])]
        if heading + size > len(values):
            raise InputError("its last cell lacks nodes")
        run = leading_run(values, heading + size, [*range(heading)])
        yield vtk_order.block(shape, run[:, heading:])
        values = values[run.size :]


def _values(item: Element, path: Path) -> np.ndarray:
    text, kind = (item.text or "").strip(), item.get("Format", "XML")
    if kind == "HDF":
        return _dataset(path, *text.rpartition(":")[::2])
    if kind != "XML":
        raise InputError(f"data in the format {kind!r} are not supported: use HDF or XML")
    shape = integers(numbers(item.get("Dimensions", "").encode(), 1), "a dimension").tolist()
    values = numbers(unix_lines(text.encode()), 1)
    if not shape or min(shape) < 0 or math.prod(shape) != len(values):
        raise InputError(f"a DataItem announces the shape {shape}, and has {len(values)} numbers")
    is_whole = "Int" in item.get("NumberType", item.get("DataType", ""))
    return (integers(values, "an integer") if is_whole else values).reshape(shape)


def _dataset(path: Path, file: str, name: str) -> np.ndarray:
    import h5py

    try:
        with h5py.File(path.parent / file, "r") as data:
            return stored(data[name])
    except (OSError, KeyError, AttributeError, RuntimeError, ValueError, TypeError) as error:
        cause = in_words(error) if (path.parent / file).exists() else "no such file"
        raise InputError(f"its data in {file} are missing or damaged ({cause})") from None
