"""Tables as spreadsheets, loggers and people write them."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

from fe_opt.domain.formats.text import decode_name, load, unix_lines
from fe_opt.errors import InputError
from fe_opt.files.tables import plain, xlsx
from fe_opt.files.tables.header import LAST_LINE, Header, find_header
from fe_opt.files.tables.numerals import NUMBER, to_numbers
from fe_opt.files.tables.rows import is_units, refuse_summaries
from fe_opt.parallel import Array

# What spreadsheets put into a cell that has no value, such as #N/A or #DIV/0!, is no comment.
_COMMENT = re.compile(r"\s*(%|#(?!([A-Z/0]+[!?]?|#+)[\t;,|]|N/A|[A-Z/0]+[!?]))")


def read(path: Path, columns: Sequence[str], sheet: str | int | None) -> dict[str, Array]:
    """The named columns of a table."""
    if sheet is None and (table := _read_if_plain(path, columns)):
        return table
    content = load(path)
    if xlsx.recognises(content):
        name, lines = xlsx.sheet_as_text(content, columns, sheet)
        try:
            return _parse(lines, find_header(lines, columns, "\t"), columns, in_sheet=True)
        except InputError as error:
            cause = re.sub(r"\bline (?=\d)", "row ", str(error))
            raise InputError(f"on the sheet {name!r}, {cause}") from None
    if sheet is not None:
        raise InputError("it is text, and has no sheets: leave out `sheet`")
    # A wrong guess at the code page can spoil a name, which is then missed, but no number.
    lines = _decode(unix_lines(content)).rstrip("\x1a\0\n").split("\n")
    return _parse(lines, find_header(lines, columns), columns, in_sheet=False)


def _read_if_plain(path: Path, columns: Sequence[str]) -> dict[str, Array] | None:
    """A shortcut for numbers alone. On any doubt it leaves the verdict to `_parse`."""
    if not path.is_file():  # A pipe can be read only once.
        return None
    with suppress(InputError, OSError, ValueError), path.open(encoding="latin-1") as file:
        head = list(islice(file, LAST_LINE + 2))
        lines = _decode("".join(head).encode("latin-1")).split("\n")
        header = find_header(lines, columns)
        positions = header.positions(columns)
        (first, row), (second, below) = islice(_rows(lines, header, positions, False), 2)
        start = second if is_units(row, below, positions) else first
        values = plain.read("".join(head[start - 1 :]), file, header, positions)
        return dict(zip(columns, values, strict=True))
    return None


def _decode(content: bytes) -> str:
    return decode_name(content.removeprefix(b"\xef\xbb\xbf"))


def _parse(
    lines: list[str], header: Header, columns: Sequence[str], *, in_sheet: bool
) -> dict[str, Array]:
    positions, numbers, rows = header.positions(columns), [], []
    for number, row in _rows(lines, header, positions, in_sheet):
        numbers.append(number)
        rows.append(row)
    if len(rows) > 1 and is_units(rows[0], rows[1], positions):
        del rows[0], numbers[0]
    if not rows:
        raise InputError(f"there are no rows below the header on line {header.line}")
    cells = [[row[i] for row in rows] for i in range(len(header.names))]
    if (first := header.names[positions[0]]) in cells[positions[0]]:
        raise _second_header(numbers[cells[positions[0]].index(first)])
    values = to_numbers(cells, dict(zip(columns, positions, strict=True)), numbers, header)
    refuse_summaries(cells, dict(zip(positions, values.values(), strict=True)), numbers)
    return values


def _body(lines: list[str], header: Header, positions: list[int]) -> Iterator[str | None]:
    """The lines below the header, with None for a comment."""
    has_rows = False
    for number, line in enumerate(lines[header.line :], header.line + 1):
        text = line.replace("\t", " ").strip() if header.separator == " " else line
        if not _COMMENT.match(text):
            has_rows = has_rows or bool(text)
            yield text
            continue
        if has_rows and header.is_changed_by(line, positions):
            raise _second_header(number)
        # Only below a header that starts with % is "% fat" surely no label.
        label = r"\s*[#%]\w" if lines[header.line - 1].startswith("%") else r"\s*(#\w|%)"
        cells = text.split(None if header.separator == " " else header.separator)
        if 0 not in positions and re.match(label, text) and len(cells) >= len(header.names):
            last = cells[max(positions) - len(header.names)].strip(' "')
            if text.lstrip()[0] == "#" or NUMBER.fullmatch(last):
                raise InputError(
                    f"line {number} may be a comment or a row whose label starts with "
                    f"{text.lstrip()[0]}: start a comment with '# ', or quote the label"
                )
        yield None


def _rows(
    lines: list[str], header: Header, positions: list[int], in_sheet: bool
) -> Iterator[tuple[int, list[str]]]:
    """The rows that hold something, each with the number of its first line."""
    body, width, done = list(_body(lines, header, positions)), len(header.names), 0
    texts = (f"{line or ''}\n" for line in body)
    reader = csv.reader(texts, delimiter=header.separator, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            number = header.line + done + 1
            if in_sheet:  # Notes may stand beside the table.
                row = (row + [""] * width)[:width]
            # With one column, a blank line cannot be told from an empty cell.
            if "".join(row).strip() or (width == 1 and body[done] is not None):
                if 0 < len(row) < width or (len(row) > width and "".join(row[width:]).strip()):
                    raise _wrong_width(number, row, header)
                yield number, row or [""]
            done = reader.line_num
    except csv.Error as error:
        raise InputError(f"line {header.line + done + 1} has faulty quotes ({error})") from None


def _second_header(number: int) -> InputError:
    return InputError(f"line {number} seems to be a second header: give each table its own file")


def _wrong_width(number: int, row: list[str], header: Header) -> InputError:
    is_split = header.separator == "," and len(row) > len(header.names)
    return InputError(
        f"line {number} has {len(row)} cell{'s' * (len(row) > 1)}, but the header on line "
        f"{header.line} has {len(header.names)}"
        + ("; decimal commas need quotes, or semicolons between the cells" if is_split else "")
    )
