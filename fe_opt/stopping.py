"""Ending a job when only some ranks raise or exit, and the others would wait for ever."""

import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from fe_opt.parallel import fail_together

GRACE_SECONDS = 5.0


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
        except BaseException as error:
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


def _meet_or_abort(comm: MPI.Comm, error: BaseException | None) -> None:
    if comm.size == 1 or completes(comm.Ibarrier().Test, GRACE_SECONDS):
        return
    if error is not None:
        traceback.print_exception(error)
    print(f"Rank {comm.rank} has failed, and ends the job.", file=sys.stderr, flush=True)
    time.sleep(0.5)  # mpiexec drops what it has not forwarded.
    MPI.COMM_WORLD.Abort(1)
