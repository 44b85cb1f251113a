"""Drawing errors against the size of the discretisation, on matplotlib axes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fe_opt.output.axes import plain_legend
from fe_opt.runs.orders import Convergence

_WORDING = {"itself": "{}", "distance": "|{} − exact|", "difference": "change in {}"}
_MARKERS, _LONGEST_NAME = "os^Dv", 40


def draw_orders(ax: Any, labels: Sequence[str], found: Mapping[str, Convergence]) -> None:
    """Draw a line for each quantity, on logarithmic axes. Round-off is left out."""
    refinement = 2.0 ** np.arange(len(labels))
    lines: list[Any] = []
    captions = []
    for name, each in found.items():
        errors = np.where(each.round_off, np.nan, np.array(each.errors, dtype=float))
        if np.isnan(errors).all():
            continue
        style = "--" if each.measure == "difference" else "-"
        lines += ax.plot(refinement, errors, style, marker=_MARKERS[len(lines) % len(_MARKERS)])
        shown = name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"
        order = "" if each.orders[-1] is None else f", order {each.orders[-1]:.2f}"
        captions.append(_WORDING[each.measure].format(shown) + order)
    ax.set_xscale("log")
    ax.set_xlim(refinement[0] / 1.25, refinement[-1] * 1.25)
    ax.set_xticks(refinement, labels, parse_math=False)
    ax.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    ax.set_ylabel("error")
    ax.grid(alpha=0.3)
    if not lines:
        ax.set_yticks([])
        ax.text(0.5, 0.5, "no error above round-off", ha="center", transform=ax.transAxes)
        return
    ax.set_yscale("log")
    plain_legend(ax, lines, captions)
