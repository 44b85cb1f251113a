"""The channel with a cylinder of Schäfer and Turek's benchmark, in blocks of quadrilaterals."""

import itertools
from collections import defaultdict
from typing import Any

from mpi4py import MPI

import numpy as np

import fe_opt as fo
from fe_opt.meshes.generate import generate, refined

LENGTH, HEIGHT, CENTRE, RADIUS = 2.2, 0.41, (0.2, 0.2), 0.05

# A grid of blocks, wider downstream. A ring of eight replaces the four around the centre.
_X = (0.0, 0.1, 0.2, 0.3, *np.geomspace(0.4, LENGTH, 6))
_Y = (0.0, 0.1, 0.2, 0.3, HEIGHT)
_RING = ((3, 2), (3, 3), (2, 3), (1, 3), (1, 2), (1, 1), (2, 1), (3, 1))
_SLOT_STARTS = _X[:4]

type _Node = tuple[int, int] | int  # of the grid, or on the circle


def cylinder_channel(
    *, refine: int = 0, slots_at: float | None = None, comm: MPI.Comm = MPI.COMM_WORLD
) -> fo.Domain:
    """(0, 2.2) × (0, 0.41) without a disc, in 640 · 4^`refine` curved cells. Collective.

    The facet tags are `inlet`, `outlet`, `walls` and `cylinder`. With `slots_at`, the walls from
    that x to 0.1 further on are `top_slot` and `bottom_slot` instead.
    """
    if slots_at is not None and slots_at not in _SLOT_STARTS:
        raise fo.ProblemError(f"A slot starts at one of x = {_SLOT_STARTS}, not at {slots_at}.")
    cells = refined(4, refine, blocks=40)
    return generate(lambda model: _draw(model, cells, slots_at), comm, order=2)


def _draw(model: Any, cells: int, slots_at: float | None) -> None:
    geo = model.geo
    points = {node: geo.addPoint(x, y, 0) for node, (x, y) in _places().items()}
    curves: dict[tuple[_Node, _Node], int] = {}
    groups, surfaces = defaultdict(list), []
    for block in _blocks():
        sides = list(itertools.pairwise([*block, block[0]]))
        for a, b in sides:
            if (a, b) in curves:
                continue
            name = _boundary_name(a, b, slots_at)
            if name == "cylinder":
                curve = geo.addCircleArc(points[a], points[2, 2], points[b])
            else:
                curve = geo.addLine(points[a], points[b])
            curves[a, b], curves[b, a] = curve, -curve
            geo.mesh.setTransfiniteCurve(curve, cells + 1)
            if name:
                groups[name].append(curve)
        surfaces.append(geo.addPlaneSurface([geo.addCurveLoop([curves[s] for s in sides])]))
        geo.mesh.setTransfiniteSurface(surfaces[-1])
        geo.mesh.setRecombine(2, surfaces[-1])
    geo.synchronize()
    model.addPhysicalGroup(2, surfaces, name="fluid")
    for name, members in groups.items():
        model.addPhysicalGroup(1, members, name=name)


def _places() -> dict[_Node, Any]:
    places: dict[_Node, Any] = {(i, j): (x, y) for i, x in enumerate(_X) for j, y in enumerate(_Y)}
    for k, node in enumerate(_RING):
        direction = np.array([np.cos(k * np.pi / 4), np.sin(k * np.pi / 4)])
        places[k] = CENTRE + RADIUS * direction
        if k % 2:  # Drawing in the ring's corners evens out the angles of the blocks there.
            places[node] = CENTRE + 2.5 * RADIUS * direction
    return places


def _blocks() -> list[list[_Node]]:
    """The corners of each block, anticlockwise."""
    blocks: list[list[_Node]] = [[k, _RING[k], _RING[(k + 1) % 8], (k + 1) % 8] for k in range(8)]
    for i, j in itertools.product(range(len(_X) - 1), range(len(_Y) - 1)):
        if not {i, j} <= {1, 2}:
            blocks.append([(i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1)])
    return blocks


def _boundary_name(a: _Node, b: _Node, slots_at: float | None) -> str | None:
    if isinstance(a, int) or isinstance(b, int):
        return "cylinder" if type(a) is type(b) else None
    if a[0] == b[0]:
        return {0: "inlet", len(_X) - 1: "outlet"}.get(a[0])
    side = {0: "bottom", len(_Y) - 1: "top"}.get(a[1])
    return side and (f"{side}_slot" if _X[min(a[0], b[0])] == slots_at else "walls")
