"""Keeping the arrays of a stage's levels, so that they can be visited backwards."""

import collections
import functools
import os
import tempfile
import weakref
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np

from fe_opt.errors import Error, ProblemError, unknown
from fe_opt.parallel import Array, fail_together
from fe_opt.pde.trajectory import Advance, Trajectory, Visit


class DiskTrajectory(Trajectory):
    """Each rank writes to a file that has no name, so it is private and cannot be left behind."""

    def __init__(self, levels: int, comm: MPI.Comm) -> None:
        self.levels, self._comm = levels, comm
        self._shape: tuple[int, ...] = ()

    @functools.cached_property
    def _file(self) -> Any:
        file = tempfile.TemporaryFile(prefix="fe_opt_")  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def __getitem__(self, level: int) -> Array:
        array = np.empty(self._shape)
        self._file.seek(level * array.nbytes, os.SEEK_SET)
        self._file.readinto(array)
        return array

    def __setitem__(self, level: int, array: Array) -> None:
        self._shape = array.shape
        with fail_together(self._comm):
            try:
                self._file.seek(level * array.nbytes, os.SEEK_SET)
                self._file.write(array.tobytes())
                self._file.flush()
            except OSError as error:
                raise Error(
                    f"Cannot store the trajectory in {tempfile.gettempdir()}: {error.strerror}. "
                    "Set TMPDIR to a folder with more room, or store a number of snapshots."
                ) from error


class ForwardOnly(Trajectory):
    """Keeps nothing, and so can go only forwards."""

    keeps_all = False

    def __init__(self, levels: int, done: int = -1, state: Array | None = None) -> None:
        """It goes on after the level `done`, whose solution is `state`."""
        self.levels, self._done, self._state = levels, done, state

    def compute(self, advance: Advance) -> Iterator[Visit]:
        before = self._state
        for level in range(self._done + 1, self.levels):
            after = advance(level, before)
            yield level, before, after
            before = after

    def forward(self, advance: Advance) -> Iterator[Visit]:
        return self.compute(advance)

    def require_backward(self) -> None:
        raise ProblemError(
            'Derivatives need past states, which store="recent" does not keep. Use "memory", '
            '"disk" or a number of snapshots.'
        )


class BinomialCheckpoints(Trajectory):
    """Keeps a few levels, and recomputes the others by the binomial schedule."""

    keeps_all = False

    def __init__(self, levels: int, snapshots: int) -> None:
        super().__init__(levels)
        self._snapshots = snapshots
        self._paused: Iterator[Any] | None = None
        self._latest: Visit

    def compute(self, advance: Advance) -> Iterator[Visit]:
        from checkpoint_schedules import EndForward, MultistageCheckpointSchedule

        self._paused, self._arrays = None, {}
        schedule = MultistageCheckpointSchedule(self.levels - 1, self._snapshots, 0)
        self._latest = (0, None, advance(0, None))
        yield self._latest
        while not isinstance(action := next(schedule), EndForward):
            yield from self._advance(action, advance)
        self._paused = schedule

    def forward(self, advance: Advance) -> Iterator[Visit]:
        return self.compute(advance)

    def backward(self, advance: Advance) -> Iterator[Visit]:
        from checkpoint_schedules import Copy, EndReverse, Forward, Move

        if self._paused is None:  # An earlier sweep has used the snapshots up.
            collections.deque(self.compute(advance), maxlen=0)
        schedule, self._paused = self._paused, None
        assert schedule is not None
        while not isinstance(action := next(schedule), EndReverse):
            if isinstance(action, Forward):
                collections.deque(self._advance(action, advance), maxlen=0)
            elif isinstance(action, Copy | Move):
                take = self._arrays.pop if isinstance(action, Move) else self._arrays.__getitem__
                self._latest = (action.n, None, take(action.n))
            else:
                yield self._latest
        _, initial, _ = self._latest
        assert initial is not None
        yield 0, None, initial

    def _advance(self, action: Any, advance: Advance) -> Iterator[Visit]:
        if action.write_ics:
            self._arrays[action.n0] = self._latest[2]
        for level in range(action.n0 + 1, action.n1 + 1):
            self._latest = (level, self._latest[2], advance(level, self._latest[2]))
            yield self._latest


def trajectory_maker(store: Any, levels: int, comm: MPI.Comm) -> Callable[[], Trajectory]:
    """What makes empty trajectories of the kind that a user's `store` names."""
    if isinstance(store, int | np.integer) and not isinstance(store, bool):
        if store < 1:
            raise ProblemError(f"A number of snapshots is at least 1, not {store}.")
        return functools.partial(BinomialCheckpoints, levels, int(store))
    named: dict[str, Callable[[], Trajectory]] = {
        "memory": functools.partial(Trajectory, levels),
        "disk": functools.partial(DiskTrajectory, levels, comm),
        "recent": functools.partial(ForwardOnly, levels),
    }
    if not isinstance(store, str) or store not in named:
        raise ProblemError(f"{unknown('store', store, named)} Or give a number of snapshots.")
    return named[store]
