"""Discs and rings. Each function is collective."""

import fe_opt as fo
from fe_opt.meshes._blocks import Block, Circle, mesh_blocks, ring

_CORNERS = range(45, 406, 90)


def unit_disc(*, refine: int = 0, order: int = 2) -> fo.Domain:
    """The unit disc in 320 · 4^`refine` quadrilaterals, with 32 · 2^`refine` on its `rim`."""
    rim = Circle((0, 0), 1)
    return mesh_blocks({"disc": _disc(rim)}, {"rim": rim}, 8, refine=refine, order=order)


def scatterer_in_disc(inner: float, outer: float, *, refine: int = 0) -> fo.Domain:
    """Two discs about the origin, in 3328 · 4^`refine` curved cells.

    The cell tags are `scatterer` and `medium`. The facet tags are the circles `surface`,
    `midway` and `rim`.
    """
    surface, rim = Circle((0, 0), inner), Circle((0, 0), outer)
    middle = Circle((0, 0), (inner + outer) / 2)
    a, b, c = (circle.at(_CORNERS) for circle in (surface, middle, rim))
    regions = {"scatterer": _disc(surface), "medium": ring(a, b) + ring(b, c)}
    facets = {"surface": surface, "rim": rim, "midway": middle}
    return mesh_blocks(regions, facets, 16, refine=refine, order=2)


def wire_in_pipe(*, refine: int = 0) -> fo.Domain:
    """The gap between a `wire` and an eccentric `pipe`, in 2048 · 4^`refine` straight triangles.

    The wire has the radius 4/15 about the origin, and the pipe 2/3 about (4/15, 0).
    """
    wire, pipe, angles = Circle((0, 0), 4 / 15), Circle((4 / 15, 0), 2 / 3), range(0, 361, 90)
    gap = ring(wire.at(angles), pipe.at(angles))
    return mesh_blocks(
        {"gap": gap}, {"wire": wire, "pipe": pipe}, 16, refine=refine, cell="simplex"
    )


def _disc(rim: Circle) -> list[Block]:
    square = Circle(rim.centre, rim.radius / 2).at(_CORNERS)
    return [square[:4], *ring(square, rim.at(_CORNERS))]
