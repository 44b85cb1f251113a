"""Finding the header of a table, which also tells the separator."""

import csv
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from fe_opt.errors import InputError

LAST_LINE = 1000
_NUMBER_CELL = re.compile(r"(^|[\s;,|])\"?[-+−]?[.,]?\d")
# As in "T [K]", or in COMSOL's "k (W/(m*K)) @ t=0".
_UNIT = r"\s*(?:\((?:[^()]|\([^()]*\))*\)|\[[^\]]*\]|（[^）]*）)"
_AFTER_A_NAME = re.compile(rf"(?<=\S)(?:{_UNIT}(?:\s*@.*)?|\s+@.*)$")
_WORD_AND_UNIT = re.compile(rf"[^\s(\[]+(?:{_UNIT})*(?:\s+@\s*\S+)?")
_PROSE = {"versus", "vs", "vs.", "against", "and", "of", "over", "by", "at", "is", "for", "with"}


@dataclass(frozen=True)
class Header:
    """The names on a line, counted from 1, above rows that are cut at `separator`."""

    line: int
    separator: str
    names: list[str]
    is_comment: bool

    @property
    def unusual_mark(self) -> str:
        """Where semicolons part the cells, the usual decimal mark is the comma."""
        return "." if self.separator == ";" else ","

    def positions(self, columns: Sequence[str]) -> list[int]:
        """Where each of the columns is."""
        found: list[int] = []
        for name in columns:
            if len(fitting := self._fitting(name)) > 1:
                listing = ", ".join(repr(self.names[i]) for i in fitting[:4])
                raise InputError(f"line {self.line} has several columns named {name!r}: {listing}")
            if fitting[0] in found:
                other = columns[found.index(fitting[0])]
                raise InputError(f"line {self.line} has one column for both {other!r} and {name!r}")
            found.append(fitting[0])
        return found

    def missing(self, columns: Sequence[str]) -> list[str]:
        """Those of the columns that this line does not name."""
        return [name for name in columns if not self._fitting(name)]

    def is_changed_by(self, comment: str, positions: list[int]) -> bool:
        """Whether a comment has half of these names, and others in one of the `positions`."""
        for other in _readings(comment, 0, self.separator):
            if len(other.names) == len(self.names) and other.looks_like_names():
                shared = {*map(_bare, self.names)} & {*map(_bare, other.names)}
                if 2 * len(shared) >= len(self.names):
                    return any(other.names[i] != self.names[i] for i in positions)
        return False

    def looks_like_names(self) -> bool:
        return not any(_NUMBER_CELL.match(name) or name in _PROSE for name in self.names)

    def _fitting(self, name: str) -> list[int]:
        """The exact spelling wins, so t and T can both be read. "T (K),300" is no header."""
        spellings = [self.names]
        if any(map(_AFTER_A_NAME.search, self.names)) and not any(
            map(_NUMBER_CELL.match, self.names)
        ):
            spellings.append([*map(_bare, self.names)])
        for simplify in (str, _plain):
            for names in spellings:
                if found := [i for i, each in enumerate(names) if simplify(each) == simplify(name)]:
                    return found
        return []


def find_header(lines: Sequence[str], columns: Sequence[str], separators: str = "\t;,| ") -> Header:
    """The line that names all the columns, below any titles and comments."""
    doubtful: list[Header] = []
    nearest, rank = None, (len(columns) + 1, True)
    for number, line in enumerate(lines[:LAST_LINE], 1):
        readings = [each for s in separators for each in _readings(line, number, s) if each.names]
        found = [reading for reading in readings if not reading.missing(columns)]
        if not found and line.lstrip(' "').startswith("%"):  # It may be a name's, or in quotes.
            texts = (line, re.sub(r"% *", "", line, count=1))
            cuts = (Header(number, s, _cut(text, s), True) for text in texts for s in separators)
            found = [each for each in cuts if not each.missing(columns)]
        if not found and doubtful and not _is_comment(line) and _NUMBER_CELL.search(line):
            return _best(doubtful, line, columns)
        for header in found:
            if not header.is_comment and header.separator != " " and len(header.names) > 1:
                return header
        doubtful += found  # A title or a comment can name the columns too.
        for miss in readings:
            if (closeness := (len(miss.missing(columns)), miss.is_comment)) < rank:
                nearest, rank = miss, closeness
    if doubtful:
        return _best(doubtful, "", columns)
    if nearest is None:
        raise InputError("the file is empty")
    text = lines[nearest.line - 1].strip()[:200]
    if "\0" in text or "\ufffd" in text[:8]:
        raise InputError("it is no text, nor a spreadsheet")
    raise InputError(
        f"no header has the column {' or '.join(map(repr, nearest.missing(columns)))}; "
        f"line {nearest.line} reads {text!r}"
    )


def _best(headers: list[Header], row: str, columns: Sequence[str]) -> Header:
    """Prefer one as wide as the first `row`, then no comment, then no prose, then a later one."""
    headers = [
        each for each in headers if len(each.names) == len(_cut(row, each.separator))
    ] or headers
    headers = [each for each in headers if not each.is_comment] or headers
    last = max(
        headers, key=lambda each: (not each.is_comment or each.looks_like_names(), each.line)
    )
    for other in headers if last.is_comment else ():
        is_rival = (
            other.line != last.line
            and other.looks_like_names()
            and len(other.names) == len(last.names)
        )
        if is_rival and other.positions(columns) != last.positions(columns):
            raise InputError(
                f"either line {other.line} or line {last.line} may be the header: delete one"
            )
    return last


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%"))


def _readings(line: str, number: int, separator: str) -> list[Header]:
    """Between spaces, a name may have a unit as a word of its own, or several words."""
    text = re.sub(r"^\s*(#+|%+)", "", line)
    cuts = [_cut(text, separator)]
    if separator == " ":
        cuts += [
            _WORD_AND_UNIT.findall(text),
            re.split(r"\s{2,}|\t", text.strip()) * bool(text.strip()),
        ]
    return [Header(number, separator, names, _is_comment(line)) for names in cuts]


def _cut(text: str, separator: str) -> list[str]:
    text = text.replace("\t", " ").strip() if separator == " " else text
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        cells = []
    names = [cell.strip() for cell in cells]
    while names and not names[-1]:
        names.pop()
    return names


def _bare(name: str) -> str:
    return _AFTER_A_NAME.sub("", name)


def _plain(name: str) -> str:
    """A name without its case, and without what stands between its words."""
    letters = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\s_\u200b\ufeff]|\b-\b", "", letters)
