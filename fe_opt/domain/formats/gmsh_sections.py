"""The `$Name` ... `$EndName` sections of a gmsh file, and the numbers inside them."""

import re
from dataclasses import dataclass

import numpy as np

from fe_opt.domain.formats.text import integers, numbers
from fe_opt.errors import InputError
from fe_opt.parallel import Array, Indices

_OPENING = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n", re.MULTILINE)
_USED = ("MeshFormat", "PhysicalNames", "Entities", "Nodes", "ParametricNodes", "Elements")


@dataclass(frozen=True)
class Section:
    name: str
    body: bytes
    first_line: int

    def miscounted(self) -> InputError:
        return InputError(f"the counts in the ${self.name} section do not match what it holds")


def split(content: bytes) -> dict[str, Section]:
    """The sections by name."""
    sections: dict[str, Section] = {}
    position, line = 0, 1
    while opening := _OPENING.search(content, position):
        name = opening[1].decode()
        end = content.find(b"$End" + opening[1], opening.end())
        if end < 0:
            is_last = not name.startswith("End") and not re.search(
                rb"\n\$End\w+\s", content[opening.end() :]
            )
            cause = "the file is truncated" if is_last else "it is damaged"
            raise InputError(f"{cause}: ${name} opens a section that is not closed")
        if name in sections and name in _USED:
            raise InputError(f"there is more than one ${name} section")
        line += content.count(b"\n", position, opening.end())
        sections[name] = Section(name, content[opening.end() : end], line)
        line += content.count(b"\n", opening.end(), end)
        position = end + 1
    return sections


@dataclass(frozen=True)
class Binary:
    """How a binary file stores numbers: NumPy's sign for the byte order, and sizeof(size_t)."""

    order: str
    size_bytes: int


class Stream:
    """The numbers of a section in turn. Nothing is allocated on the word of a count."""

    def __init__(self, section: Section, binary: Binary | None) -> None:
        self._section, self._binary, self._position = section, binary, 0
        self._text = np.empty(0) if binary else numbers(section.body, section.first_line)

    def floats(self, count: int) -> Array:
        return self._take(count, "f8").astype(np.float64)

    def ints(self, count: int) -> Indices:
        return self._whole(self._take(count, "i4"))

    def sizes(self, count: int) -> Indices:
        return self._whole(self._take(count, f"i{self._binary.size_bytes if self._binary else 8}"))

    def size(self) -> int:
        return int(self.sizes(1)[0])

    def finish(self) -> None:
        """Raise if numbers are left over."""
        position = self._position
        left = self._section.body[position:].strip() if self._binary else self._text[position:]
        if len(left):
            raise self._section.miscounted()

    def _whole(self, values: np.ndarray) -> Indices:
        if self._binary:
            return values.astype(np.int64)
        return integers(values, f"an id or count in ${self._section.name}")

    def _take(self, count: int, kind: str) -> np.ndarray:
        start, body = self._position, self._section.body
        self._position += count * (np.dtype(kind).itemsize if self._binary else 1)
        if not start <= self._position <= len(body if self._binary else self._text):
            raise self._section.miscounted()
        if self._binary:
            return np.frombuffer(body, self._binary.order + kind, count, start)
        return self._text[start : self._position]
