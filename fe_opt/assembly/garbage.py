"""Freeing the PETSc objects of problems that have been dropped.

On several ranks, PETSc only queues an object that Python drops, since destroying it is collective.
The queue belongs to the mesh's communicator, and keeps that alive; MPI has only about 2000.
"""

import gc
import itertools
import sys
import weakref
from functools import singledispatchmethod

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

_ALIKE = (MPI.IDENT, MPI.CONGRUENT)
_lasting: list[MPI.Comm] = []
_problems = itertools.count(1)
_queues: list[tuple[weakref.ref[object], PETSc.Comm]] = []


def collect_cycles() -> None:
    """Call for each new problem. Python alone collects too seldom to spare the communicators."""
    if hasattr(singledispatchmethod(abs), "_method_cache"):
        _stop_caching_methods()
    if next(_problems) % 16 == 0:
        gc.collect()


def _stop_caching_methods() -> None:
    """In early releases of Python 3.13, that cache keeps each of UFL's visitors, and its mesh."""
    modules = [m for name, m in [*sys.modules.items()] if name.startswith(("ufl.", "ffcx."))]
    classes = {each for m in modules for each in vars(m).values() if isinstance(each, type)}
    for method in (member for each in classes for member in vars(each).values()):
        if isinstance(method, singledispatchmethod):
            vars(method)["_method_cache"] = None


def empty_queue(comm: MPI.Comm) -> None:
    """Destroy the temporaries that all ranks have dropped. Collective."""
    if comm.size > 1:
        PETSc.garbage_cleanup(comm)


def collect_garbage(comm: MPI.Comm, owner: object) -> None:
    """Empty the queues of earlier owners on the same ranks, and note this one's. Collective."""
    if comm.size == 1:
        return
    earlier = [entry for entry in _queues if comm.Compare(entry[1].tompi4py()) in _ALIKE]
    is_dropped = np.array([reference() is None for reference, _ in earlier], dtype=bool)
    comm.Allreduce(MPI.IN_PLACE, is_dropped, op=MPI.LAND)
    _queues.append((weakref.ref(owner), PETSc.Comm(comm).duplicate()))
    # Even those of living owners: a queued solver's callbacks may be all that keeps one alive.
    for entry, is_last_time in zip(earlier, is_dropped, strict=True):
        PETSc.garbage_cleanup(entry[1])
        if is_last_time:
            PETSc.garbage_cleanup(entry[1])  # What has just gone may have held more.
            _queues[:] = [other for other in _queues if other is not entry]
            entry[1].destroy()


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """A communicator of the same ranks that is never freed. Collective.

    TAO leaves objects behind, which on a mesh's communicator would keep that for ever.
    """
    for known in _lasting:
        if comm.Compare(known) in _ALIKE:
            return known
    _lasting.append(comm.Dup())
    collect_garbage(_lasting[-1], owner=lasting)
    return _lasting[-1]
