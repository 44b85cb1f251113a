"""The syntax of an Abaqus input file: keyword lines, each followed by lines of data."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fe_opt.domain.formats import vtk_order
from fe_opt.domain.formats.description import CellBlock
from fe_opt.domain.formats.text import Lines, decode_name, integers, numbers, unix_lines
from fe_opt.errors import InputError
from fe_opt.parallel import Array, Indices

_TYPE = re.compile(
    r"[A-Z]*C3D(?P<volume>\d+)|(?:T[23]D|D?C1D|R2D)(?P<line>\d)|B[23](?P<beam>[12])"
    r"|(?:CP[SE]G?|CG?AX|[A-Z]*C2D|DCAX|[MR]3D|STRI|D?S)(?P<plane>\d)"
)
_POINTLIKE = re.compile(r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP|JOINT|D?GAP")
_SHAPES = {
    "volume": {4: "tetrahedron", 10: "tetrahedron", **dict.fromkeys((8, 20, 27), "hexahedron")},
    "plane": dict.fromkeys((3, 6), "triangle") | dict.fromkeys((4, 8, 9), "quadrilateral"),
    "line": {2: "interval", 3: "interval"},
}
_ORDERS = {
    ("interval", 3): [0, 2, 1],
    ("hexahedron", 27): [*range(20), 26, 24, 23, 25, 21, 22, 20],
}
_LARGEST_ID = 2**31


@dataclass(frozen=True)
class Card:
    """A keyword in capitals, its options by their names in capitals, and the text below it."""

    keyword: str
    options: dict[str, str]
    body: bytes
    line: int
    in_part: bool
    is_last: bool

    @property
    def has_extent(self) -> bool:
        """Whether its elements are lines, surfaces or solids, unlike masses and springs."""
        return not _POINTLIKE.match(self.options.get("TYPE", "").upper())

    @cached_property
    def nodes(self) -> Array:
        """Rows of id, x, y and z."""
        lines = Lines(self.body.replace(b",", b" "), self.line + 1)
        width = lines.widths.max(initial=2)
        lines.require(
            0, (lines.widths == width) & (width > 1), "a node: its id and all coordinates"
        )
        rows = lines.parse(0, len(lines))[0].reshape(-1, width)[:, :4]
        return np.pad(rows, ((0, 0), (0, 4 - rows.shape[1])))

    @cached_property
    def elements(self) -> tuple[Indices, CellBlock]:
        """Their ids, and their nodes."""
        name = self.options.get("TYPE", "")
        match = _TYPE.match(name.upper())
        kind, size = (match.lastgroup or "", int(match[match.lastindex or 0])) if match else ("", 0)
        kind, size = ("line", size + 1) if kind == "beam" else (kind, size)
        if size not in _SHAPES.get(kind, {}):
            raise InputError(f"line {self.line}: elements of type {name!r} are not supported")
        values = self.integers()
        if len(values) % (1 + size):
            cause = "are truncated, or lack nodes" if self.is_last else "lack nodes"
            raise InputError(f"the elements after line {self.line} {cause}")
        rows = values.reshape(-1, 1 + size)
        return rows[:, 0], vtk_order.block(_SHAPES[kind][size], rows[:, 1:], _ORDERS)

    def ids(self, in_mesh: bool) -> Indices:
        """Those of the nodes or elements. Outside the mesh, elements may be of any type."""
        if self.keyword == "NODE":
            return integers(self.nodes[:, 0], "a node id")
        if in_mesh:
            return self.elements[0]
        return np.array(re.findall(rb"(?m)^\s*(\d{1,15})\b", self.body), dtype=np.int64)

    def generated(self, defined: Indices) -> Indices:
        """Those of the sorted ids `defined` that lie in the ranges of a set."""
        found = [defined[:0]]
        for words in self.rows():
            limits = integers(numbers(" ".join(words).encode(), self.line + 1), "an id").tolist()
            first, last, step = [*limits, 1, 0, 0][:3]
            if step < 1 or last > _LARGEST_ID + first:
                raise InputError(
                    f"the set after line {self.line} needs a first id, a last and a step"
                )
            within = defined[slice(*defined.searchsorted([first, last + 1]))]
            found.append(within[(within - first) % step == 0])
        return np.concatenate(found)

    def rows(self) -> list[list[str]]:
        """The words on each line of data."""
        return [words for line in self.body.split(b"\n") if (words := _words(line))]

    def integers(self) -> Indices:
        """All numbers in the data."""
        return integers(numbers(self.body.replace(b",", b" "), self.line + 1), "an id")


def cards(content: bytes) -> Iterator[Card]:
    """Those of a file, in order."""
    text = re.sub(rb"(?m)^[ \t]*\*\*.*", b"", unix_lines(content))
    parts, line = re.split(rb"(?m)^[ \t]*\*((?:.*,[ \t]*\n(?=[^\n*]*=))*.*)", text), 1
    in_part = False
    for before, heading, body in zip(parts[::2], parts[1::2], parts[2::2], strict=False):
        line += before.count(b"\n")
        keyword, *options = _words(heading) or [""]
        pairs = [option.partition("=") for option in options]
        named = {name.strip().upper(): value.strip().strip('"') for name, _, value in pairs}
        line += heading.count(b"\n")
        keyword = " ".join(keyword.upper().split())
        if keyword.removeprefix("END ") in ("PART", "INSTANCE"):
            in_part = not keyword.startswith("END")
        yield Card(keyword, named, body.removeprefix(b"\n"), line, in_part, body is parts[-1])


def _words(line: bytes) -> list[str]:
    words = [word.strip() for word in re.findall(r'(?:"[^"]*"|[^,])+', decode_name(line))]
    return [word if "=" in word else word.strip('"') for word in words if word]
