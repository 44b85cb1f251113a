"""The bounds on the controls."""

import numpy as np

from fe_opt.parallel import Array, anywhere, largest
from fe_opt.reduced.bounds import read_bounds
from fe_opt.reduced.control_space import ControlSpace

# Some methods only approach a bound. So an entry's gradient fades out within this distance of
# it, relative to the control's range, rather than at the bound itself.
_FADE = 1e-3


class Box:
    """The bounds as they are now, infinite where there are none. Collective."""

    def __init__(self, space: ControlSpace) -> None:
        self._space = space
        self.lower, self.upper = read_bounds(space)
        self.is_bounded = anywhere(space.comm, np.isfinite([self.lower, self.upper]).any())

    def clip(self, control: Array) -> Array:
        """The nearest feasible control."""
        return np.clip(control, self.lower, self.upper)

    def freedom(self, control: Array) -> Array:
        """Two rows, for moving down and up: 0 at a bound, and 1 away from it."""
        if not self.is_bounded:
            return np.ones((2, len(control)))
        scale = self.upper - self.lower
        for block in self._space.blocks:
            size = largest(self._space.comm, control[block.slice])
            scale[block.slice] = np.minimum(scale[block.slice], size)
        distance = np.array([control - self.lower, self.upper - control])
        near = (distance > 0) & (distance < _FADE * scale)
        return np.divide(distance, _FADE * scale, out=(distance > 0).astype(float), where=near)

    def projected(self, control: Array, derivative: Array) -> Array:
        """The derivative, less the entries that a bound holds back."""
        down, up = self.freedom(control)
        return derivative * np.where(derivative > 0, down, up)
