"""The syntax of an Abaqus input file: keyword lines, each followed by lines of data."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fe_opt.domain.formats import vtk_order
from fe_opt.domain.formats.description import Block
from fe_opt.domain.formats.text import Lines, decode_name, integers, numbers, unix_lines
from fe_opt.errors import InputError
from fe_opt.parallel import Array, Indices

_TYPE = re.compile(
    r"[A-Z]*C3D(?P<volume>\d+)|(?:T[23]D|D?C1D|R2D)(?P<line>\d)|B[23](?P<beam>[12])"
    r"|(?:CP[SE]G?|CG?AX|[A-Z]*C2D|DCAX|[MR]3D|STRI|D?S)(?P<plane>\d)"
)
_SHAPES = {
    "volume": {4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 20: "hexahedron"},
    "plane": dict.fromkeys((3, 6), "triangle") | dict.fromkeys((4, 8, 9), "quadrilateral"),
    "line": {2: "interval", 3: "interval"},
}
_MOST_GENERATED = 2**28


@dataclass(frozen=True)
class Card:
    """A keyword in capitals, its options by their names in capitals, and the text below it."""

    keyword: str
    options: dict[str, str]
    body: bytes
    line: int

    def nodes(self) -> Array:
        """Rows of id, x, y and z."""
        lines = Lines(self.body.replace(b",", b" "), self.line + 1)
        width = lines.widths.max(initial=2)
        lines.require(
            0, (lines.widths == width) & (width > 1), "a node: its id and all coordinates"
        )
        rows = lines.parse(0, len(lines))[0].reshape(-1, width)[:, :4]
        return np.pad(rows, ((0, 0), (0, 4 - rows.shape[1])))

    def elements(self) -> tuple[Indices, Block]:
        """Their ids, and their nodes."""
        name = self.options.get("TYPE", "")
        match = _TYPE.match(name.upper())
        kind, size = (match.lastgroup or "", int(match[match.lastindex or 0])) if match else ("", 0)
        kind, size = ("line", size + 1) if kind == "beam" else (kind, size)
        if size not in _SHAPES.get(kind, {}):
            raise InputError(f"line {self.line}: elements of type {name!r} are not supported")
        values = self._integers()
        if len(values) % (1 + size):
            raise InputError(f"the elements after line {self.line} are truncated, or lack nodes")
        rows = values.reshape(-1, 1 + size)
        nodes = rows[:, [1, 3, 2]] if (kind, size) == ("line", 3) else rows[:, 1:]
        return rows[:, 0], vtk_order.block(_SHAPES[kind][size], nodes)

    def members(self, known: dict[str, Indices]) -> Indices:
        """The ids in a set, which may name `known` sets by their names in capitals."""
        if "GENERATE" in self.options:
            return np.concatenate([np.zeros(0, int), *map(self._generated, self.rows())])
        if not re.search(rb"[A-Za-z_]", self.body):
            return self._integers()
        return np.concatenate([self.resolve(word, known) for row in self.rows() for word in row])

    def resolve(self, word: str, known: dict[str, Indices]) -> Indices:
        """An id or the name of a set, either of which may follow that of an instance."""
        for name in (word.upper(), word.upper().partition(".")[2]):
            if name in known or re.fullmatch(r"\d{1,15}", name, re.ASCII):
                return known[name] if name in known else np.array([int(name)])
        raise InputError(f"the set {word!r} after line {self.line} is not defined")

    def rows(self) -> list[list[str]]:
        """The words on each line of data."""
        return [words for line in self.body.split(b"\n") if (words := _words(line))]

    def _integers(self) -> Indices:
        return integers(numbers(self.body.replace(b",", b" "), self.line + 1), "an id")

    def _generated(self, words: list[str]) -> Indices:
        limits = [*integers(numbers(" ".join(words).encode(), self.line + 1), "an id").tolist(), 1]
        if len(limits) < 3 or limits[2] < 1 or limits[1] - limits[0] > _MOST_GENERATED * limits[2]:
            raise InputError(f"the set after line {self.line} needs a first id, a last and a step")
        return np.arange(limits[0], limits[1] + 1, limits[2])


def cards(content: bytes) -> Iterator[Card]:
    """Those of a file, in order."""
    text = re.sub(rb"(?m)^[ \t]*\*\*.*", b"", unix_lines(content))
    parts, line = re.split(rb"(?m)^[ \t]*\*((?:.*,[ \t]*\n(?=[^\n*]*=))*.*)", text), 1
    for before, heading, body in zip(parts[::2], parts[1::2], parts[2::2], strict=False):
        line += before.count(b"\n")
        keyword, *options = _words(heading) or [""]
        pairs = [option.partition("=") for option in options]
        named = {name.strip().upper(): value.strip().strip('"') for name, _, value in pairs}
        line += heading.count(b"\n")
        yield Card(keyword.upper(), named, body.removeprefix(b"\n"), line)


def _words(line: bytes) -> list[str]:
    words = [word.strip() for word in re.findall(r'(?:"[^"]*"|[^,])+', decode_name(line))]
    return [word if "=" in word else word.strip('"') for word in words if word]
