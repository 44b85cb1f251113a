"""Arrays of which each rank holds a slice: one run of rows, in the order of the ranks."""

from mpi4py import MPI

import numpy as np

from fe_opt.parallel import Flags, Indices, alltoall_large


def starts(comm: MPI.Comm, length: int) -> Indices:
    """Where each rank's slice starts, if this rank's has that length. Collective."""
    return np.cumsum([0, *comm.allgather(length)[:-1]])


def fetch(comm: MPI.Comm, rows: np.ndarray, numbers: Indices) -> np.ndarray:
    """`whole[numbers]`, where `rows` is this rank's slice of `whole`. Collective."""
    if comm.size == 1:
        return rows[numbers]
    first = starts(comm, len(rows))
    route = _Route(comm, numbers.ravel(), first[1:])
    found = route.reply(rows[route.keys - first[comm.rank]])
    return found.reshape(*numbers.shape, *rows.shape[1:])


class SortedKeys:
    """The keys of all ranks in ascending order, each once. Every method is collective.

    Several ranks may give the same key, but none twice. Ranks get equal ranges of keys, so their
    slices are about equal if the keys are consecutive or random.

    Attributes:
        numbers: The place in that order of each key that this rank gave.
    """

    def __init__(self, comm: MPI.Comm, keys: Indices) -> None:
        low = comm.allreduce(int(keys.min(initial=np.iinfo(keys.dtype).max)), MPI.MIN)
        span = comm.allreduce(int(keys.max(initial=0)), MPI.MAX) + 1 - low
        bounds = [low + span * rank // comm.size for rank in range(1, comm.size)]
        self._route = _Route(comm, keys, np.array(bounds, keys.dtype))
        _, self._firsts, self._places = np.unique(
            self._route.keys, return_index=True, return_inverse=True
        )
        self.numbers = self._route.reply(starts(comm, len(self._firsts))[comm.rank] + self._places)

    def arrange(self, rows: np.ndarray) -> np.ndarray:
        """A row for each key given, as a slice in that order. The lowest rank's row is taken."""
        return self._route.send(rows)[self._firsts]

    def anywhere(self, flags: Flags) -> Flags:
        """For each key given, whether any rank flags it."""
        flagged = np.zeros(len(self._firsts), dtype=bool)
        flagged[self._places[self._route.send(flags)]] = True
        return self._route.reply(flagged[self._places])


class _Route:
    """Takes a row for each key to the rank between whose `bounds` it lies, where `keys` arrive."""

    def __init__(self, comm: MPI.Comm, keys: Indices, bounds: Indices) -> None:
        ranks = np.searchsorted(bounds, keys, side="right")
        self._comm, self._order = comm, np.argsort(ranks, kind="stable")
        self._sent = np.bincount(ranks, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))
        self.keys = self.send(keys)

    def send(self, rows: np.ndarray) -> np.ndarray:
        return self._exchange(rows[self._order], self._sent)

    def reply(self, rows: np.ndarray) -> np.ndarray:
        answers = self._exchange(rows, self._received)
        ordered = np.empty_like(answers)
        ordered[self._order] = answers
        return ordered

    def _exchange(self, rows: np.ndarray, counts: Indices) -> np.ndarray:
        if self._comm.size == 1:
            return rows
        return np.concatenate(alltoall_large(self._comm, np.split(rows, np.cumsum(counts)[:-1])))
