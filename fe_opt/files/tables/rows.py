"""Rows of a table that hold no measurements: units, and summaries of other rows."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from fe_opt.errors import InputError
from fe_opt.files.tables.numerals import NUMBER, last_digit
from fe_opt.parallel import Array, Indices

_SYMBOL = (
    r"(?:[pnuµμmcdhkMG]?(?:[mgsAKVWJNCFHTSLlΩ]|Pa|Hz|mol|bar|eV|Wh|rad|[Oo]hms?|strain|ε)"
    r"|[°º] ?[CFK]?|[Dd]eg(?:rees?)? ?[CFK]?|℃|[%‰]|min|h|hr|d|a|yr?|sec|t|in|ft|lbf?|[pk]si|atm"
    r"|Torr|rpm|pp[mb]|dB"
    r"|(?i:met(?:er|re)|second|minute|hour|day|year|kelvin|celsius|pascal|volt)s?)"
    r"(?:\^?[-−]?\d|⁻?[¹²³⁴])?"
)
_UNIT = re.compile(rf"\[.*\]|\(\D.*\)|(?:1/)?{_SYMBOL}(?:[ */·.()]+{_SYMBOL}){{0,5}}\)?")
_MISSING = re.compile(r"(?i)[(\[]?(n[/.]?a|n\.?d|n\.[ms]|nan|null|none)\.?[)\]]?")
# These are hardly ever the label of a measurement. The other words below may well be.
_SUMS = "totals?|totale|totaal|subtotal|sum|summe|gesamt|somme|suma|итого|合計|合计"
_MEANS = "mean|averages?|avg|mittelwert|durchschnitt|moyenne|promedio|gemiddelde|среднее|平均"
_SURE = re.compile(rf"(grand )?({_SUMS}|{_MEANS}|median|stdev|stddev|standard deviation)\W*")
_STATISTICS: dict[str, Callable[[Array], Any]] = {
    f"{_SUMS}|overall|all|ergebnis|soma|somma|σ|∑": np.sum,
    f"{_MEANS}|overall|all|ave?|mw|mittel|m[eé]dia|ø|⌀": np.mean,
    "m[eé]dian[ae]?": np.median,
    "min|minimum|m[ií]nimo|lowest": np.min,
    "max|maximum|m[aá]ximo|highest": np.max,
    "range": np.ptp,
    "count|n|anzahl": len,
    "st[d ]?|stdd?ev|sd|deviation|stabw|standardabweichung|σ": lambda x: [x.std(), x.std(ddof=1)],
    "var|variance|varianz": lambda x: [x.var(), x.var(ddof=1)],
    "sem?|error": lambda x: x.std(ddof=1) / len(x) ** 0.5,
    "rms": lambda x: np.mean(x**2) ** 0.5,
}
_WORD = r"(?<![^\W_])(?:{})(?![^\W_])"
_ANY_STATISTIC = re.compile(_WORD.format("|".join(_STATISTICS)))


def is_units(row: list[str], below: list[str], positions: list[int]) -> bool:
    """Whether the first row holds units. A row of missing values does not."""
    cells = [cell.strip() for cell in row]
    if len(cells) > 1 and all(re.fullmatch(r"[-–=]+", cell) for cell in cells):
        return True  # no unit in any column, or a rule
    units = {
        i for i, cell in enumerate(cells) if _UNIT.fullmatch(cell) and not _MISSING.fullmatch(cell)
    }
    return (
        any(NUMBER.fullmatch(cell.strip()) for i, cell in enumerate(below) if i in units)
        and all(i in units or cells[i] in ("", "-", "–", "1") for i in positions)
        and not any(NUMBER.fullmatch(cell) and cell != "1" for cell in cells)
    )


def refuse_summaries(
    cells: list[list[str]], values: Mapping[int, Array], lines: Sequence[int]
) -> None:
    """Raise for a row that its label, or its label and its numbers, show to sum up others.

    Args:
        cells: All columns, as text.
        values: The numbers of the wanted ones, by their positions.
        lines: The line of each row.
    """
    for labels in (column for i, column in enumerate(cells) if i not in values):
        words = " ".join(set(re.findall(r"[^\W\d_]+|[∑⌀]", "\n".join(labels)))).casefold()
        distinct = set(labels) if _ANY_STATISTIC.search(words) else ()
        names = {label: label.strip().casefold() for label in distinct}
        names = {label: n for label, n in names.items() if _ANY_STATISTIC.search(n)}
        if not labels[-1].strip() and all(map(str.strip, labels[:-1])):
            names[labels[-1]] = "sum or mean"  # the only row without a label
        is_data = np.array([label not in names for label in labels]) if names else np.ones(1, bool)
        rows, order = np.flatnonzero(~is_data), np.arange(len(labels))
        for row in np.unique([*rows[:50], *rows[-50:]]).tolist() if is_data.any() else ():
            name, is_unique = names[labels[row]], labels.count(labels[row]) == 1
            # It may sum up all rows, or the run of them above it.
            above = order[:row][is_data[:row]]
            run = np.split(above, 1 + np.flatnonzero(np.diff(above) > 1))[-1]
            agree = [*_agreements(name, cells, values, row, [order[is_data], run])]
            is_likely = _ANY_STATISTIC.fullmatch(name.strip(":. ")) or _SURE.match(name)
            is_footer = is_unique and is_likely and not is_data[row:].any()
            if (is_unique and _SURE.fullmatch(name)) or any(map(any if is_footer else all, agree)):
                raise InputError(
                    f"line {lines[row]} seems to hold the {name.strip(': ')} of other rows: delete "
                    "it, or make it a comment with '# '"
                )


def _agreements(
    name: str, cells: list[list[str]], values: Mapping[int, Array], row: int, groups: list[Indices]
) -> Iterator[list[bool]]:
    """For each group and statistic that `name` may mean, the columns in which the row has that."""
    for (words, statistic), group in product(_STATISTICS.items(), groups):
        # A constant column is its own mean, and tells nothing.
        telling = {
            i: x for i, x in values.items() if len(group) and x[group].min() < x[group].max()
        }
        if telling and re.search(_WORD.format(words), name):
            with np.errstate(all="ignore"):
                errors = {i: np.abs(statistic(x[group]) - x[row]).min() for i, x in telling.items()}
            slack = {i: last_digit(cells[i][row]) / 2 + 1e-9 * abs(values[i][row]) for i in errors}
            yield [errors[i] <= slack[i] for i in errors]
