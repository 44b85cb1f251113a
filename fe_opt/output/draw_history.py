"""Drawing the course of an iteration, or of a quantity in time, on matplotlib axes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator, MaxNLocator

from fe_opt.output.axes import plain_title
from fe_opt.output.text import columns_of
from fe_opt.parallel import Array
from fe_opt.reduced.taylor import TaylorResult, describe_rate

NORMS = ("gradient_norm", "infeasibility", "residual_norm")
_MOST_MARKERS, _MOST_LEGEND_ENTRIES = 60, 10

type HistoryRows = Sequence[Mapping[str, float]]


def draw_history(ax: Any, history: HistoryRows, columns: Sequence[str]) -> None:
    """Draw columns of a history. Stages follow one another, parted by dotted lines."""
    iterations = np.array([row["iteration"] for row in history])
    starts = np.flatnonzero(np.diff([row.get("stage", 1) for row in history])) + 1
    for start in starts:
        iterations[start:] += iterations[start - 1] - iterations[start]
        ax.axvline(iterations[start], color="0.5", linestyle=":")
    table = np.array([[row.get(key, np.nan) for key in columns] for row in history], dtype=float)
    positive = table[np.isfinite(table) & (table > 0)]
    if positive.size and not (table < 0).any() and positive.max() > 30 * positive.min():
        ax.set_yscale("log", nonpositive="clip")
        ax.set_ylim(positive.min() / 3, positive.max() * 3)
        # The default labels are typeset as mathematics, which takes longer than a small solve.
        ax.yaxis.set_major_formatter("{x:.0e}")
        ax.minorticks_off()
    labels = [key.replace("_", " ") for key in columns]
    ax.plot(
        np.insert(iterations, starts, iterations[starts]),
        np.insert(table, starts, np.nan, axis=0),
        marker="o" if len(history) <= _MOST_MARKERS else None,
        markersize=4,
        label=labels if len(labels) > 1 else labels[0],
    )
    if len(labels) > 1:
        ax.legend()
    ax.set_title(" and ".join(labels), parse_math=False)
    ax.set_xlabel("iteration")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.grid(alpha=0.3)


def draw_descent(ax: Any, history: HistoryRows) -> None:
    """Draw the norms that should fall, and on a second scale the objective."""
    norms = [key for key in NORMS if key in history[0]]
    draw_history(ax, history, norms)
    ax.set_ylabel(ax.get_title())
    second, colour = ax.twinx(), "tab:green"
    second.set_prop_cycle(color=[colour])
    draw_history(second, history, ["objective"])
    second.set_title("")
    second.set_ylabel("objective", color=colour)
    second.tick_params(axis="y", colors=colour)
    second.grid(False)


def draw_remainders(ax: Any, test: TaylorResult) -> None:
    """Draw the remainders of a Taylor test, each beside a line of the slope that it should have."""
    steps = np.array(test.steps)
    for name, order, remainders, rate in (
        ("gradient", 2, test.gradient_remainders, test.gradient_rate),
        ("Hessian", 3, test.hessian_remainders, test.hessian_rate),
    )[: 2 if test.hessian_remainders else 1]:
        sizes = np.where(np.array(remainders) > 0, remainders, np.nan)
        seen = f"rate {rate:.2f}" if np.isfinite(rate) else describe_rate(rate)
        (line,) = ax.plot(steps, sizes, "o-", markersize=4, label=f"with the {name}: {seen}")
        if np.isfinite(rate):
            ideal = sizes[0] / 3 * (steps / steps[0]) ** order
            ax.plot(steps, ideal, ":", color=line.get_color(), label=f"slope {order}")
    ax.set(xscale="log", xlabel="step", ylabel="remainder")
    if max(test.gradient_remainders + test.hessian_remainders) > 0:
        ax.set_yscale("log")
    ax.legend()
    ax.grid(alpha=0.3)


def draw_levels(ax: Any, history: HistoryRows) -> None:
    """Draw the sizes of an adaptive run's estimates, and of its errors, against the unknowns."""
    styles = {"estimate": "o-", "error": "s-", "state": ":", "adjoint": ":", "control": ":"}
    unknowns = [row["unknowns"] for row in history]
    for key, style in styles.items():
        sizes = np.abs([row.get(key, 0.0) for row in history])
        if sizes.any():
            label = f"{key} part" if style == ":" else key
            ax.loglog(
                unknowns, np.where(sizes > 0, sizes, np.nan), style, markersize=4, label=label
            )
    if ax.lines:
        ax.legend()
        ax.xaxis.set_minor_formatter("")
        if max(unknowns) < 100 * min(unknowns):
            ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            ax.xaxis.set_major_formatter("{x:.0f}")
    ax.set_xlabel("unknowns")
    ax.set_title("adaptive refinement")
    ax.grid(alpha=0.3)


def draw_series(ax: Any, times: Array, name: str, values: Array) -> None:
    """Draw a quantity against time, with a line for each of its entries."""
    marker = "o" if len(times) <= _MOST_MARKERS else None
    lines = ax.plot(times, values.reshape(len(times), -1), marker=marker, markersize=3)
    if 1 < len(lines) <= _MOST_LEGEND_ENTRIES:
        ax.legend(lines, columns_of("", values.shape[1:]), ncols=min(len(lines), 5))
    plain_title(ax, name)
    ax.set_xlabel("time")
    ax.grid(alpha=0.3)
