"""The switch that turns off every shortcut, so that tests can compare with the plain path.

A shortcut is a rewrite or a reuse that saves work and must not change the answer.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_ALLOWED = ContextVar("shortcuts", default=True)


def allowed() -> bool:
    """Whether shortcuts may be taken."""
    return _ALLOWED.get()


@contextmanager
def turned_off() -> Iterator[None]:
    """Take no shortcut in problems that are both made and used within. Collective."""
    token = _ALLOWED.set(False)
    try:
        yield
    finally:
        _ALLOWED.reset(token)
