"""Plates with a round hole, in curved cells that grow away from it. Each is collective."""

from math import isclose

import fe_opt as fo
from fe_opt.meshes._blocks import Cell, Circle, Marker, mesh_blocks, ring


def holed_square(
    half_width: float, radius: float, cells: int, *, refine: int = 0, cell: Cell = "cube"
) -> fo.Domain:
    """A square about the origin without a disc, in 16 blocks of `cells` · 2^`refine` a side.

    Opposite sides have matching nodes. The facet tags are `hole`, `left`, `right`, `bottom`, `top`,
    and `spoke`, which runs inside from the hole straight down.
    """
    hole, w = Circle((0, 0), radius), half_width
    rim = [(w, 0), (w, w), (0, w), (-w, w), (-w, 0), (-w, -w), (0, -w), (w, -w), (w, 0)]
    blocks = ring(hole.at(range(0, 361, 45)), rim, layers=2, growth=(w / radius) ** 0.5)
    facets: dict[str, Marker] = {
        "hole": hole,
        "left": lambda x, y: x == -w,
        "right": lambda x, y: x == w,
        "bottom": lambda x, y: y == -w,
        "top": lambda x, y: y == w,
        "spoke": lambda x, y: abs(x) < 1e-9 * w and y < 0,
    }
    return mesh_blocks({"plate": blocks}, facets, cells, refine=refine, order=2, cell=cell)


def quarter_plate(*, refine: int = 0) -> fo.Domain:
    """(0, 100)² without the disc of radius 10 about (100, 0), in 1024 · 4^`refine` cells.

    The facet tags are `hole`, `left`, `right`, `bottom` and `top`.
    """
    hole, rim = Circle((100, 0), 10), [(100, 100), (50, 100), (0, 100), (0, 50), (0, 0)]
    blocks = ring(hole.at((90, 112.5, 135, 157.5, 180)), rim, layers=4, growth=2)
    facets: dict[str, Marker] = {
        "hole": hole,
        "left": lambda x, y: x == 0,
        "right": lambda x, y: isclose(x, 100),
        "bottom": lambda x, y: abs(y) < 1e-9,
        "top": lambda x, y: y == 100,
    }
    return mesh_blocks({"plate": blocks}, facets, 8, refine=refine, order=2)
