"""The arrays in which PETSc stores a matrix, without copies.

petsc4py only copies them, row by row, which takes as long as half an assembly. These are public
functions of PETSc's C interface.
"""

import ctypes
import functools
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from fe_opt.parallel import Array, Indices

_INTEGER = np.ctypeslib.as_ctypes_type(PETSc.IntType)


class Rows(NamedTuple):
    """This rank's rows, within some columns. The arrays last until the matrix is changed.

    Attributes:
        starts: Where each row begins in `columns` and `values`.
        numbers: The global number of each local column, in rising order.
    """

    starts: Indices
    columns: Indices
    values: Array
    numbers: Indices


def stored_rows(mat: PETSc.Mat) -> list[Rows]:
    """Those of an assembled AIJ matrix: in this rank's columns, and then in the others, if any."""
    own, kind = np.arange(*mat.getOwnershipRangeColumn(), dtype=PETSc.IntType), mat.getType()
    if kind not in ("seqaij", "mpiaij") or not mat.isAssembled():
        raise TypeError(f"Expected an assembled AIJ matrix, not {kind}.")
    handle = ctypes.c_void_p(mat.handle)
    if kind == "seqaij":
        is_small = max(mat.getSize()) < 300  # A copy is then quicker than these calls.
        return [Rows._make((*mat.getValuesCSR(), own)) if is_small else _rows(handle, own)]
    inner, outer, numbers, count = (
        ctypes.c_void_p(),
        ctypes.c_void_p(),
        _array_of(_INTEGER),
        _INTEGER(),
    )
    _call("MatMPIAIJGetSeqAIJ", handle, *map(ctypes.byref, (inner, outer, numbers)))
    _call("MatGetSize", outer, None, ctypes.byref(count))
    return [_rows(inner, own), _rows(outer, _view(numbers, count.value))]


def _rows(handle: ctypes.c_void_p, numbers: Indices) -> Rows:
    starts, columns, values = _array_of(_INTEGER), _array_of(_INTEGER), _array_of(ctypes.c_double)
    count = _INTEGER()
    _call("MatGetSize", handle, ctypes.byref(count), None)
    _call("MatSeqAIJGetCSRAndMemType", handle, *map(ctypes.byref, (starts, columns, values)), None)
    offsets = _view(starts, count.value + 1)
    return Rows(offsets, _view(columns, offsets[-1]), _view(values, offsets[-1], float), numbers)


def _array_of(kind: Any) -> Any:
    return ctypes.POINTER(kind)()


def _view(pointer: Any, size: int, dtype: Any = PETSc.IntType) -> Any:
    if not size:
        return np.zeros(0, dtype)
    array = np.ctypeslib.as_array(pointer, (size,)).view(dtype)
    array.flags.writeable = False
    return array


def _call(name: str, *arguments: object) -> None:
    if code := getattr(_library(), name)(*arguments):
        raise PETSc.Error(code)


@functools.cache
def _library() -> ctypes.CDLL:
    """petsc4py's extension, through which the library that it has loaded is found."""
    return ctypes.CDLL(PETSc.__file__)
