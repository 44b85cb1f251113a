"""Refusing, before any work is done, a mesh that cannot fit."""

import math
import os
from pathlib import Path

from fe_opt.errors import ProblemError

_MOST_CELLS = 2**28
# A little under what a mesh and a Poisson solve of degree 1 take: 390 in 3D, 750 in 2D.
_BYTES_A_CELL = 350


def require_room(cells: float, ranks: int = 1) -> None:
    """Raise if so many cells exceed 32-bit indices, or the memory of `ranks` machines like this."""
    if cells >= _MOST_CELLS:
        raise ProblemError(f"A mesh of {cells:.3g} cells is more than 32-bit indices allow.")
    if cells * _BYTES_A_CELL > ranks * (memory := machine_memory()):
        raise ProblemError(
            f"A mesh of {cells:.3g} cells needs over {cells * _BYTES_A_CELL / 1e9:.3g} GB of "
            f"memory, and this machine has {memory / 1e9:.3g}."
        )


def machine_memory() -> float:
    """In bytes, as far as this process may use it."""
    try:
        allowed = float(Path("/sys/fs/cgroup/memory.max").read_text())
    except (OSError, ValueError):
        allowed = math.inf
    return min(allowed, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
