"""JSON, CSV and file names in which whatever a user calls a thing stays plain text."""

import csv
import io
import itertools
import json
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from fe_opt.files.atomic import replacing


def to_json(document: Mapping[str, Any]) -> str:
    """Strict JSON: a number that is not finite becomes null."""
    return json.dumps(_strict(document), indent=2, allow_nan=False) + "\n"


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write rows to a new file, under a header of their keys."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    with path.open("x", newline="", encoding="utf-8") as file:
        write_rows(file, [columns, *([row.get(key, "") for key in columns] for row in rows)])


def write_rows(file: IO[str], rows: Iterable[Iterable[Any]]) -> None:
    """Add rows to an open CSV file."""
    csv.writer(file, lineterminator="\n").writerows(map(_inert, row) for row in rows)


def keep_rows(path: Path, count: int) -> None:
    """Cut a CSV file down to its first rows."""
    with path.open(newline="", encoding="utf-8") as file:
        rows = list(itertools.islice(csv.reader(file), count))
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    with replacing(path) as draft:
        draft.write(text.getvalue().encode())


def columns_of(name: str, shape: tuple[int, ...]) -> list[str]:
    """A heading for each entry of a quantity: `name`, or `name[0]`, `name[1]`, ..."""
    return [name + "".join(f"[{i}]" for i in index) for index in np.ndindex(shape)]


def printable(name: str) -> str:
    """The name without control characters, which XML cannot hold."""
    return "".join(letter if letter.isprintable() else " " for letter in name)


def file_stems(names: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """A harmless file name for each name, distinct even where letter case is ignored."""
    used, stems = {stem.casefold() for stem in taken}, []
    for name in names:
        # \w lacks the marks that many scripts write their vowels with.
        marks = "".join(each for each in name if unicodedata.category(each).startswith("M"))
        stem = base = re.sub(rf"[^\w{marks}-]+", "_", name).strip("_-")[:48] or "unnamed"
        copy = 1
        while stem.casefold() in used:
            copy += 1
            stem = f"{base}-{copy}"
        used.add(stem.casefold())
        stems.append(stem)
    return stems


def _strict(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _inert(cell: Any) -> Any:
    """Spreadsheets run text that starts like a formula, unless an apostrophe comes first."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell
