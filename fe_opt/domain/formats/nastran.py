"""Nastran bulk data: grid points, and elements that their property's number tags."""

import re
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np

from fe_opt.domain.formats import vtk_order
from fe_opt.domain.formats.description import CellBlock, Description
from fe_opt.domain.formats.nastran_cards import cards, real, whole
from fe_opt.errors import InputError
from fe_opt.parallel import Array

# The shape, and the most nodes that follow the id and the property.
_ELEMENTS = {
    **dict.fromkeys(("CBAR", "CBEAM", "CROD", "CTUBE", "CONROD"), ("interval", 2)),
    **dict.fromkeys(("CTRIA3", "CTRIAR", "CTRAX3", "CPLSTN3", "CPLSTS3"), ("triangle", 3)),
    **dict.fromkeys(("CTRIA6", "CTRAX6", "CTRIAX6", "CTRIAX", "CPLSTN6"), ("triangle", 6)),
    **dict.fromkeys(("CQUAD4", "CQUADR", "CSHEAR", "CQUADX4"), ("quadrilateral", 4)),
    **dict.fromkeys(("CPLSTN4", "CPLSTS4"), ("quadrilateral", 4)),
    **dict.fromkeys(("CQUAD", "CQUAD9", "CQUADX"), ("quadrilateral", 9)),
    "CQUAD8": ("quadrilateral", 8),
    "CTETRA": ("tetrahedron", 10),
    "CHEXA": ("hexahedron", 27),
}
# Every element's name starts with C. These have no extent, or are no elements.
_SKIPPED = re.compile(
    r"C(ORD|ONM|MASS|ELAS|DAMP|VISC|BUSH|GAP|FAST|WELD|SEAM|HBDY|ONV|AERO|LOAD|SET|ONT|REEP).*"
    r"|(?!GRID|EGRID|=)[A-BD-Z]\w*"
)


def recognises(content: bytes) -> bool:
    """Whether a line opens the bulk data, or defines a grid point."""
    return re.search(rb"(?i)(?<![^\r\n])(?: *BEGIN +BULK|GRID\*?[ ,\t]+\d)", content) is not None


def read(path: Path, content: bytes) -> Description:
    """The mesh in the basic coordinate system, with all files that this one includes."""
    grids, elements, systems, default = [], [], {}, 0
    by_gmsh = content.startswith(b"$ Created by Gmsh")
    for place, name, fields in cards(path, content):
        try:
            if name == "GRID":
                grids.append((whole(fields[0]), whole(fields[1], -1), *map(real, fields[2:5])))
            elif name in _ELEMENTS:
                shape, most = _ELEMENTS[name]
                fields[1:1] = [""] * (name == "CONROD")  # It has no property.
                most += by_gmsh and name == "CBAR" and fields[4].isdigit()  # a middle node
                nodes = [whole(field) for field in fields[2 : 2 + most] if field.strip("0")]
                if name in ("CTRAX6", "CTRIAX6") and len(nodes) == 6:
                    nodes = nodes[::2] + nodes[1::2]
                elements.append((shape, [whole(fields[1], -1), *nodes]))
            elif name in ("CORD2R", "CORD2C", "CORD2S"):
                corners = np.reshape([*map(real, fields[2:11])], (3, 3))
                systems[whole(fields[0])] = (name[-1], whole(fields[1], 0), corners)
            elif name == "GRDSET":
                default = whole(fields[1], 0)
            elif not _SKIPPED.fullmatch(name):
                raise InputError(f"{name[:20]!r} on {place} is not supported: {vtk_order.REMEDY}")
        except ValueError:
            raise InputError(f"a field of the {name} on {place} is no valid number") from None
    table = np.reshape(grids, (-1, 5))
    points, given_in = table[:, 2:], np.where(table[:, 1] < 0, default, table[:, 1])
    # meshio puts the tags of points where their coordinate system belongs.
    for system in () if b"written by meshio" in content[:100] else np.unique(given_in):
        points[given_in == system] = _in_basic(points[given_in == system], int(system), systems)
    runs = groupby(elements, lambda each: (each[0], len(each[1]), each[1][0] < 0))
    blocks = [_block(shape, [row for _, row in run]) for (shape, _, _), run in runs]
    return Description(table[:, 0].astype(np.int64), points, blocks)


def _block(shape: str, listed: list[list[int]]) -> CellBlock:
    rows, order = np.array(listed), {("hexahedron", 27): vtk_order.HEXAHEDRON_FROM_GMSH}
    block = vtk_order.block(shape, rows[:, 1:], order)
    return block if rows[0, 0] < 0 else replace(block, groups=rows[:, 0])


def _in_basic(points: Array, system: int, systems: dict[int, tuple[str, int, Array]]) -> Array:
    """A system is given by its origin, a point on its z axis, and one in its xz plane."""
    if system == 0:
        return points
    if system not in systems:
        raise InputError(
            f"no CORD2R, CORD2C or CORD2S defines the coordinate system {system} from the basic "
            "one: export the grid points in the basic system"
        )
    kind, parent, corners = systems[system]
    origin, on_z, in_xz = _in_basic(
        corners, parent, {n: s for n, s in systems.items() if n != system}
    )
    z = on_z - origin
    y = np.cross(z, in_xz - origin)
    if not y.any():
        raise InputError(f"the three points of the coordinate system {system} are on one line")
    radius, (first, second) = points[:, 0], np.radians(points[:, 1:].T)
    if kind == "C":
        points = np.column_stack([radius * np.cos(first), radius * np.sin(first), points[:, 2]])
    elif kind == "S":
        around = np.sin(first) * [np.cos(second), np.sin(second)]
        points = (radius * np.vstack([around, np.cos(first)])).T
    axes = np.array([np.cross(y, z), y, z])
    return origin + points @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))
