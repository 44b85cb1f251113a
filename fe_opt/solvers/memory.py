"""Telling lack of memory from other failures of a solver."""

import functools
import os
import resource
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from petsc4py import PETSc

from fe_opt.domain.limits import machine_memory
from fe_opt.errors import OutOfMemoryError

_PETSC_ERR_MEM = 55
# Values of INFOG(1): an allocation failed, or a work array or the cap of ICNTL(23) was too small.
_MUMPS_MEMORY = (-5, -7, -8, -9, -11, -13, -14, -15, -17, -19, -20)
_ADVICE = "Use a coarser mesh, more ranks on more machines, or an iterative solver."


@contextmanager
def named() -> Iterator[None]:
    """Turn the ways in which Python and PETSc run out of memory into `OutOfMemoryError`."""
    try:
        yield
    except (MemoryError, PETSc.Error) as error:
        raise_if_short(error)
        raise


def raise_if_short(error: MemoryError | PETSc.Error) -> None:
    """The same, for an error that has been caught."""
    if isinstance(error, OutOfMemoryError):
        raise error
    if isinstance(error, MemoryError) or error.ierr == _PETSC_ERR_MEM:
        raise OutOfMemoryError(f"A solver ran out of memory. {_ADVICE}") from error


@functools.cache
def megabytes_a_rank(ranks: int) -> int:
    """What factors may take, if the ranks fill the cores of machines like this one.

    MUMPS reserves addresses by its cap. Where those are limited it gets none, which is 0: an
    allocation that is too large then fails by itself.
    """
    mode = Path("/proc/sys/vm/overcommit_memory")
    is_strict = os.access(mode, os.R_OK) and mode.read_text().strip() == "2"
    if is_strict or resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY:
        return 0
    return int(0.8 * machine_memory() / min(ranks, os.cpu_count() or 1) / 1e6)


def check_factors(ksp: PETSc.KSP) -> None:
    """After a failed solve, raise if a factorisation in it lacked memory. Collective."""
    comm = ksp.comm.tompi4py()
    if cause := next(filter(None, comm.allgather(_shortage(ksp.getPC()))), None):
        raise OutOfMemoryError(f"A factorisation ran out of memory ({cause}). {_ADVICE}")


def _shortage(pc: PETSc.PC) -> str | None:
    kind, types = pc.getType(), PETSc.PC.Type
    if kind == types.FIELDSPLIT:
        return next(filter(None, (_shortage(k.getPC()) for k in pc.getFieldSplitSubKSP())), None)
    if kind in (types.LU, types.CHOLESKY) and pc.getFactorSolverType() == "mumps":
        if not pc.getFailedReason():
            return None
        factors = pc.getFactorMatrix()
        code, cap = factors.getMumpsInfog(1), factors.getMumpsIcntl(23)
        capped = f", with mat_mumps_icntl_23 = {cap} MB" if cap else ""
        return f"MUMPS's INFOG(1) is {code}{capped}" if code in _MUMPS_MEMORY else None
    return "PETSc says so" if pc.getFailedReason() == pc.FailedReason.FACTOR_OUTMEMORY else None
