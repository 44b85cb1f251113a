"""Whole figures of fields, convergence and series, and saving them without a display."""

import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from fe_opt.errors import InputError
from fe_opt.output.axes import plain_title
from fe_opt.output.draw_field import (
    colour_scale,
    draw_colour_bar,
    draw_field,
    is_graph,
    needs_3d_axes,
    size_in_inches,
)
from fe_opt.output.draw_history import NORMS, HistoryRows, draw_history, draw_levels, draw_series
from fe_opt.output.draw_orders import draw_orders
from fe_opt.output.sampling import Sample, sample_cells, sample_slice, sample_surface
from fe_opt.parallel import Array
from fe_opt.runs.orders import Convergence
from fe_opt.runs.recorder import TIME

# A name in a script that the font lacks is drawn as boxes, which is no cause for alarm.
_MISSING_GLYPH = "Glyph .* missing|Matplotlib currently does not support"
_HISTORY_PANELS = (("objective",), NORMS)


def field_views(function: Any) -> dict[str, Sample]:
    """What to show of a `LagrangeCopy`, by caption. Collective; rank 0 gets them.

    A solid is shown by its surface, and by a slice through its middle.
    """
    if function.function_space.mesh.topology.dim < 3:
        return _not_empty({"": sample_cells(function)})
    return _not_empty({"surface": sample_surface(function)}) | _telling_slice(function)


def _telling_slice(function: Any) -> dict[str, Sample]:
    """The slice across the shortest side, unless the field is nearly flat there."""
    mesh = function.function_space.mesh
    x = mesh.geometry.x
    low = np.min(mesh.comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
    high = np.max(mesh.comm.allgather(x.max(axis=0, initial=-np.inf)), axis=0)
    extent, middle = high - low, (low + high) / 2
    axes = sorted((2, 1, 0), key=lambda axis: round(extent[axis] / extent.max(), 1))
    slices = _not_empty(
        {
            f"slice at {'xyz'[a]} = {middle[a]:.4g}": sample_slice(function, a, middle[a])
            for a in axes
        }
    )
    spreads = [np.ptp(sample.values, axis=(0, 1)).max() for sample in slices.values()]
    for (caption, sample), spread in zip(slices.items(), spreads, strict=True):
        if not spread < 0.3 * max(spreads):
            return {caption: sample}
    return {}


def _not_empty(views: dict[str, Sample | None]) -> dict[str, Sample]:
    return {caption: view for caption, view in views.items() if view and len(view.points)}


def field_figure(name: str, views: dict[str, Sample]) -> Figure:
    """The views side by side, with one colour bar."""
    first = next(iter(views.values()))
    width, height = size_in_inches(first.points, is_graph(first) or needs_3d_axes(first))
    if len(views) == 1 and not needs_3d_axes(first):
        # Fixed margins, since a layout engine takes as long as the drawing.
        figure = Figure(figsize=(width + 0.5, height + 0.1))
        figure.subplots_adjust(0.95 / width, 0.55 / height, 1 - 0.35 / width, 1 - 0.4 / height)
    else:
        figure = Figure(figsize=(width * len(views), height), layout="compressed")
    colours = colour_scale(*views.values())
    for position, (caption, sample) in enumerate(views.items(), 1):
        projection = "3d" if needs_3d_axes(sample) else None
        ax = figure.add_subplot(1, len(views), position, projection=projection)
        draw_field(ax, sample, colours)
        plain_title(ax, f"{name}, {caption}" if caption else name)
    draw_colour_bar(ax, sample, colours)
    return figure


def history_figure(history: HistoryRows) -> Figure:
    """The objective, if there is one, beside the norms that should fall; or an adaptive run."""
    recorded = {key for row in history for key in row}
    if "level" in recorded:
        figure = Figure(figsize=(6.4, 4.4), layout="constrained")
        draw_levels(figure.add_subplot(), history)
        return figure
    panels = [[key for key in keys if key in recorded] for keys in _HISTORY_PANELS]
    panels = [columns for columns in panels if columns]
    figure = Figure(figsize=(5.2 * len(panels), 3.8))
    figure.subplots_adjust(0.17 / len(panels), 0.14, 0.98, 0.9, wspace=0.22)
    for position, columns in enumerate(panels, 1):
        draw_history(figure.add_subplot(1, len(panels), position), history, columns)
    return figure


def series_figure(series: Mapping[str, Array]) -> Figure:
    """A panel for each series, since their sizes may differ widely."""
    names = [name for name in series if name != TIME]
    columns = math.ceil(math.sqrt(len(names) / 3))
    rows = math.ceil(len(names) / columns)
    figure = Figure(figsize=(6.4 * columns, 1.2 + 2.2 * rows), layout="constrained")
    for position, name in enumerate(names, 1):
        draw_series(figure.add_subplot(rows, columns, position), series[TIME], name, series[name])
    return figure


def study_figure(title: str, labels: Sequence[str], found: Mapping[str, Convergence]) -> Figure:
    """The errors of a refinement study. A label has a level's parameters over its unknowns."""
    size = (5 + max(4.5, 0.9 * len(labels)), max(4.8, 1.2 + 0.22 * len(found)))
    figure = Figure(figsize=size, layout="constrained")
    ax = figure.add_subplot()
    draw_orders(ax, labels, found)
    ax.set_xlabel("level and unknowns")
    plain_title(ax, title)
    return figure


def save_figure(path: Path, figure: Any) -> None:
    """Write a figure in the format that the path ends in."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _MISSING_GLYPH)
            figure.savefig(path, dpi=120, bbox_inches="tight")
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot write {path}: {error}") from error


def save_png(path: Path, figure: Figure) -> None:
    """Write a figure to a new file."""
    with warnings.catch_warnings(), path.open("xb") as file:
        warnings.filterwarnings("ignore", _MISSING_GLYPH)
        # Unlike savefig, this does not draw everything once more just to lay it out.
        figure.set_dpi(120)
        FigureCanvasAgg(figure).print_png(file, pil_kwargs={"compress_level": 3})
