"""Rows of plain numbers, parsed by NumPy a few thousand at a time."""

from typing import TextIO

import numpy as np

from fe_opt.files.tables.header import Header
from fe_opt.parallel import Array


def read(text: str, file: TextIO, header: Header, positions: list[int]) -> list[Array]:
    """The columns at `positions` of `text` and of the rest of `file`.

    Raises:
        ValueError: Anything in them needs a closer look.
    """
    parts: list[list[Array]] = [[] for _ in positions]
    marks = set()
    while chunk := (text + file.read(2**17) + file.readline()).encode("ascii"):
        marks |= {mark for mark in ".," if mark != header.separator and mark.encode() in chunk}
        rows, text = _rows(chunk, header.separator, len(header.names)), ""
        if len(marks) > 1 or rows.shape[1] != len(header.names) or not np.isfinite(rows).all():
            raise ValueError
        for column, position in zip(parts, positions, strict=True):
            column.append(rows[:, position].copy())
    columns = [np.concatenate(parts.pop(0)) for _ in positions]
    if header.unusual_mark in marks and not any(map(_has_decimals, columns)):
        raise ValueError
    return columns


def _rows(chunk: bytes, separator: str, width: int) -> Array:
    # One pass writes the numbers as NumPy reads them, and turns anything else into a word.
    allowed = f"0123456789+-.,eEdD \t\n{separator}".encode()
    others = bytes(range(256)).translate(None, allowed)
    comma = b"," if separator == "," else b"."
    text = chunk.translate(
        bytes.maketrans(b"dD," + others, b"ee" + comma + b"?" * len(others))
    ).decode()
    if text.isspace():
        raise ValueError
    if width == 1:  # As one row it is faster, and a blank line is an empty cell.
        row = text.removesuffix("\n").replace("\n", ":")
        return np.loadtxt([row], delimiter=":", comments=None, ndmin=2).T
    return np.loadtxt(
        text.split("\n"), delimiter=separator.strip(" ") or None, comments=None, ndmin=2
    )


def _has_decimals(values: Array) -> bool:
    """Whether some value cannot have been written like 1.250, nor without a mark."""
    sizes = np.abs(values[:100_000])
    is_plain = (sizes == sizes.round()) | ((sizes > 1) & (sizes < 1000) & (sizes == sizes.round(3)))
    return not is_plain.all()
