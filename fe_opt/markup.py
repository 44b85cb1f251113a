"""Numbers and tables for people, as text or HTML. Whatever a user has named stays text."""

import html
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

_MOST_ENTRIES, _MOST_ROWS = 6, 30


def show_value(value: Any) -> str:
    """A number or a list of them, to ten digits."""
    if isinstance(value, list | tuple):
        more = [f"... {len(value)} in all"] if len(value) > _MOST_ENTRIES else []
        return f"[{', '.join([*map(show_value, value[:_MOST_ENTRIES]), *more])}]"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, numbers.Real):
        return f"{value:.10g}"
    return "none" if value is None else str(value)


def escaped(value: Any) -> str:
    """`show_value` for HTML. Jupyter would typeset what stands between dollar signs."""
    return html.escape(show_value(value)).replace("$", "<span>$</span>")


def html_table(rows: Iterable[Sequence[Any]], header: Sequence[str] = ()) -> str:
    """A table of values. Without a header, the first column holds the headings."""
    lines = ["".join(f"<th>{escaped(name)}</th>" for name in header)] if header else []
    for first, *others in rows:
        tag = "td" if header else "th"
        cells = "".join(f"<td>{escaped(value)}</td>" for value in others)
        lines.append(f"<{tag}>{escaped(first)}</{tag}>{cells}")
    return "<table>\n" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table>\n"


def html_history(history: Sequence[Mapping[str, Any]]) -> str:
    """A row for each entry, but for the middle of a long history."""
    keys = list(dict.fromkeys(key for row in history for key in row))
    rows = [[row.get(key, "") for key in keys] for row in history]
    if len(rows) > _MOST_ROWS:
        rows[_MOST_ROWS // 3 : -_MOST_ROWS // 3] = [["…"] * len(keys)]
    return html_table(rows, [key.replace("_", " ") for key in keys]) if rows else ""
