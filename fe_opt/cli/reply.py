"""What a command answers, for people and for programs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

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
