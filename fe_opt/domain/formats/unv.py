"""I-DEAS universal files, as Salome and gmsh write them: numbered datasets between lines of -1."""

import re
from collections.abc import Iterator

import numpy as np

from fe_opt.domain.formats import vtk_order
from fe_opt.domain.formats.description import CellBlock, Description
from fe_opt.domain.formats.runs import leading_run
from fe_opt.domain.formats.sets import Elements, Group
from fe_opt.domain.formats.text import decode_name, integers, numbers, unix_lines
from fe_opt.errors import InputError
from fe_opt.parallel import Indices

_SHAPES = {
    **dict.fromkeys((11, 21, 22, 23, 24), "interval"),
    **dict.fromkeys((41, 42, 51, 52, 61, 62, 72, 74, 81, 82, 91, 92), "triangle"),
    **dict.fromkeys((44, 45, 54, 55, 64, 65, 71, 75, 84, 85, 94, 95), "quadrilateral"),
    **dict.fromkeys((111, 118), "tetrahedron"),
    **dict.fromkeys((115, 116), "hexahedron"),
}
# Nodes are listed around the cell. This gives VTK's order.
_ORDERS = {
    ("interval", 3): [0, 2, 1],
    ("triangle", 6): [0, 2, 4, 1, 3, 5],
    ("tetrahedron", 10): [0, 2, 4, 9, 1, 3, 5, 6, 7, 8],
    ("hexahedron", 27): vtk_order.HEXAHEDRON_FROM_GMSH,
}
# By dataset, the numbers for each member of a group.
_GROUPS = dict.fromkeys((2417, 2429, 2430, 2432), 2) | dict.fromkeys((2435, 2452, 2467, 2477), 4)
_OBSOLETE = (15, 71, 752, 780, 781)


def recognises(content: bytes) -> bool:
    """Whether it opens with a dataset."""
    return re.match(rb"\s*-1[ \t]*[\r\n]\s*\d+\s", content) is not None


def parse(content: bytes) -> Description:
    """Groups of elements tag those; groups of nodes alone tag facets on the boundary."""
    nodes, groups = [np.empty((0, 7))], []
    listed: list[tuple[Indices, CellBlock]] = []
    for number, body, line in _datasets(content):
        if number == 2411:
            if len(values := numbers(body, line)) % 7:
                raise InputError(f"a node after line {line} lacks some of its 7 numbers")
            nodes.append(values.reshape(-1, 7))
        elif number == 2412:
            listed += _elements(integers(numbers(body, line), "an element's entry"))
        elif number in _GROUPS:
            groups.append((body, line, _GROUPS[number]))
        elif number in _OBSOLETE:
            raise InputError(f"the old dataset {number} is not supported: export 2411 and 2412")
    rows, elements = np.concatenate(nodes), Elements(listed)
    found = (group for each in groups for group in _groups(*each, elements))
    return elements.describe(integers(rows[:, 0], "a node id"), rows[:, 4:], found)


def _datasets(content: bytes) -> Iterator[tuple[int, bytes, int]]:
    parts, line = re.split(rb"(?m)^ {0,5}-1[ \t]*$", unix_lines(content)), 1
    for position, part in enumerate(parts):
        if position == len(parts) - 1 > 0 and (position % 2 or part.strip() == b"-"):
            raise InputError("the file is truncated: its last dataset has no closing -1")
        if position % 2 and (heading := re.match(rb"\s*(\d{1,6}).*\n", part)):
            yield int(heading[1]), part[heading.end() :], line + heading[0].count(b"\n")
        elif part.strip():
            raise InputError(f"the text after line {line} is in no numbered dataset")
        line += part.count(b"\n")


def _elements(values: Indices) -> Iterator[tuple[Indices, CellBlock]]:
    while len(values):
        label, kind, *_, size = [*values[:6].tolist(), 0, 0, 0, 0, 0][:6]
        start = 9 if _SHAPES.get(kind) == "interval" else 6  # Beams have a cross-section.
        if size < 1 or start + size > len(values):
            raise InputError(f"element {label} lacks some of its nodes")
        rows = leading_run(values, start + size, [1, 5])
        shape = _SHAPES.get(kind, f"cell of type {kind}")
        yield rows[:, 0], vtk_order.block(shape, rows[:, start:], _ORDERS)
        values = values[rows.size :]


def _groups(body: bytes, line: int, width: int, elements: Elements) -> Iterator[Group]:
    lines, start = body.rstrip().split(b"\n"), 0
    while start + 1 < len(lines):
        heading = integers(numbers(lines[start], line + start), "a group's entry").tolist() or [-1]
        stop = start + 2 + (heading[-1] * width + 7) // 8
        text = b"\n".join(lines[start + 2 : stop])
        members = integers(numbers(text, line + start + 2), "a group's member")
        if len(members) != heading[-1] * width:
            raise InputError(f"the group on line {line + start} does not hold what it announces")
        kinds, ids = members[::width], members[1::width]
        parts = (
            elements.select(ids[kinds == 8]) if 8 in kinds else elements.spanned(ids[kinds == 7])
        )
        yield heading[0], decode_name(lines[start + 1].strip()), parts
        start = stop
