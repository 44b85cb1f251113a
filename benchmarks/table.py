"""The Markdown table of results, with a row for each contender."""

import math

from cases import Target
from job import Figures, Job

_FIGURES = {
    "value": ("J", ".7e"),
    "seconds": ("seconds", ".3g"),
    "solves": ("solves", ".0f"),
    "iterations": ("Krylov iterations", ".0f"),
    "megabytes": ("MB", ".0f"),
}


def print_header() -> None:
    titles = ["workload", "n", "contender", *(title for title, _ in _FIGURES.values()), "targets"]
    _print(titles)
    _print(["---"] * len(titles))


def print_row(job: Job, contender: str, figures: Figures, remarks: list[str]) -> None:
    name = job.name + (f", α = {job.alpha:.0e}" if job.alpha else "")
    numbers = [
        format(figures[key], style) if key in figures else ""
        for key, (_, style) in _FIGURES.items()
    ]
    _print([name, str(job.n or ""), contender, *numbers, "; ".join(remarks)])


def verdict(target: Target, ours: Figures, its: Figures) -> str:
    number = target.number(ours, its)
    text = target.text.format(number)
    if math.isinf(target.least) and math.isinf(target.most):
        return text
    limit = f"≥ {target.least:g}" if math.isinf(target.most) else f"≤ {target.most:g}"
    return f"{text} ({limit}: {'met' if target.least <= number <= target.most else 'MISSED'})"


def _print(cells: list[str]) -> None:
    print("|", " | ".join(cells), "|", flush=True)
