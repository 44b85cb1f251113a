"""A sheet of an Excel workbook, through openpyxl, as lines of cells between tabs."""

import io
import re
import warnings
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

from fe_opt.domain.formats.hdf5 import in_words
from fe_opt.errors import InputError, unknown
from fe_opt.files.tables.header import LAST_LINE, find_header


def recognises(content: bytes) -> bool:
    """Whether it is an archive, as any spreadsheet is."""
    return content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def sheet_as_text(
    content: bytes, columns: Sequence[str], sheet: str | int | None
) -> tuple[str, list[str]]:
    """The name and the rows of `sheet`, or else of the only visible one that has the columns."""
    import openpyxl

    if content.startswith(b"PK") and b"PK\x05\x06" not in content[-66_000:]:
        raise InputError(
            "it is a truncated spreadsheet or archive: copy it again, or save it as CSV"
        )
    if b"xl/workbook.xml" not in content:
        raise InputError(
            "it is an archive, or a spreadsheet that is encrypted or no .xlsx, such as .xls or "
            ".ods: save it as CSV or as a plain .xlsx"
        )
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it drops
            results, formulas = (
                openpyxl.load_workbook(
                    io.BytesIO(content), read_only=True, data_only=only, keep_links=False
                )
                for only in (True, False)
            )
            name = _choose({each.title: each for each in results.worksheets}, columns, sheet)
            # Writers that compute nothing ask for that on opening, and store 0 meanwhile.
            is_stale = b'fullCalcOnLoad="1"' in zipfile.ZipFile(io.BytesIO(content)).read(
                "xl/workbook.xml"
            )
            return name, _lines(results[name], formulas[name], None, is_stale)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"the workbook is damaged ({in_words(error)})") from None


def _choose(sheets: dict[str, Any], columns: Sequence[str], wanted: str | int | None) -> str:
    if wanted is not None:
        places = {key: name for place, name in enumerate(sheets) for key in (place, name)}
        if wanted not in places:
            raise InputError(unknown("sheet", wanted, sheets).removesuffix("."))
        return places[wanted]
    fitting = []
    for name, sheet in sheets.items():
        with suppress(InputError):
            find_header(_lines(sheet, sheet, LAST_LINE, False), columns, "\t")
            fitting.append(name)
    fitting = [name for name in fitting if sheets[name].sheet_state == "visible"] or fitting
    if len(fitting) > 1 or (not fitting and len(sheets) > 1):
        listing = ", ".join(map(repr, fitting or sheets))
        raise InputError(
            f"{'each' if fitting else 'none'} of the sheets {listing} has all the columns: "
            "name one with `sheet`"
        )
    return (fitting or [*sheets])[0]


def _lines(results: Any, formulas: Any, most: int | None, is_stale: bool) -> list[str]:
    for sheet in (results, formulas):
        sheet.reset_dimensions()  # The size that a sheet states may be too small.
    rows = [
        [_text(value, cell, is_stale) for value, cell in zip(values, cells, strict=True)]
        for values, cells in islice(zip(results.values, formulas.rows, strict=True), most)
    ]
    margin = min((next(i for i, c in enumerate(row) if c) for row in rows if any(row)), default=0)
    while rows and not any(rows[-1]):
        rows.pop()
    return [_line(row[margin:]) for row in rows]


def _text(value: Any, cell: Any, is_stale: bool) -> str:
    """A formula stands for itself if it was never computed, or sums up its own column."""
    if cell.data_type == "f":
        formula = str(getattr(cell.value, "text", cell.value))
        own = rf"\$?{cell.column_letter}\$?\d+"
        if (
            value is None
            or (is_stale and value == 0)
            or re.fullmatch(rf"=[\w.]+\((\d+, *)?({own}:{own}|\w*\[[^@]*\])\)", formula)
        ):
            return formula
    if isinstance(value, float):  # An exponent shows that the point marks no thousands.
        return repr(value) + "e0" * ("e" not in repr(value))
    return "" if value is None else " ".join(str(value).split())


def _line(cells: list[str]) -> str:
    if cells and cells[0].startswith(("# ", "% ")):  # a comment, as in text
        return "\t".join(cells)
    return "\t".join('"' + cell.replace('"', '""') + '"' for cell in cells)
