"""Finding the header of a table, which also tells the separator."""

import csv
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from fe_opt.errors import InputError

_SEPARATORS = ("\t", ";", ",", "|", " ")
_LAST_LINE = 1000
_NUMBER_CELL = re.compile(r"(^|[\s;,|])\"?[-+−]?[.,]?\d")


@dataclass(frozen=True)
class Header:
    """The names on a line, counted from 1, when it is cut at `separator`."""

    line: int
    separator: str
    names: list[str]
    is_comment: bool

    def positions(self, columns: Sequence[str]) -> list[int]:
        """Where each of the columns is. The exact spelling wins, so t and T can both be read."""
        found: list[int] = []
        for name in columns:
            alike = [i for i, each in enumerate(self.names) if _plain(each) == _plain(name)]
            fitting = [i for i in alike if self.names[i] == name] or alike
            if len(fitting) > 1:
                raise InputError(f"line {self.line} has several columns named {name!r}")
            if fitting[0] in found:
                other = columns[found.index(fitting[0])]
                raise InputError(f"line {self.line} has one column for both {other!r} and {name!r}")
            found.append(fitting[0])
        return found

    def missing(self, columns: Sequence[str]) -> list[str]:
        """Those of the columns that this line does not name."""
        present = set(map(_plain, self.names))
        return [name for name in columns if _plain(name) not in present]


def find_header(lines: Sequence[str], columns: Sequence[str]) -> Header:
    """The line that names all the columns, below any titles and comments."""
    misses, doubtful = [], None
    for number, line in enumerate(lines[:_LAST_LINE], 1):
        readings = [_cut(line, number, separator) for separator in _SEPARATORS]
        header = min(readings, key=lambda reading: len(reading.missing(columns)))
        if header.missing(columns):
            if doubtful and not header.is_comment and _NUMBER_CELL.search(line):
                break
            misses += [reading for reading in readings if reading.names]
        elif not header.is_comment and header.separator != " " and len(header.names) > 1:
            return header
        elif not (doubtful and header.is_comment and not doubtful.is_comment):
            doubtful = header  # A title or comment can name the columns too: a later line wins.
    if doubtful:
        return doubtful
    if not misses:
        raise InputError("the file is empty")
    nearest = min(misses, key=lambda miss: (len(miss.missing(columns)), miss.is_comment))
    raise InputError(
        f"no header has the column {' or '.join(map(repr, nearest.missing(columns)))}; "
        f"line {nearest.line} reads {lines[nearest.line - 1].strip()[:200]!r}"
    )


def _cut(line: str, number: int, separator: str) -> Header:
    is_comment = line.lstrip().startswith("#")
    text = line.lstrip().lstrip("#") if is_comment else line
    text = text.replace("\t", " ").strip() if separator == " " else text
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        cells = []
    names = [cell.strip() for cell in cells]
    while names and not names[-1]:
        names.pop()
    return Header(number, separator, names, is_comment)


def _plain(name: str) -> str:
    """A name without its case, and without what stands between its words."""
    letters = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\s_\u200b\ufeff]|\b-\b", "", letters)
