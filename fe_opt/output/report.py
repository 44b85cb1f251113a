"""A run as one web page, which needs no other file and runs no script."""

import base64
import html
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from fe_opt.markup import escaped, html_history, html_table
from fe_opt.runs import Reference

_HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #222; max-width: 62rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: break-word; }
h2 { margin: 1.8rem 0 .5rem; font-size: 1.15rem; border-bottom: 1px solid #ccc; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { text-align: left; vertical-align: top; padding: .15rem 1.2rem .15rem .4rem; }
tr:nth-child(even) { background: #f3f4f6; }
section { overflow-x: auto; }
img { max-width: 100%; zoom: 0.72; vertical-align: top; }
p { padding: .5rem .8rem; border-left: 4px solid; white-space: pre-wrap; }
.good { background: #e8f5e9; border-color: #2e7d32; }
.bad { background: #fdecea; border-color: #c62828; }
</style>
"""


def report(summary: Mapping[str, Any], history: Sequence[Mapping[str, float]], folder: Path) -> str:
    """The page for a run's summary, with the pictures that its folder holds."""
    name = summary["problem"]
    parts = [_HEAD, f"<title>{html.escape(name)}</title>\n<h1>{escaped(name)}</h1>\n"]
    parts += _verdicts(summary)
    rows = html_history(history)
    fields = summary.get("fields", ())
    sections = {
        "Quantities": _quantities(summary),
        "Controls": _pairs(summary.get("controls", {})),
        "Parameters": _pairs(summary["parameters"]),
        "Convergence": _picture(folder / "convergence.png", "convergence")
        + (rows and f"<details><summary>History</summary>\n{rows}</details>\n"),
        "In time": _picture(folder / "series.png", "series"),
        "Fields": "".join(_picture(folder / f["picture"], f["name"]) for f in fields),
        "Time spent": _times(summary.get("profile", ())),
        "Work": _pairs({k.replace("_", " "): n for k, n in summary.get("counts", {}).items()}),
        "Versions and settings": _pairs(
            {
                **summary["versions"],
                "ranks": summary["ranks"],
                "PETSc options": " ".join(summary["petsc_options"]) or "none",
            }
        ),
    }
    parts += [f"<section><h2>{t}</h2>\n{body}</section>\n" for t, body in sections.items() if body]
    return "".join(parts) + "</html>\n"


def _verdicts(summary: Mapping[str, Any]) -> Iterator[str]:
    state, style = ("Converged", "good") if summary["converged"] else ("Did not converge", "bad")
    yield f'<p class="{style}">{state}: {escaped(summary["reason"])}</p>\n'
    missed = [name for name, each in summary.get("references", {}).items() if not each["passed"]]
    if missed:
        yield f'<p class="bad">Misses its reference: {escaped(", ".join(missed))}</p>\n'


def _quantities(summary: Mapping[str, Any]) -> str:
    references, rows = summary.get("references", {}), []
    for name, value in summary["quantities"].items():
        comparison = ["", "", ""]
        if name in references:
            entries = dict(references[name])
            verdict = "meets" if entries.pop("passed") else "MISSES"
            comparison = [verdict, str(Reference(**entries)), entries["source"]]
        rows.append([name, value, *(comparison if references else ())])
    header = ["quantity", "value", *(("", "reference", "source") if references else ())]
    return html_table(rows, header) if rows else ""


def _times(phases: Sequence[Mapping[str, Any]]) -> str:
    whole = sum(each["seconds"] for each in phases)
    rows = [
        [p["phase"], f"{p['seconds']:.2f}", f"{p['seconds'] / whole:.0%}", p["calls"] or ""]
        for p in phases
    ]
    return html_table(rows, ["phase", "seconds", "share", "calls"]) if rows else ""


def _pairs(entries: Mapping[str, Any]) -> str:
    return html_table(entries.items()) if entries else ""


def _picture(path: Path, name: str) -> str:
    if not path.exists():
        return ""
    data = base64.b64encode(path.read_bytes()).decode()
    return f'<img alt="{html.escape(name)}" src="data:image/png;base64,{data}">\n'
