"""What a command answers, for people and for programs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from fe_opt.problem import Reference

SUCCESS, FAILURE, BAD_INPUT, INTERRUPTED, TERMINATED = 0, 1, 2, 130, 143
#: The version of every object that `--json` prints, and of the run folder with its summary.
FORMAT = 1


@dataclass(frozen=True)
class Reply:
    """The exit status, the object for `--json`, the text without it, and any error message."""

    status: int
    document: dict[str, Any]
    text: str = ""
    error: str = ""


def table(rows: Sequence[Sequence[str]]) -> str:
    """Rows of text in aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def show_value(value: Any) -> str:
    """A number or a list of them, to ten digits."""
    if isinstance(value, list):
        shown = [*map(show_value, value[:6]), *([f"... {len(value)} in all"] * (len(value) > 6))]
        return f"[{', '.join(shown)}]"
    return "none" if value is None else f"{value:.10g}"


def show_reference(reference: Reference) -> str:
    """What a reference demands, in a few words."""
    parts = []
    if reference.value is not None:
        tolerances = (("rtol", reference.rtol), ("atol", reference.atol))
        within = ", ".join(f"{name} {size:.2g}" for name, size in tolerances if size)
        parts.append(f"{show_value(reference.value)} ({within or 'exactly'})")
    limits = (("above", reference.above), ("below", reference.below))
    return ", ".join(parts + [f"{name} {limit:.6g}" for name, limit in limits if limit is not None])
