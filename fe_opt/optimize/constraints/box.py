"""The bounds on the controls."""

import numpy as np

from fe_opt.assembly.scales import FieldPartition
from fe_opt.controls.space import ControlSpace
from fe_opt.parallel import Array, anywhere

# Some methods only approach a bound. So an entry's gradient fades out within this distance of
# it, relative to the control's range, rather than at the bound itself.
_FADE = 1e-3


class Box:
    """The bounds as they are now, infinite where there are none. Collective."""

    def __init__(self, space: ControlSpace) -> None:
        self._fields = space.fields
        self._seen = np.zeros(space.fields.count)
        self.lower, self.upper = space.bounds()
        self.is_bounded = anywhere(space.comm, np.isfinite([self.lower, self.upper]).any())

    def note(self, control: Array) -> None:
        """Take note of an iterate's sizes, which tell what is near a bound of zero."""
        self._seen = np.maximum(self._seen, self._fields.largest(control))

    def widest(self, groups: FieldPartition) -> Array:
        """The largest size that each group has had."""
        return groups.largest(self._fields.spread(self._seen))

    def clip(self, control: Array) -> Array:
        """The nearest feasible control."""
        return np.clip(control, self.lower, self.upper)

    def freedom(self, control: Array) -> Array:
        """Two rows, for moving down and up: 0 at a bound, and 1 away from it."""
        if not self.is_bounded:
            return np.ones((2, len(control)))
        sizes = np.maximum(self._fields.largest(control), _FADE * self._seen)
        scale = np.minimum(self.upper - self.lower, self._fields.spread(sizes))
        distance = np.array([control - self.lower, self.upper - control])
        near = (distance > 0) & (distance < _FADE * scale)
        return np.divide(distance, _FADE * scale, out=(distance > 0).astype(float), where=near)

    def projected(self, control: Array, derivative: Array) -> Array:
        """The derivative, less the entries that a bound holds back."""
        down, up = self.freedom(control)
        return derivative * np.where(derivative > 0, down, up)
