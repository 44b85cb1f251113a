"""How exactly iterative solvers have to solve, where a caller needs less than all digits."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from fe_opt import shortcuts

#: A tolerance that gives up no digit, but lets solves start from earlier solutions.
FULL = 1e-30

_TOLERANCE = ContextVar("tolerance", default=0.0)


def tolerance() -> float:
    """The share of its right-hand side that a solve may leave over. Zero asks for the usual."""
    return _TOLERANCE.get()


@contextmanager
def relaxed(rtol: float) -> Iterator[None]:
    """Within, solvers that we have chosen may stop at `rtol`, and start from earlier solutions."""
    token = _TOLERANCE.set(rtol if shortcuts.allowed() else 0.0)
    try:
        yield
    finally:
        _TOLERANCE.reset(token)
