"""Functions that users never write to, and that are filled only if a form reads them."""

from collections.abc import Hashable

from dolfinx import fem

from fe_opt.assembly.tracking import TrackedArray, same_bits
from fe_opt.assembly.variables import KINDS, FunctionVariable
from fe_opt.parallel import Array, anywhere


class PrivateFunction(fem.Function):
    """An array that is assigned to it must not be changed afterwards."""


class _PrivateVariable(FunctionVariable):
    _pending: Array | None = None
    _version = 0

    def read(self) -> Array:
        return super().read() if self._pending is None else self._pending

    def write(self, owned: Array, tracked: TrackedArray) -> None:
        self._pending = owned

    def new_tracker(self) -> TrackedArray:
        return _Tracker(self)

    def settled_version(self) -> int:
        """That of the values, once they are in place. Collective."""
        if self._pending is not None:
            if anywhere(self.comm, not same_bits(super().read(), self._pending)):
                self._version += 1
                self._fill(self._pending)
                self.terminal.x.scatter_forward()
            self._pending = None
        return self._version


class _Tracker(TrackedArray):
    """Those of all caches share the variable's version."""

    def __init__(self, variable: _PrivateVariable) -> None:
        self.owner, self.array, self._variable = variable.terminal, variable.values, variable

    @property
    def version(self) -> Hashable:  # type: ignore[override]
        return self._variable.settled_version()

    def has_changed(self) -> bool:
        return False

    def mark_changed(self) -> None:
        pass


KINDS[PrivateFunction] = _PrivateVariable
