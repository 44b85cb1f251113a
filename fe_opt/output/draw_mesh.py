"""Drawing a sampled mesh with its tags on matplotlib axes. Nothing here communicates."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from fe_opt.output.axes import frame_in_space, label_axes, lit, plain_legend
from fe_opt.output.outlines import MeshSample, Outlines
from fe_opt.parallel import Array, Indices

_MOST_LEGEND_ENTRIES = 16
_PALETTE = np.delete(colormaps["tab10"](np.arange(10)), 7, axis=0)  # grey is for no tag
_PALETTE = np.concatenate([_PALETTE, colormaps["tab20b"](np.arange(0, 20, 2))])
_UNTAGGED = (0.75, 0.75, 0.75, 1.0)


def draw_mesh(ax: Any, sample: MeshSample) -> None:
    """Draw cells and facets in the colours of their tags, with a legend."""
    handles: dict[int, Any] = {}
    for layer in filter(None, (sample.body, sample.facets)):
        if len(layer.points):
            _draw_layer(ax, layer, is_body=layer is sample.body)
        for tag in np.unique(layer.tags[layer.tags >= 0]):
            handles[tag] = _handle(layer.dimension, _paint(np.array([tag]), layer.dimension)[0])
    if len(sample.axes) == 3:
        frame_in_space(ax, sample.body.points)
    elif len(sample.axes) == 2:
        ax.autoscale_view()
        ax.margins(0.02)
        ax.set_aspect("equal")
    else:
        ax.set_yticks([])
    label_axes(ax, sample.axes)
    tags = sorted(handles)[:_MOST_LEGEND_ENTRIES]
    if tags:
        title = f"{len(tags)} of {len(handles)} tags" if len(tags) < len(handles) else None
        captions = [sample.captions[tag] for tag in tags]
        beside = 1.15 if len(sample.axes) == 3 else 1.02
        plain_legend(ax, [handles[tag] for tag in tags], captions, beside, title=title)


def _draw_layer(ax: Any, layer: Outlines, is_body: bool) -> None:
    points: Any = layer.points
    if points.shape[2] == 1:
        points = np.pad(points, ((0, 0), (0, 0), (0, 1)))
    paint, in_space = _paint(layer.tags, layer.dimension), points.shape[2] == 3
    add = ax.add_collection3d if in_space else ax.add_collection
    if layer.dimension == 2:
        # Thin lines keep the colours of a fine mesh visible.
        edges = {"edgecolors": "0.15", "lw": min(0.6, 15 / len(points) ** 0.5)}
        if in_space:
            third = (points.shape[1] - 1) // 3
            paint = lit(paint, points[:, [0, third, 2 * third]])
        add((Poly3DCollection if in_space else PolyCollection)(points, facecolors=paint, **edges))
    elif layer.dimension == 1:
        add((Line3DCollection if in_space else LineCollection)(points, colors=paint, lw=3))
        if is_body:
            ax.plot(*points[:, [0, -1]].reshape(-1, points.shape[2]).T, ".", color="0.15")
    else:
        ax.scatter(*points[:, 0].T, c=paint, s=70, zorder=3)


def _paint(tags: Indices, dimension: int) -> Array:
    paint = np.where(tags[:, None] < 0, _UNTAGGED, _PALETTE[tags % len(_PALETTE)])
    return 0.5 + 0.5 * paint if dimension == 2 else paint


def _handle(dimension: int, colour: Any) -> Any:
    if dimension == 2:
        return Patch(facecolor=colour, edgecolor="0.15", lw=0.6)
    return Line2D([], [], color=colour, lw=3 * dimension, marker="" if dimension else "o")
