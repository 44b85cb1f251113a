"""Drawing a sampled field on matplotlib axes. Nothing here communicates."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from fe_opt.output.axes import frame_in_space, label_axes, lit
from fe_opt.output.sampling import Sample
from fe_opt.parallel import Array

_ARROWS_ALONG_LONGEST_SIDE = 20
_WIDE = 2.5


def is_graph(sample: Sample) -> bool:
    """Whether the sample lies on a line along one axis, and so is drawn as a graph."""
    extent = _extent(sample)
    return sample.dimension <= 1 and int((extent > 1e-9 * extent.max()).sum()) <= 1


def needs_3d_axes(sample: Sample) -> bool:
    """Whether `draw_field` must be given axes with `projection="3d"`."""
    return len(sample.axes) == 3 and not is_graph(sample)


def colour_scale(*samples: Sample) -> ScalarMappable:
    """One scale for all samples: centred on zero where both signs matter."""
    values = np.concatenate([_scalar(sample).ravel() for sample in samples])
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if values.size else (0.0, 0.0)
    size = max(-low, high)
    if high - low <= 1e-12 * size:  # do not magnify round-off in a constant
        margin = 0.1 * size or 1.0  # lopsided, since the exact middle lies between two colours
        return ScalarMappable(Normalize(low - margin, high + 1.01 * margin), colormaps["viridis"])
    if min(-low, high) > 0.2 * size:
        return ScalarMappable(Normalize(-size, size), colormaps["RdBu_r"])
    return ScalarMappable(Normalize(low, high), colormaps["viridis"])


def draw_field(ax: Any, sample: Sample, colours: ScalarMappable) -> None:
    """Draw a scalar's value, or the magnitude of a vector or tensor; a graph shows components."""
    if is_graph(sample):
        _draw_graph(ax, sample)
        return
    if needs_3d_axes(sample):
        _draw_in_space(ax, sample, colours)
    else:
        _draw_in_plane(ax, sample, colours)
    label_axes(ax, sample.axes)


def draw_colour_bar(ax: Any, sample: Sample, colours: ScalarMappable) -> None:
    """Add a bar beside the drawing of a field, or below a wide one. A graph needs none."""
    if is_graph(sample):
        return
    width, height = _extent(sample)[:2]
    placement: dict[str, Any] = {}
    if needs_3d_axes(sample):
        placement = {"shrink": 0.7, "pad": 0.08}
    elif width > _WIDE * height:
        placement = {"location": "bottom", "aspect": 40}
        # Without a layout engine, the pad has to leave room for the labels above the bar.
        placement["pad"] = (
            0.02 if ax.figure.get_layout_engine() else 0.7 / ax.figure.get_figheight()
        )
    ax.figure.colorbar(colours, ax=ax, label="magnitude" if sample.shape else "", **placement)


def size_in_inches(points: Array, is_not_to_scale: bool) -> tuple[float, float]:
    """A size that leaves little margin, since cropping would mean drawing everything twice."""
    if is_not_to_scale:
        return 6.4, 4.8
    width, height = np.ptp(points, axis=(0, 1))[:2]
    if width > _WIDE * height:
        return 8.0, 1.7 + 7.2 * height / width
    scale = 1 / max(width / 6, height / 4)
    return max(width * scale + 1.7, 3.5), height * scale + 0.8


def _draw_graph(ax: Any, sample: Sample) -> None:
    axis = int(_extent(sample).argmax())
    # A NaN after each piece lifts the pen, so that jumps are not joined.
    gap = ((0, 0), (0, 1), (0, 0))
    x = np.pad(sample.points, gap, constant_values=np.nan)[:, :, axis].ravel()
    y = np.pad(sample.values, gap, constant_values=np.nan).reshape(len(x), -1)
    style = {"marker": "o"} if sample.dimension == 0 else {"solid_capstyle": "round"}
    for column, index in enumerate(np.ndindex(sample.shape)):
        ax.plot(x, y[:, column], label=f"component {', '.join(map(str, index))}", **style)
    if sample.shape:
        ax.legend()
    ax.set_xlabel(sample.axes[axis])
    ax.grid(alpha=0.3)


def _draw_in_plane(ax: Any, sample: Sample, colours: ScalarMappable) -> None:
    scalar = _scalar(sample)
    scale = {"cmap": colours.cmap, "norm": colours.norm}
    x, y = sample.points.reshape(-1, 2).T
    if sample.dimension == 2:
        triangles = np.arange(len(x)).reshape(-1, 3)
        ax.tripcolor(x, y, scalar.ravel(), triangles=triangles, shading="gouraud", **scale)
        ax.margins(0)
        if sample.shape in ((2,), (3,)):
            _draw_arrows(ax, sample)
    elif sample.dimension == 1:
        segments: Any = sample.points
        # The dark rim keeps the pale middle of a diverging scale visible.
        ax.add_collection(LineCollection(segments, colors="0.3", lw=7, capstyle="round"))
        line = LineCollection(segments, array=scalar.mean(axis=1), lw=5.5, capstyle="round")
        line.set(**scale)
        ax.add_collection(line)
        ax.autoscale_view()
    else:
        ax.scatter(x, y, c=scalar.ravel(), edgecolors="0.3", **scale)
    ax.set_aspect("equal")


def _draw_arrows(ax: Any, sample: Sample) -> None:
    """One arrow for each box of a regular grid, at the piece nearest its middle."""
    components = ["xyz".index(axis) for axis in sample.axes]
    centres, vectors = sample.points.mean(axis=1), sample.values.mean(axis=1)
    if max(components) >= vectors.shape[1]:
        return
    extent = _extent(sample)
    spacing = extent / np.maximum(np.round(_ARROWS_ALONG_LONGEST_SIDE * extent / extent.max()), 1)
    boxes, offsets = np.divmod((centres - sample.points.min(axis=(0, 1))) / spacing, 1)
    nearest_first = np.argsort(np.linalg.norm(offsets - 0.5, axis=1))
    _, first = np.unique(boxes[nearest_first] @ [1, 1000], return_index=True)
    chosen = nearest_first[first]
    lengths = np.linalg.norm(vectors[chosen], axis=1)
    longest = lengths[np.isfinite(lengths)].max(initial=0.0)
    if longest > 0:
        ax.quiver(
            *centres[chosen].T,
            *vectors[chosen][:, components].T,
            angles="xy",
            scale_units="xy",
            scale=longest / spacing.max(),
            pivot="middle",
            width=0.004,
            minlength=0,
            color="white",
            edgecolor="0.2",
            linewidth=0.3,
        )


def _draw_in_space(ax: Any, sample: Sample, colours: ScalarMappable) -> None:
    points, paint = sample.points, colours.to_rgba(_scalar(sample).mean(axis=1))
    if sample.dimension == 2:
        paint = lit(paint, points)
        ax.add_collection3d(Poly3DCollection(points, facecolors=paint, lw=0, antialiased=False))
    elif sample.dimension == 1:
        ax.add_collection3d(Line3DCollection(points, colors=paint, lw=4, capstyle="round"))
    else:
        ax.scatter(*points[:, 0].T, c=paint)
    frame_in_space(ax, points)


def _scalar(sample: Sample) -> Array:
    return np.linalg.norm(sample.values, axis=2) if sample.shape else sample.values[:, :, 0]


def _extent(sample: Sample) -> Array:
    return np.ptp(sample.points, axis=(0, 1))
