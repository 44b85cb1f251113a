"""What the drawings share: frames, light, and labels that stay plain text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from fe_opt.output.text import printable
from fe_opt.parallel import Array

_LIGHT = (0.15, -0.5, 0.85)


def plain_title(ax: Any, title: str) -> None:
    """Set a title that is not read as mathematics."""
    ax.set_title(printable(title), parse_math=False, usetex=False)


def plain_legend(
    ax: Any, handles: Sequence[Any], captions: Sequence[str], at: float = 1.02, **options: Any
) -> None:
    """A legend to the right of the axes."""
    # Matplotlib leaves out a caption that starts with an underscore, so they are filled in later.
    blanks = ["-"] * len(handles)
    legend = ax.legend(handles, blanks, loc="upper left", bbox_to_anchor=(at, 1), **options)
    for text, caption in zip(legend.get_texts(), captions, strict=True):
        text.set(text=printable(caption), parse_math=False, usetex=False)


def label_axes(ax: Any, names: str) -> None:
    """Name the axes after the coordinates that they show."""
    ax.set(**{f"{axis}label": name for axis, name in zip("xyz", names, strict=False)})
    if len(names) == 2:  # Axes that are to scale shrink after their ticks have been chosen.
        ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))


def frame_in_space(ax: Any, points: Array) -> None:
    """Fit 3D axes around pieces of shape (pieces, corners, 3), to scale."""
    extent = np.ptp(points, axis=(0, 1))
    extent = np.maximum(extent, 0.1 * extent.max())
    middle = (points.min(axis=(0, 1)) + points.max(axis=(0, 1))) / 2
    for name, centre, length in zip("xyz", middle, extent, strict=True):
        ax.set(**{f"{name}lim": (centre - length / 2, centre + length / 2)})
        count = max(round(5 * length / extent.max()), 1)
        # The ends of the x and y axes meet, and so would their labels.
        ticks = MaxNLocator(count, steps=[1, 2, 5, 10], prune="upper" if name == "x" else None)
        getattr(ax, f"{name}axis").set_major_locator(ticks)
    ax.set_box_aspect(extent, zoom=0.9)


def lit(paint: Array, triangles: Array) -> Array:
    """Colours under a faint light, which shows the shape where they are all alike."""
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    areas = np.maximum(np.linalg.norm(normals, axis=1), np.finfo(float).tiny)
    shade = 0.75 + 0.25 * np.abs(normals @ _LIGHT) / areas
    return np.column_stack([paint[:, :3] * shade[:, None], paint[:, 3]])
