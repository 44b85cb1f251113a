"""Ending an MPI job in order when all ranks get to the end, and by force when they cannot."""

import time
from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

from fe_opt.cli.reply import Reply
from fe_opt.stopping import GRACE_SECONDS, completes


class Job:
    """One command on all ranks of `comm`. Each rank ends it with `finish` or `fail`."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._world = comm
        # The other ranks may be anywhere, even inside a collective call on `comm`.
        self._comm = comm.Dup()

    def finish(self, reply: Reply, announce: Callable[[Reply], None]) -> int:
        """Wait for the other ranks, announce one reply, and return the common exit status."""
        self._comm.Ibarrier().Wait()
        return self._conclude(reply, False, announce)

    def fail(self, reply: Reply, announce: Callable[[Reply], None]) -> int:
        """Like `finish`, but abort the job if the others do not come: they wait for this rank."""
        arrival = self._comm.Ibarrier()
        if not completes(arrival.Test, GRACE_SECONDS):
            self._abort(reply, announce)
        return self._conclude(reply, True, announce)

    def _conclude(self, reply: Reply, failed: bool, announce: Callable[[Reply], None]) -> int:
        failures = self._comm.allgather(reply if failed else None)
        if any(failures):
            rank, reply = next((rank, reply) for rank, reply in enumerate(failures) if reply)
            reply = reply if all(failures) else _blame(rank, reply)
        if self._comm.rank == 0:
            announce(reply)
        status = self._comm.bcast(reply.status)
        self._comm.Free()
        return status

    def _abort(self, reply: Reply, announce: Callable[[Reply], None]) -> None:
        # Of several failed ranks only one may speak: each tells the others to keep silent, and
        # yields to any that told it first, or at the same time and from a lower rank.
        comm = self._comm
        silenced = completes(comm.Iprobe, 0.1)
        if not silenced:
            for rank in {*range(comm.size)} - {comm.rank}:
                comm.Isend(b"", rank)
            silenced = completes(lambda: any(map(comm.Iprobe, range(comm.rank))), 0.5)
        if not silenced:
            announce(_blame(comm.rank, reply))
        time.sleep(GRACE_SECONDS if silenced else 0.5)  # mpiexec drops what it has not forwarded
        self._world.Abort(reply.status)


def _blame(rank: int, reply: Reply) -> Reply:
    return replace(reply, error=f"on rank {rank}: {reply.error}" if reply.error else "")
