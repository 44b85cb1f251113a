"""Delimited text as spreadsheets, loggers and people write it."""

import codecs
import csv
import re
from collections.abc import Iterator, Sequence

from fe_opt.domain.formats.table_header import Header, find_header
from fe_opt.domain.formats.table_numbers import to_numbers
from fe_opt.domain.formats.text import unix_lines
from fe_opt.errors import InputError
from fe_opt.parallel import Array

_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
# What spreadsheets put into a cell that has no value, such as #N/A or #DIV/0!, is no comment.
_COMMENT = re.compile(r"\s*#(?!([A-Z/0]+[!?]?|#+)[\t;,|]|N/A|[A-Z/0]+[!?])")
_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}


def parse(content: bytes, columns: Sequence[str]) -> dict[str, Array]:
    """The named columns of a table."""
    lines = _decode(content).rstrip("\x1a\0\n").split("\n")
    header = find_header(lines, columns)
    positions = header.positions(columns)
    numbers, rows, width = [], [], len(header.names)
    for number, row in _rows(_body(lines, header, 0 in positions), header):
        if len(row) < width or (len(row) > width and "".join(row[width:]).strip()):
            raise _wrong_width(number, row, header)
        numbers.append(number)
        rows.append(row)
    if not rows:
        raise InputError(f"there are no rows below the header on line {header.line}")
    if (label := rows[-1][0].strip(" :").lower()) in _SUMMARIES:
        raise InputError(
            f"line {numbers[-1]} seems to hold the {label} of the rows above: "
            "delete it, or make it a comment with '# '"
        )
    cells = {name: [row[i] for row in rows] for name, i in zip(columns, positions, strict=True)}
    return to_numbers(cells, numbers, header.separator)


def _decode(content: bytes) -> str:
    """A wrong guess at the code page can spoil a name, which is then missed, but no number."""
    if content.startswith(_ARCHIVES):
        raise InputError("it is a spreadsheet or an archive, not text: save it as CSV")
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        content = content.decode("utf-32", "replace").encode()
    elif b"\0" in content[:2]:
        content = content.decode("utf-16-le" if content[0] else "utf-16-be", "replace").encode()
    content = unix_lines(content.replace(b"\r\r\n", b"\n"))
    try:
        return content.decode().lstrip("\ufeff")
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def _body(lines: list[str], header: Header, starts_with_number: bool) -> Iterator[str | None]:
    """The lines below the header, with None for a comment."""
    for number, line in enumerate(lines[header.line :], header.line + 1):
        text = line.replace("\t", " ").strip() if header.separator == " " else line
        if not _COMMENT.match(text):
            yield text
            continue
        could_be_label = not starts_with_number and re.match(r"\s*#\w", text)
        if could_be_label and text.count(header.separator) >= len(header.names) - 1:
            raise InputError(
                f"line {number} may be a comment or a row whose label starts with #: "
                "put a space after the # of a comment, or quote the label"
            )
        yield None


def _rows(body: Iterator[str | None], header: Header) -> Iterator[tuple[int, list[str]]]:
    """The rows that hold something, each with the number of its first line."""
    lines = list(body)
    texts = (f"{line or ''}\n" for line in lines)
    reader = csv.reader(texts, delimiter=header.separator, skipinitialspace=True, strict=True)
    done = 0
    try:
        for row in reader:
            # With one column, a blank line cannot be told from an empty cell.
            if "".join(row).strip() or (len(header.names) == 1 and lines[done] is not None):
                yield header.line + done + 1, row or [""]
            done = reader.line_num
    except csv.Error as error:
        raise InputError(f"line {header.line + done + 1} has faulty quotes ({error})") from None


def _wrong_width(number: int, row: list[str], header: Header) -> InputError:
    is_split = header.separator == "," and len(row) > len(header.names)
    return InputError(
        f"line {number} has {len(row)} cell{'s' * (len(row) > 1)}, but the header on line "
        f"{header.line} has {len(header.names)}"
        + ("; decimal commas need quotes, or semicolons between the cells" if is_split else "")
    )
