"""The document of a study as tables, with a row for each quantity and level."""

from collections.abc import Iterator, Mapping
from typing import Any

from fe_opt.cli.reply import table
from fe_opt.markup import show_value
from fe_opt.output.text import printable

_COLUMNS = ("unknowns", "value", "error", "order")
_WORDING = {"distance": "against the exact value", "difference": "against the level before"}


def words_of(sizes: Mapping[str, int]) -> list[str]:
    """The varied parameters as `--set` takes them."""
    return [f"{name}={value}" for name, value in sizes.items()]


def csv_rows(document: Mapping[str, Any]) -> Iterator[list[Any]]:
    """The header and the rows, with every digit."""
    yield ["quantity", *document["varied"], *_COLUMNS, "measure"]
    for name, found in document["quantities"].items():
        for i, level in enumerate(document["levels"]):
            numbers = [found[key][i] for key in ("values", "errors", "orders")]
            yield [name, *level["sizes"].values(), level["unknowns"], *numbers, found["measure"]]


def show_study(document: Mapping[str, Any]) -> str:
    """The table for people, and where the files are."""
    rows = [["quantity", *document["varied"], *_COLUMNS, ""]]
    for name, found in document["quantities"].items():
        for i, level in enumerate(document["levels"]):
            error, order = found["errors"][i], found["orders"][i]
            no_order = "round-off" if found["round_off"][i] else ""
            rows.append(
                [
                    "" if i else printable(name),
                    *map(str, [*level["sizes"].values(), level["unknowns"]]),
                    show_value(found["values"][i]),
                    "" if error is None else f"{error:.3e}",
                    no_order if order is None else f"{order:.2f}",
                    "" if i else _WORDING.get(found["measure"], ""),
                ]
            )
    lines = [table(rows)] if document["levels"] else []
    return "\n".join([*lines, f"Results are in {document['folder']}"])
