"""Keeping standard output for the answer alone."""

import atexit
import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import TextIO


@contextmanager
def reserve_stdout() -> Iterator[TextIO]:
    """Yield the real standard output; whatever Python, PETSc or gmsh print goes to stderr."""
    _flush()
    with os.fdopen(os.dup(1), "w", encoding="utf-8") as reserved:
        os.dup2(2, 1)
        try:
            with redirect_stdout(sys.stderr):
                yield reserved
        finally:
            _flush()
            os.dup2(reserved.fileno(), 1)
            # PETSc prints once more as the process ends, for -log_view and -options_left.
            atexit.register(_divert)


def _divert() -> None:
    _flush()
    os.dup2(2, 1)


def _flush() -> None:
    sys.stdout.flush()
    ctypes.CDLL(None).fflush(None)
