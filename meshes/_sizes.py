"""The meaning of `refine`."""

import math

from mpi4py import MPI

import fe_opt as fo
from fe_opt.domain.limits import require_room


def refined(cells: int, refine: int, blocks: float) -> int:
    """`cells` · 2^`refine`, for each side of the `blocks` squares of a plane mesh."""
    if cells < 1 or math.log2(cells) + refine < 0:
        raise fo.ProblemError(f"{cells} cells a side with refine = {refine} leave no cell.")
    require_room(blocks * 4.0 ** min(math.log2(cells) + refine, 99), MPI.COMM_WORLD.size)
    return round(cells * 2.0**refine)
