"""The numbers in the cells of a table, with a decimal point or a decimal comma."""

import re
from collections.abc import Mapping, Sequence
from decimal import Decimal

import numpy as np

from fe_opt.errors import InputError
from fe_opt.files.tables.header import Header
from fe_opt.parallel import Array

NUMBER = re.compile(r"[-+−]?(\d+([.,]\d*)?|[.,]\d+)([eEdD][-+−]?\d+)?", re.A)
# These search a column that has been joined into one text, a cell a line.
_NOT_A_NUMBER = re.compile(rf"^(?!{NUMBER.pattern}$)", re.M | re.A)
_NOT_THOUSANDS = re.compile(r"^(?![-+]?[1-9]\d{0,2}[.,]\d{3}$).*[.,]", re.M)
_GROUPED = re.compile(r"[-+]?\d{1,3}([.,'’ \xa0\u202f]\d{3})+([.,]\d*)?$", re.M)
_FOR_PYTHON = str.maketrans("dD,−", "ee.-")


def to_numbers(
    cells: list[list[str]], wanted: Mapping[str, int], lines: Sequence[int], header: Header
) -> dict[str, Array]:
    """The `wanted` columns of `cells` as finite numbers. `lines` has the line of each row."""
    columns = [_Column(name, cells[position], lines) for name, position in wanted.items()]
    for column in columns:
        if bad := _NOT_A_NUMBER.search(column.text):
            remedy = ": drop the thousands separators" * bool(
                _GROUPED.match(column.text, bad.start())
            )
            raise InputError(column.describe(bad.start(), f", which is not a number{remedy}"))
    comma, point = (next((c.first(mark) for c in columns if mark in c.text), None) for mark in ",.")
    if comma and point:
        raise InputError(f"{comma}, but {point}: use one decimal mark and no thousands separator")
    mark = "," if comma else "."
    unclear = [c for c in columns if mark in c.text and not _NOT_THOUSANDS.search(c.text)]
    for position in set(range(len(cells))).difference(wanted.values()) if unclear else ():
        other = _Column(header.names[position], cells[position], lines)
        if against := _against(mark).search(other.text):
            raise InputError(
                f"{unclear[0].first(mark)}, but {other.describe(against.start())}: use one decimal "
                "mark and no thousands separator"
            )
    if mark == header.unusual_mark and 0 < len(unclear) == sum(mark in c.text for c in columns):
        raise InputError(
            f"{comma or point}, and no cell tells whether that marks decimals or thousands: drop a "
            "thousands separator, or add a 0 to the decimals"
        )
    return {column.name: column.values() for column in columns}


def last_digit(cell: str) -> float:
    """The worth of the last digit of a number."""
    return float(f"1e{Decimal(cell.strip().translate(_FOR_PYTHON)[:300]).as_tuple().exponent}")


def _against(mark: str) -> re.Pattern[str]:
    """Finds a number, perhaps with a unit, whose decimal mark is not `mark`."""
    this, other = re.escape(mark), r"\." if mark == "," else ","
    decimal = rf"(?![1-9]\d{{0,2}}{other}\d{{3}}(?![\deE]))\d*{other}\d+([eE][-+]?\d+)?"
    grouped = rf"[1-9]\d{{0,2}}({this}\d{{3}})+({other}\d+|{this}\d{{3}})"
    return re.compile(rf"^[-+]?({decimal}|{grouped})( ?[^\d\s.,]{{1,4}})?$", re.M)


class _Column:
    def __init__(self, name: str, cells: list[str], lines: Sequence[int]) -> None:
        self.name, self._cells, self._lines = name, cells, lines
        self.text = "\n".join(cell.strip().replace("\n", " ") for cell in cells).replace("−", "-")

    def first(self, mark: str) -> str:
        """The first cell that holds `mark`, in words."""
        return self.describe(self.text.index(mark))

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
        if cell.startswith("="):
            fault = ", a formula that sums up other rows or was never computed"
        return f"line {line} holds {cell[:40]!r} in the column {self.name!r}{fault}"
