"""Ending a job when only some ranks raise or exit, and the others would wait for ever."""

import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from sys import monitoring
from types import CodeType
from typing import Any

from mpi4py import MPI

from fe_opt.parallel import fail_together

GRACE_SECONDS = 5.0
_TOOLS = (3, 5)  # Ids for sys.monitoring that debuggers and profilers, ours too, leave free.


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
    """Otherwise a script that raises, or exits in failure, on one rank leaves others waiting."""
    if MPI.COMM_WORLD.size == 1 or sys.flags.interactive:
        return
    report, process = sys.excepthook, os.getpid()

    def leave(error: BaseException | None) -> None:
        if os.getpid() == process and not MPI.Is_finalized():  # A forked child is no rank.
            _meet_or_abort(MPI.COMM_WORLD, error)

    def hook(*details: Any) -> None:
        report(*details)
        leave(None)

    def unwinding(_: CodeType, __: int, error: BaseException) -> None:
        if isinstance(error, SystemExit) and error.code not in (None, 0):
            frame = sys._getframe(1)
            if frame.f_back is None and frame.f_globals.get("__name__") in ("__main__", "runpy"):
                leave(error)

    sys.excepthook = hook
    # SystemExit skips that hook, and atexit is not told the status. So watch it leave the script.
    for tool in (tool for tool in _TOOLS if monitoring.get_tool(tool) is None):
        monitoring.use_tool_id(tool, "fe_opt")
        monitoring.register_callback(tool, monitoring.events.PY_UNWIND, unwinding)
        monitoring.set_events(tool, monitoring.events.PY_UNWIND)
        break


def _meet_or_abort(comm: MPI.Comm, error: BaseException | None) -> None:
    if comm.size == 1 or completes(comm.Ibarrier().Test, GRACE_SECONDS):
        return
    status = 1
    if isinstance(error, SystemExit) and isinstance(error.code, int):
        status = error.code % 256 or 1
    elif error is not None:
        traceback.print_exception(error)
    sys.stdout.flush()
    print(f"Rank {comm.rank} has failed, and ends the job.", file=sys.stderr, flush=True)
    time.sleep(0.5)  # mpiexec drops what it has not forwarded.
    MPI.COMM_WORLD.Abort(status)
