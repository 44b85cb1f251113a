"""A progress bar for long sweeps."""

import sys
from collections.abc import Iterable

from mpi4py import MPI

_DELAY_SECONDS = 2.0


def with_progress[T](items: Iterable[T], total: int, name: str, comm: MPI.Comm) -> Iterable[T]:
    """The same items. Rank 0 shows a bar if they take a while and someone is watching."""
    if total < 2 or comm.rank != 0 or sys.stderr is None or not sys.stderr.isatty():
        return items
    from tqdm import tqdm

    return tqdm(items, desc=name, total=total, unit="level", delay=_DELAY_SECONDS, leave=False)
