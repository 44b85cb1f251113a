"""Ending a job in order: on a signal, and when only some ranks raise."""

import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np

from fe_opt.parallel import fail_together, largest

GRACE_SECONDS = 5.0

_received: list[int] | None = None  # None while signals are not ours


@contextmanager
def deferring_signals() -> Iterator[None]:
    """Keep SIGTERM and Ctrl-C until `heed_signals`, where all ranks stop together.

    A second one is not kept.
    """
    global _received
    if _received is not None or threading.current_thread() is not threading.main_thread():
        yield
        return
    received = _received = []
    first = 0.0

    def note(number: int, _: Any) -> None:
        nonlocal first
        # A terminal and mpiexec may both pass on the same one.
        if received and time.monotonic() > first + 1:
            raise _exit_for(number)
        first = first or time.monotonic()
        received.append(number)

    before = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        _received = None
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def heed_signals(comm: MPI.Comm) -> None:
    """Raise KeyboardInterrupt, or SystemExit for SIGTERM, if any rank has had one. Collective."""
    if _received is not None and (number := largest(comm, np.array(_received, dtype=float))):
        raise _exit_for(int(number))


def _exit_for(number: int) -> BaseException:
    return KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number)


def completes(test: Callable[[], bool], seconds: float) -> bool:
    """Whether a test comes true in that time."""
    deadline = time.monotonic() + seconds
    while not test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True


@contextmanager
def calling_user(comm: MPI.Comm) -> Iterator[None]:
    """As `fail_together`, for a block that may communicate, and so leave the others waiting."""
    with fail_together(comm):
        try:
            yield
        except Exception as error:
            _meet_or_abort(comm, error)
            raise
        if comm.size > 1:
            comm.Ibarrier().Wait()


def end_job_on_uncaught_errors() -> None:
    """Otherwise a script that fails on one rank leaves the others waiting for ever."""
    if MPI.COMM_WORLD.size == 1 or sys.flags.interactive:
        return
    report = sys.excepthook

    def hook(*details: Any) -> None:
        report(*details)
        _meet_or_abort(MPI.COMM_WORLD, None)

    sys.excepthook = hook


def _meet_or_abort(comm: MPI.Comm, error: Exception | None) -> None:
    if comm.size == 1 or completes(comm.Ibarrier().Test, GRACE_SECONDS):
        return
    if error is not None:
        traceback.print_exception(error)
    print(f"Rank {comm.rank} has failed, and ends the job.", file=sys.stderr, flush=True)
    time.sleep(0.5)  # mpiexec drops what it has not forwarded.
    MPI.COMM_WORLD.Abort(1)
