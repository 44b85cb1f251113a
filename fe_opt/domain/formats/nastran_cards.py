"""The syntax of Nastran bulk data: cards in free, small or large fields, with continuations."""

import re
from collections.abc import Iterator
from pathlib import Path

from fe_opt.domain.formats.text import decode_name, load, unix_lines
from fe_opt.errors import InputError

_BEGIN = re.compile(r"(?im)^ *BEGIN +BULK *(\$.*)?$")
_EXPONENT = re.compile(r"[dD]|(?<=[\d.])(?=[-+])")


def cards(path: Path, content: bytes) -> Iterator[tuple[str, str, list[str]]]:
    """The place, the name and the fields of each card, with blank ones to spare."""
    card: tuple[str, str, list[str]] | None = None
    for place, line in _lines(path, content, {path.resolve()}):
        name, fields = _fields(line)
        if card and name[:1] in ("", "+", "*"):
            card[2].extend(fields)
            continue
        if card:
            yield card[0], card[1], card[2] + [""] * 8
        if name.startswith("ENDDATA"):
            return
        if name.startswith("BEGIN"):
            raise InputError(f"{place} begins a further part: export the model as one")
        card = (place, name.rstrip("* "), fields)
    raise InputError("it has no ENDDATA: it is truncated, or only a part of a model")


def whole(field: str, default: int | None = None) -> int:
    """An id, which is never negative."""
    if not field and default is not None:
        return default
    if not 0 <= (value := int(field)) < 2**53:
        raise ValueError
    return value


def real(field: str) -> float:
    """A blank field is zero, and an exponent may lack its letter, as in 1.5-3."""
    try:
        value = float(field or 0)
    except ValueError:
        value = float(_EXPONENT.sub("e", field, count=1))
    if not abs(value) < 1e40:
        raise ValueError
    return value


def _lines(path: Path, content: bytes, seen: set[Path]) -> Iterator[tuple[str, str]]:
    """The lines of bulk data, with those of included files in their place."""
    text, suffix = decode_name(unix_lines(content)), f" of {path.name}" * (len(seen) > 1)
    start = begin.end() if (begin := _BEGIN.search(text)) else 0
    lines = enumerate(text[start:].split("\n"), 1 + text.count("\n", 0, start))
    for number, line in lines:
        if line.lstrip()[:7].upper() == "INCLUDE":
            while line.count("'") == 1:  # The name goes on in the next line.
                line = line.rstrip() + next(lines, (0, "'"))[1].strip()
            name = line.partition("$")[0].strip()[7:].strip(" \t'\"")
            try:
                if (included := (path.parent / name).resolve()) in seen:
                    raise InputError("it is included twice")
                seen.add(included)
                inner = load(included)
            except (InputError, ValueError) as error:
                raise InputError(f"line {number}{suffix} includes {name}, but {error}") from None
            yield from _lines(included, inner, seen)
        elif (line := line.partition("$")[0].rstrip()) and not line.startswith(("//", "#")):
            yield f"line {number}{suffix}", line


def _fields(line: str) -> tuple[str, list[str]]:
    if "," in line:
        name, *fields = map(str.strip, line.split(","))
        count = 4 if "*" in name else 8
        # The marker of a continuation is no number.
        if len(fields) == count + 1 or re.fullmatch(r"[+*]([A-Za-z].*)?", fields[-1]):
            fields = fields if re.fullmatch(r"-?[\d.].*", fields[-1]) else fields[:-1]
        return name.upper(), fields + [""] * (-len(fields) % count if fields else count)
    line = line.expandtabs(8)
    width = 16 if "*" in line[:8] else 8
    return line[:8].strip().upper(), [line[i : i + width].strip() for i in range(8, 72, width)]
