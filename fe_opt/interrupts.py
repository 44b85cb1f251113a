"""Putting off Ctrl-C to a point where all ranks can stop together, with nothing half done.

Python raises KeyboardInterrupt between any two instructions, on each rank at another. There it may
tear a cache, be dropped by a finaliser, come out of PETSc as a failed solve, or leave the other
ranks waiting. So within our calls, a signal's handler runs as usual, but the KeyboardInterrupt or
SystemExit that it raises is kept until `check_signals`.
"""

import functools
import signal
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import AbstractContextManager, closing, contextmanager
from typing import Any, cast

from mpi4py import MPI

from fe_opt.parallel import fail_together

type Handler = Callable[[int, Any], object]

# Those with which terminals, batch systems and timers stop a program.
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGALRM, signal.SIGUSR1, signal.SIGUSR2)
_ECHO_SECONDS = 1.0  # A terminal and mpiexec may both pass on the same signal.
_END = object()


class _State(threading.local):
    is_deferring = False
    kept: BaseException | None = None
    since = 0.0


_state = _State()


def interruptible[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a public call, so that signals stop it only at `check_signals` and at its end.

    It ends on all ranks alike if an argument has a `comm`. Each step of a generator that it
    returns counts as such a call. This adds one to the `stacklevel` of warnings.
    """

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        with _deferring({}):
            result = function(*arguments, **keywords)
            comms = (getattr(each, "comm", None) for each in (*arguments, *keywords.values()))
            comm = next((each for each in comms if isinstance(each, MPI.Comm)), MPI.COMM_SELF)
            check_signals(comm)
        return cast(T, _steps(result, comm)) if isinstance(result, Generator) else result

    return call


def stopping_on_sigterm() -> AbstractContextManager[None]:
    """Have SIGTERM, which otherwise kills at once, stop a block as Ctrl-C does."""
    return _deferring(
        {
            signal.SIGINT: signal.default_int_handler,
            signal.SIGTERM: lambda number, _: sys.exit(128 + number),
        }
    )


def check_signals(comm: MPI.Comm) -> None:
    """Raise on all ranks what a signal has raised on any. Collective."""
    if _state.is_deferring and (comm.size > 1 or _state.kept):
        with fail_together(comm):
            _raise_kept()


def _steps[T](steps: Generator[T], comm: MPI.Comm) -> Iterator[T]:
    with closing(steps):
        while True:
            with _deferring({}):
                step: Any = next(steps, _END)
                check_signals(comm)
            if step is _END:
                return
            yield step


@contextmanager
def _deferring(handlers: Mapping[int, Handler]) -> Iterator[None]:
    """Keep what `handlers` raise, and likewise the handlers that the program has."""
    is_outermost, replaced = not _state.is_deferring, {}
    try:
        _state.is_deferring = True
        if (is_outermost or handlers) and threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                before = signal.getsignal(number)
                if callable(handler := handlers.get(number, before if is_outermost else None)):
                    replaced[number] = (before, keeper := functools.partial(_keep, handler))
                    signal.signal(number, keeper)
        yield
    finally:
        try:
            for number, (before, keeper) in replaced.items():
                if signal.getsignal(number) is keeper:  # A callback may have set another.
                    signal.signal(number, signal.SIG_DFL if before is None else before)
        finally:
            if is_outermost:
                _state.is_deferring = False
                _raise_kept()


def _keep(handler: Handler, number: int, frame: Any) -> None:
    try:
        handler(number, frame)
    except (KeyboardInterrupt, SystemExit) as stop:
        is_repeated = _state.kept and time.monotonic() > _state.since + _ECHO_SECONDS
        if is_repeated or not _state.is_deferring:
            raise
        if not _state.kept:
            _state.kept, _state.since = stop.with_traceback(None), time.monotonic()


def _raise_kept() -> None:
    if stop := _state.kept:
        _state.kept = None
        raise stop
