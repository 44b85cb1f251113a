"""Exodus II, through netCDF4. Blocks tag cells; side sets and node sets tag facets."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import count, takewhile
from typing import Any

import numpy as np

from fe_opt.domain.formats import vtk_order
from fe_opt.domain.formats.description import CellBlock, Description
from fe_opt.domain.formats.hdf5 import MOST_COMPRESSION, SIGNATURE, library_errors
from fe_opt.domain.formats.sets import FACES, Elements, Group
from fe_opt.domain.formats.text import decode_name
from fe_opt.errors import InputError
from fe_opt.parallel import Indices

# By the first three letters of the type.
_SHAPES = {
    **dict.fromkeys(("SPH", "CIR"), "point"),
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG"), "interval"),
    **dict.fromkeys(("QUA", "SHE"), "quadrilateral"),
    **{"TRI": "triangle", "TET": "tetrahedron", "HEX": "hexahedron"},
}
_ORDERS = {
    ("hexahedron", 27): [*range(12), *range(16, 20), *range(12, 16), 23, 24, 25, 26, 21, 22, 20]
}
# The faces of sides 1, 2, ..., by their places in `sets.FACES`.
_SIDES = {"tetrahedron": [1, 2, 3, 0], "hexahedron": [2, 3, 4, 5, 0, 1]}


def recognises(content: bytes) -> bool:
    """Whether it is netCDF with Exodus's dimensions."""
    return content.startswith((b"CDF", SIGNATURE)) and b"num_el_blk" in content


def parse(content: bytes) -> Description:
    """The mesh. Results are skipped."""
    import netCDF4

    def load(padding: bytes) -> dict[str, Any]:
        with netCDF4.Dataset("mesh", memory=content + padding) as file:
            return _entries(file, len(content))

    with library_errors("Exodus"):
        try:
            # From memory, unlike from a file, reading beyond the end fails instead of giving zeros.
            return _describe(load(b""))
        except (OSError, RuntimeError) as error:
            if not content.startswith(b"CDF") or "not permitted" not in str(error):
                raise
        # But netCDF reads ahead in a small file. That is whole if what follows it does not matter.
        with suppress(OSError, RuntimeError, ValueError):
            data, other = (load(byte * 8192) for byte in (b"\0", b"\1"))
            if all(np.array_equal(values, other.get(name, ())) for name, values in data.items()):
                return _describe(data)
        raise InputError("the file is truncated")


def _entries(file: Any, size: int) -> dict[str, Any]:
    """The dimensions, the variables that make up the mesh, and the type of each block."""
    file.set_auto_maskandscale(False)
    file.set_auto_chartostring(False)
    data: dict[str, Any] = {name: len(dimension) for name, dimension in file.dimensions.items()}
    for name, variable in file.variables.items():
        if re.fullmatch(r"coord[xyz]?|connect\d+|(eb|[sn]s)_(prop1|names)|\w+_[sn]s\d+", name):
            if variable.size > MOST_COMPRESSION * size:
                raise InputError(f"{name} announces {variable.size} numbers, more than it holds")
            data[name], data[f"type of {name}"] = variable[:], getattr(variable, "elem_type", "")
    return data


def _describe(data: dict[str, Any]) -> Description:
    if data.get("num_nodes_global", 0) > data["num_nodes"]:
        raise InputError("it is one rank's piece of a mesh: join the pieces with epu")
    axes = (
        data["coord"] if "coord" in data else [data[f"coord{a}"] for a in "xyz"[: data["num_dim"]]]
    )
    listed: list[tuple[Indices, CellBlock]] = []
    first, types = 1, []
    for place, _, _ in _sets(data, "eb", "connect"):
        types.append(data[f"type of connect{place}"].upper().strip())
        nodes = data[f"connect{place}"]
        is_triangle = types[-1].startswith("SHE") and nodes.shape[1] in (3, 6)
        shape = "triangle" if is_triangle else _SHAPES.get(types[-1][:3], types[-1].lower())
        listed.append((first + np.arange(len(nodes)), vtk_order.block(shape, nodes, _ORDERS)))
        first += len(nodes)
    if first - 1 != data.get("num_elem", first - 1):
        raise InputError(
            f"it announces {data['num_elem']} elements, and its blocks hold {first - 1}"
        )
    elements, points = Elements(listed), vtk_order.padded(np.transpose(axes))
    groups: list[Group] = [
        (number, name, [block])
        for (_, number, name), (_, block) in zip(_sets(data, "eb", "connect"), listed, strict=True)
    ]
    side_sets = list(_sets(data, "ss", "elem_ss"))
    pairs = [(data[f"elem_ss{place}"], data[f"side_ss{place}"]) for place, _, _ in side_sets]
    shifts = _shifts(listed, types, pairs, elements, data["num_dim"])
    for (_, number, name), (ids, sides) in zip(side_sets, pairs, strict=True):
        groups.append((number, name, _faces(elements, ids, sides - shifts[ids - 1])))
    for place, number, name in _sets(data, "ns", "node_ns"):
        # Node sets are numbered apart, and give way to side sets.
        is_free = all(number != other for _, other, _ in side_sets)
        if (name or is_free) and all(not name or name != other for _, _, other in side_sets):
            groups.append(
                (number if is_free else None, name, elements.spanned(data[f"node_ns{place}"]))
            )
    return elements.describe(1 + np.arange(len(points)), points, groups)


def _sets(data: dict[str, Any], kind: str, members: str) -> Iterator[tuple[int, int, str]]:
    """The place, the number and the name of each block or set that is not empty."""
    ids, names = data.get(f"{kind}_prop1", []), data.get(f"{kind}_names", [])
    for place in takewhile(lambda n: n <= len(ids) or f"{members}{n}" in data, count(1)):
        name = names[place - 1].tobytes().partition(b"\0")[0] if place <= len(names) else b""
        if f"{members}{place}" in data:
            yield (
                place,
                int(ids[place - 1]) if place <= len(ids) else place,
                decode_name(name.strip()),
            )


def _shifts(
    listed: list[tuple[Indices, CellBlock]],
    types: list[str],
    pairs: list[tuple[Indices, Indices]],
    elements: Elements,
    space: int,
) -> Indices:
    """For each element, how many of its sides come before its facets: a shell has two faces."""
    lengths = [len(ids) for ids, _ in listed]
    shifts = np.repeat([2 * ("SHELL" in each) for each in types], lengths)
    unclear = np.repeat([each.startswith("TRI") and space == 3 for each in types], lengths)
    if pairs and unclear.any():  # Some programs take any triangle in space as a shell.
        ids, sides = map(np.concatenate, zip(*pairs, strict=True))
        ids, sides = ids[unclear[ids - 1]], sides[unclear[ids - 1]]
        nodes = np.concatenate([block.nodes.ravel() for block in elements.blocks])
        outer = {
            frozenset(row) for block in elements.spanned(nodes) for row in block.nodes.tolist()
        }

        def is_outer(shift: int) -> bool:
            rows = (row for b in _faces(elements, ids, sides - shift) for row in b.nodes.tolist())
            return all(frozenset(row) in outer for row in rows)

        shifts[unclear] |= 2 * bool((sides > 3).any() or (is_outer(2) and not is_outer(0)))
    return shifts


def _faces(elements: Elements, ids: Indices, sides: Indices) -> list[CellBlock]:
    shape = next(block.shape for block in elements.blocks if block.dim == elements.dim)
    places = [*enumerate(_SIDES.get(shape, range(len(FACES[shape][1]))), 1)]
    if (ids < 1).any() or (sides > len(places)).any():
        raise InputError("a side set names an element or a side that the mesh lacks")
    return [block for side, face in places for block in elements.faces(ids[sides == side], face)]
