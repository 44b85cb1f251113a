"""The numbers in the cells of a table, with a decimal point or a decimal comma."""

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from fe_opt.errors import InputError
from fe_opt.parallel import Array

# These search a column that has been joined into one text, a cell a line.
_NOT_A_NUMBER = re.compile(r"^(?![-+]?(\d+([.,]\d*)?|[.,]\d+)([eEdD][-+]?\d+)?$)", re.M | re.A)
_NOT_THOUSANDS = re.compile(r"^(?![-+]?[1-9]\d{0,2}[.,]\d{3}$).*[.,]", re.M)
_FOR_PYTHON = str.maketrans("dD,", "ee.")


def to_numbers(
    cells: Mapping[str, list[str]], lines: Sequence[int], separator: str
) -> dict[str, Array]:
    """Each column of `cells` as finite numbers. `lines` has the line of each row, for errors."""
    columns = [_Column(name, texts, lines) for name, texts in cells.items()]
    for column in columns:
        if bad := _NOT_A_NUMBER.search(column.text):
            raise InputError(column.describe(bad.start(), ", which is not a number"))
    _check_decimal_mark(columns, separator)
    return {column.name: column.values() for column in columns}


def _check_decimal_mark(columns: list["_Column"], separator: str) -> None:
    def cells_with(mark: str) -> Iterator[str]:
        return (each.describe(each.text.index(mark)) for each in columns if mark in each.text)

    comma, point = next(cells_with(","), None), next(cells_with("."), None)
    if comma and point:
        raise InputError(f"{comma}, but {point}: use one decimal mark and no thousands separator")
    # Where semicolons part the cells, the comma is the usual mark; elsewhere it is the point.
    unusual = point if separator == ";" else comma
    if unusual and not any(_NOT_THOUSANDS.search(column.text) for column in columns):
        raise InputError(
            f"{unusual}, and no cell tells whether that marks decimals or thousands: drop a "
            "thousands separator, or add a 0 to the decimals"
        )


class _Column:
    def __init__(self, name: str, cells: list[str], lines: Sequence[int]) -> None:
        self.name, self._cells, self._lines = name, cells, lines
        self.text = "\n".join(cell.strip().replace("\n", " ") for cell in cells).replace("−", "-")

    def describe(self, offset: int, fault: str = "") -> str:
        """The cell at an offset into `text`, in words."""
        return self._describe_row(self.text.count("\n", 0, offset), fault)

    def values(self) -> Array:
        values = np.array(self.text.translate(_FOR_PYTHON).split("\n"), dtype=float)
        if (too_large := np.isinf(values)).any():
            raise InputError(self._describe_row(int(too_large.argmax()), ", which is too large"))
        return values

    def _describe_row(self, row: int, fault: str) -> str:
        cell, line = self._cells[row].strip(), self._lines[row]
        if not cell:
            return f"line {line} has an empty cell in the column {self.name!r}"
        return f"line {line} holds {cell[:40]!r} in the column {self.name!r}{fault}"
