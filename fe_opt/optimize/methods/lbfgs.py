"""The limited-memory BFGS inverse, in the control's inner product and on the free entries.

TAO's own starts from a Euclidean or unscaled matrix, and knows nothing of the active bounds.
"""

from collections import deque

from mpi4py import MPI

from fe_opt.optimize.objective import Iterate
from fe_opt.parallel import Array, Flags, Operator, dot

_MEMORY = 30


class LBFGSInverse:
    """The latest steps, and the changes of the derivative along them."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)

    def add(self, old: Iterate, new: Iterate) -> None:
        """Learn from a step."""
        self._pairs.append((new.control - old.control, new.derivative - old.derivative))

    def solve(self, derivative: Array, free: Flags, riesz: Operator, first_length: float) -> Array:
        """The two-loop recursion. With no usable pair, `first_length` times the gradient."""
        comm, remainder, length = self._comm, derivative, first_length
        used: list[tuple[Array, Array, float, float]] = []
        for step, change in reversed(self._pairs):
            step = free * step
            curvature = dot(comm, step, change)
            if curvature > 0:
                if not used:
                    length = curvature / dot(comm, change, riesz(change))
                weight = dot(comm, step, remainder) / curvature
                remainder = remainder - weight * change
                used.append((step, change, curvature, weight))
        direction = length * riesz(remainder)
        for step, change, curvature, weight in reversed(used):
            direction += (weight - dot(comm, change, direction) / curvature) * step
        return direction
