"""Rectangles of two materials. Each function is collective."""

import fe_opt as fo
from fe_opt.meshes._blocks import Marker, grid, mesh_blocks


def channel(cells: int, *, refine: int = 0) -> fo.Domain:
    """(−6, 6) × (0, 2), in 6 × 2 blocks of `cells` · 2^`refine` a side.

    The cell tags are `solid`, (0, 2) × (0, 1), and `fluid`. The facet tags are `inlet`, `outlet`
    and `walls`.
    """
    blocks = grid(range(-6, 7, 2), range(3))
    regions = {
        "fluid": [block for block in blocks if block[0] != (0, 0)],
        "solid": grid((0, 2), (0, 1)),
    }
    facets: dict[str, Marker] = {
        "inlet": lambda x, y: x == -6,
        "outlet": lambda x, y: x == 6,
        "walls": lambda x, y: y in (0, 2),
    }
    return mesh_blocks(regions, facets, cells, refine=refine)


def capped_reservoir(*, refine: int = 0) -> fo.Domain:
    """(0, 100) × (0, 40), in 16 · 2^`refine` cells each way.

    The cell tags are `reservoir` (y < 20) and `cap`. The facet tags are `left`, `right`, `bottom`
    and `top`.
    """
    regions = {"reservoir": grid((0, 50, 100), (0, 20)), "cap": grid((0, 50, 100), (20, 40))}
    facets: dict[str, Marker] = {
        "left": lambda x, y: x == 0,
        "right": lambda x, y: x == 100,
        "bottom": lambda x, y: y == 0,
        "top": lambda x, y: y == 40,
    }
    return mesh_blocks(regions, facets, 8, refine=refine)
