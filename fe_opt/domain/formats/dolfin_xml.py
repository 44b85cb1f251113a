"""Legacy DOLFIN's XML meshes, with the markers inside them or in files `<mesh>_<name>.xml`."""

import glob
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from fe_opt.domain.formats import vtk_order
from fe_opt.domain.formats.description import DIMENSIONS, CellBlock, Description, label_sets
from fe_opt.domain.formats.text import integers, load, numbers, xml_root
from fe_opt.errors import InputError, unknown
from fe_opt.parallel import Array, Indices

_SIMPLICES = ("point", "interval", "triangle", "tetrahedron")


def recognises(content: bytes) -> bool:
    """Whether it is XML whose root is dolfin."""
    return content.lstrip().startswith(b"<") and b"<dolfin" in content[:2000]


def read(path: Path, content: bytes, tags: str | None) -> Description:
    """Of several marker files for cells, or for facets, `tags` names one."""
    meshes = xml_root(content).findall("mesh")
    if len(meshes) != 1:
        raise InputError(f"it holds {len(meshes)} meshes: name the mesh's file, not a marker file")
    mesh, shape = meshes[0], meshes[0].get("celltype", "")
    if shape not in _SIMPLICES[1:] or mesh.get("dim") not in ("1", "2", "3"):
        raise InputError(f"cells of type {shape!r} are not supported here: save the mesh as XDMF")
    dim = DIMENSIONS[shape]
    points = _indexed(mesh.find("vertices"), [*"xyz"[: int(mesh.attrib["dim"])]])
    cells = integers(_indexed(mesh.find("cells"), [f"v{i}" for i in range(dim + 1)]), "a vertex")
    markers = [("domains", each) for each in mesh.findall("domains/mesh_value_collection")]
    markers = [(name, each) for name, each in [*markers, *_neighbours(path)] if len(each)]
    if tags is not None and tags not in dict(markers):
        raise InputError(unknown("marker file", tags, dict(markers)))
    blocks = [CellBlock(shape, 1, cells, None)]
    for marked in (dim, dim - 1):
        # meshio gives the markers of a surface's cells the dimension 3.
        dims = (str(marked), "3" if marked == dim else "")
        found = {name: each for name, each in markers if each.get("dim") in dims}
        usual = [name for name in (tags, "physical_region", "facet_region") if name in found]
        if len(names := usual[:1] or [*found]) > 1:
            raise InputError(f"any of {', '.join(found)} may hold the tags: name one with `tags`")
        try:
            blocks += [_tagged(found[name], np.sort(cells, axis=1), marked) for name in names]
        except InputError as error:
            raise InputError(f"in its markers {names[0]}, {error}") from None
    return vtk_order.description(points, blocks, [])


def _neighbours(path: Path) -> Iterator[tuple[str, Element]]:
    """The whole-numbered markers beside a mesh, but for those of a mesh with a longer name."""
    stem = re.sub(r"(?i)(\.xml)?(\.gz)?$", "", path.name, count=1)
    meshes: list[str] = []
    for file in sorted(path.parent.glob(f"{glob.escape(stem)}_*.xml*")):
        named = re.fullmatch(r"([^.]+)\.xml(\.gz)?", file.name[len(stem) + 1 :])
        if not named or named[1].startswith(tuple(meshes)):
            continue
        try:
            content = load(file)
            if re.search(rb"<mesh\s", content[:2000]):
                meshes.append(f"{named[1]}_")
            elif b"<function_data" not in content[:2000]:
                for each in xml_root(content).iter():
                    if "dim" in each.attrib and each.get("type") in ("uint", "int", "size_t"):
                        yield named[1], each
        except InputError as error:
            raise InputError(f"of {file.name} beside it, {error}") from None


def _table(parent: Element | None, columns: list[str]) -> Array:
    """Those attributes of all the children."""
    children = [] if parent is None else list(parent)
    text = " ".join(child.get(column, "") for child in children for column in columns)
    text = re.sub(r"np\.\w+\((\d+)\)", r"\1", text)  # as meshio writes tags under NumPy 2
    try:
        rows = numbers(text.encode(), 1).reshape(len(children), len(columns))
    except (InputError, ValueError):
        raise InputError(f"an entry lacks a number for one of {', '.join(columns)}") from None
    if parent is not None and (size := parent.get("size", str(len(rows))).strip()) != str(
        len(rows)
    ):
        raise InputError(f"<{parent.tag}> announces {size} entries, and holds {len(rows)}")
    return rows


def _indexed(parent: Element | None, columns: list[str]) -> Array:
    rows = _table(parent, ["index", *columns])
    rows = rows[np.argsort(rows[:, 0])]
    if (rows[:, 0] != np.arange(len(rows))).any():
        raise InputError("the indices of its entries do not count from 0 without gaps")
    return rows[:, 1:]


def _tagged(markers: Element, cells: Indices, dim: int) -> CellBlock:
    """DOLFIN sorts the vertices of each cell. Its facet i is opposite vertex i, unless in 1D."""
    width = cells.shape[1]
    sides = [[v for v in range(width) if (v != i) != (width == 2)] for i in range(width)]
    entities = cells[:, None] if dim == width - 1 else cells[:, sides]
    if markers.tag == "mesh_value_collection":
        rows = _table(markers, ["cell_index", "local_entity", "value"])
        places, values = integers(rows[:, :2], "an index"), rows[:, 2]
        if (places < 0).any() or (places >= entities.shape[:2]).any():
            raise InputError("a value belongs to a cell or facet that the mesh lacks")
        nodes = entities[places[:, 0], places[:, 1]]
    else:
        values = _indexed(markers, ["value"])[:, 0]
        nodes = cells if dim == width - 1 else _numbered(entities.reshape(-1, width - 1), values)
        if len(nodes) != len(values):
            raise InputError(f"there are {len(values)} values for the mesh's {len(nodes)} entities")
    is_set = ~np.isin(values, (2.0**32 - 1, 2.0**64))  # The largest integer stands for no value.
    return CellBlock(_SIMPLICES[dim], 1, nodes[is_set], integers(values[is_set], "a tag"))


def _numbered(sides: Indices, values: Array) -> Indices:
    """The facets in DOLFIN's order: sorted in its last releases, as met in cells in earlier ones.

    A file does not say which. The wrong one scatters each tag, and so gives it many loose ends.
    """
    first = np.unique(label_sets(sides), return_index=True)[1]
    if len(first) != len(values) or sides.shape[1] == 1:
        return sides[first]
    tags = np.unique(values, return_inverse=True)[1]
    rare = tags != np.bincount(tags).argmax()

    def loose_ends(facets: Indices) -> int:
        rows = np.column_stack([facets[rare], sides.max() + 1 + tags[rare]])
        ends = np.concatenate([np.delete(rows, i, axis=1) for i in range(sides.shape[1])])
        return int((np.bincount(label_sets(ends)) != 2).sum())

    return min(sides[first], sides[np.sort(first)], key=loose_ends)
