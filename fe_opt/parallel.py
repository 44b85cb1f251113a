"""Keeping ranks in step: shared decisions, and errors that every rank raises."""

import math
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np
from numpy.typing import NDArray

from fe_opt.errors import Error

type Array = NDArray[np.float64]
type Flags = NDArray[np.bool_]
type Indices = NDArray[np.integer]
type Operator = Callable[[Array], Array]


@contextmanager
def fail_together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raises on any. The block must not communicate."""
    failure = None
    try:
        yield
    except BaseException as error:
        failure = error
    if anywhere(comm, failure is not None):
        copies = comm.allgather(None if failure is None else _portable(failure))
        raise failure or next(copy for copy in copies if copy is not None)


def on_root[T](comm: MPI.Comm, action: Callable[[], T]) -> T | None:
    """Run `action` on rank 0 alone, which gets its result; its error is raised on all ranks."""
    with fail_together(comm):
        return action() if comm.rank == 0 else None


def gather_large[T](comm: MPI.Comm, part: T) -> list[T] | None:
    """`comm.gather`, which under MPI-3 overflows once the parts add up to 2 GiB, for any size."""
    return pkl5.Intracomm(comm).gather(part)


def scatter_large[T](comm: MPI.Comm, parts: Sequence[T] | None) -> T:
    """`comm.scatter`, likewise."""
    return pkl5.Intracomm(comm).scatter(parts)


def alltoall_large[T](comm: MPI.Comm, parts: Sequence[T]) -> list[T]:
    """`comm.alltoall`, likewise."""
    return pkl5.Intracomm(comm).alltoall(parts)


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Whether `condition` holds on any rank."""
    if comm.size == 1:
        return bool(condition)
    return bool(total(comm, np.array([float(bool(condition))]))[0])


def total(comm: MPI.Comm, values: Array) -> Array:
    """The entrywise sum over ranks."""
    if comm.size == 1:
        return values
    result = np.array(values, dtype=np.float64)
    comm.Allreduce(MPI.IN_PLACE, result)
    return result


def local_dot(left: Array, right: Array) -> float:
    """This rank's share of `dot`. NumPy's BLAS would start threads, which fight with the ranks."""
    return float(np.einsum("i,i", left.ravel(), right.ravel()))


def dot(comm: MPI.Comm, left: Array, right: Array) -> float:
    """The Euclidean product of two distributed arrays."""
    local = local_dot(left, right)
    return local if comm.size == 1 else float(total(comm, np.array([local]))[0])


def norm(comm: MPI.Comm, values: Array) -> float:
    """The Euclidean norm of a distributed array."""
    return dot(comm, values, values) ** 0.5


def largest(comm: MPI.Comm, values: Array) -> float:
    """The largest magnitude in a distributed array; infinite if it holds a NaN."""
    sizes = np.abs(values)
    # argmax finds a NaN too, and starts much faster than max.
    local = float(sizes.item(sizes.argmax())) if sizes.size else 0.0
    local = math.inf if math.isnan(local) else local
    if comm.size == 1:
        return local
    result = np.array([local])
    comm.Allreduce(MPI.IN_PLACE, result, op=MPI.MAX)
    return float(result[0])


def rowwise(operator: Operator, array: Array) -> Array:
    """An operator on one distributed array, or on each row of a block of them."""
    return operator(array) if array.ndim == 1 else np.array([*map(operator, array)])


def _portable(error: BaseException) -> BaseException:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return Error(f"{type(error).__name__}: {error}")
