"""The channel with a cylinder of Schäfer and Turek's benchmark."""

from math import isclose

from mpi4py import MPI

import numpy as np

import fe_opt as fo
from fe_opt.meshes._blocks import Cell, Circle, Marker, grid, mesh_blocks, ring

LENGTH, HEIGHT, CYLINDER = 2.2, 0.41, Circle((0.2, 0.2), 0.05)

# A grid of blocks, wider downstream. A ring of eight replaces the four around the centre.
_X = (0.0, 0.1, 0.2, 0.3, *np.geomspace(0.4, LENGTH, 6))
_Y = (0.0, 0.1, 0.2, 0.3, HEIGHT)
_SLOT_STARTS = _X[:4]


def cylinder_channel(
    *,
    refine: int = 0,
    slots_at: float | None = None,
    cell: Cell = "cube",
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> fo.Domain:
    """(0, 2.2) × (0, 0.41) without a disc, in 640 · 4^`refine` curved quadrilaterals. Collective.

    The facet tags are `inlet`, `outlet`, `walls` and `cylinder`. With `slots_at`, the walls from
    that x to 0.1 further on are `top_slot` and `bottom_slot` instead.
    """
    if slots_at is not None and slots_at not in _SLOT_STARTS:
        raise fo.ProblemError(f"A slot starts at one of x = {_SLOT_STARTS}, not at {slots_at}.")
    angles = range(0, 361, 45)
    # Drawing in the ring's corners evens out the angles of the blocks there.
    outer = [Circle(CYLINDER.centre, 0.125 if a % 90 else 0.1).at([a])[0] for a in angles]
    moved = {(round(x, 1), round(y, 1)): (x, y) for x, y in outer}
    blocks = ring(CYLINDER.at(angles), outer) + [
        [moved.get(corner, corner) for corner in block]
        for block in grid(_X, _Y)
        if CYLINDER.centre not in block
    ]

    def slot(level: float) -> Marker:
        return lambda x, y: slots_at is not None and y == level and abs(x - slots_at - 0.05) < 0.06

    facets: dict[str, Marker] = {
        "inlet": lambda x, y: x == 0,
        "outlet": lambda x, y: isclose(x, LENGTH),
        "top_slot": slot(HEIGHT),
        "bottom_slot": slot(0),
        "walls": lambda x, y: y in (0, HEIGHT),
        "cylinder": CYLINDER,
    }
    return mesh_blocks({"fluid": blocks}, facets, 4, refine=refine, order=2, cell=cell, comm=comm)
