"""SU2 meshes: lines of `KEYWORD= value`, some followed by that many lines of numbers."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fe_opt.domain.formats import vtk_order
from fe_opt.domain.formats.description import CellBlock, Description
from fe_opt.domain.formats.text import Lines, decode_name, integers, miscounted, sections
from fe_opt.errors import InputError

# By VTK's number, the shape and the number of nodes.
_TYPES = {
    3: ("interval", 2),
    5: ("triangle", 3),
    9: ("quadrilateral", 4),
    10: ("tetrahedron", 4),
    12: ("hexahedron", 8),
    21: ("interval", 3),
    22: ("triangle", 6),
    24: ("tetrahedron", 10),
    28: ("quadrilateral", 9),
    29: ("hexahedron", 27),
}


def recognises(content: bytes) -> bool:
    """Whether it opens with the dimension or the number of zones."""
    return re.match(rb"(?:\s|%[^\r\n]*+)*+(NDIME|NZONE) *=", content) is not None


def parse(content: bytes) -> Description:
    """Cells have the tag 0. A marker that is no number has the one after the marker before it."""
    listed = sections(content, rb"(?m)^[ \t]*([A-Z_]+)[ \t]*=", rb"(?m)(^|[ \t])%.*")
    keywords = [keyword for keyword, _, _ in listed]
    if keywords.count("NDIME") > 1 or keywords.count("NELEM") > 1:
        raise InputError("it holds several zones: save each in a file of its own")
    markers = [decode_name(body.strip()) for keyword, body, _ in listed if keyword == "MARKER_TAG"]
    numbered = {name: int(name) for name in markers if re.fullmatch(r"-?\d{1,18}", name)}
    tags, names, tag = dict(numbered), [], 0
    counts, points = {"NDIME": 0, "NMARK": 0, "NZONE": 1}, np.empty((0, 3))
    blocks: list[CellBlock] = []
    for keyword, body, line in listed:
        if keyword == "MARKER_TAG":
            if "\n" in (name := decode_name(body.strip())):
                raise InputError(f"MARKER_ELEMS should follow the marker on line {line}")
            free = (n for n in range(tag + 1, tag + 2 + len(tags)) if n not in tags.values())
            tag = tags.setdefault(name, next(free))
            names += [] if name in numbered else [(counts["NDIME"] - 1, tag, name)]
        elif keyword in (*counts, "NPOIN", "NELEM", "MARKER_ELEMS"):
            lines, is_last = Lines(body, line), line == listed[-1][2]
            count = int(integers(lines.parse(0, 1)[0], "a count")[0]) if len(lines) else 1
            if len(lines) != 1 + count * (keyword not in counts):
                raise miscounted(f"{keyword} on line {line}", count, len(lines) - 1, is_last)
            counts |= {keyword: count} if keyword in counts else {}
            if keyword == "NPOIN":
                points = _points(lines, counts["NDIME"])
            elif keyword not in counts:
                blocks += _blocks(lines, 0 if keyword == "NELEM" else tag)
    if "NPOIN" not in keywords or "NELEM" not in keywords or counts["NZONE"] != 1:
        raise InputError("the file is truncated: it lacks its points, its elements or a zone")
    if (found := keywords.count("MARKER_ELEMS")) < counts["NMARK"]:
        raise miscounted("NMARK", counts["NMARK"], found, True)
    return vtk_order.description(points, blocks, names)


def _points(lines: Lines, dim: int) -> np.ndarray:
    if dim not in (2, 3):
        raise InputError("NDIME must come first, and be 2 or 3")
    lines.require(1, lines.widths[1:] >= dim, f"{dim} coordinates")
    values, offsets = lines.parse(1, len(lines))
    return values[offsets[:, None] + np.arange(dim)]


def _blocks(lines: Lines, tag: int) -> Iterator[CellBlock]:
    floats, offsets = lines.parse(1, len(lines))
    values = integers(floats, "an element's type or node")
    for kind in np.unique(values[offsets]).tolist():
        shape, size = _TYPES.get(kind, (f"cell of type {kind}", 0))
        chosen = values[offsets] == kind
        fits = np.isin(lines.widths[1:] - size, (1, 2))  # An index may follow.
        block = vtk_order.block(
            shape, values.take(offsets[chosen, None] + 1 + np.arange(size), mode="clip")
        )
        lines.require(1, ~chosen | fits, f"a type and {size} nodes")
        yield replace(block, groups=np.full(len(block.nodes), tag))
