"""Matrices and solvers for the hand-tuned scripts."""

import itertools
from collections.abc import Callable
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from large_workloads import JIT_OPTIONS
from petsc4py import PETSc
from scipy import sparse

_SERIALS = itertools.count()


def compiled(form: ufl.Form) -> fem.Form:
    return fem.form(form, jit_options=JIT_OPTIONS)


def assembled(form: ufl.Form) -> sparse.csr_matrix:
    return fem.assemble_matrix(compiled(form)).to_scipy().tocsr()


def to_petsc(matrix: sparse.spmatrix, block_size: int = 1) -> PETSc.Mat:
    rows = matrix.tocsr()
    rows.sort_indices()
    arrays = rows.indptr, rows.indices, rows.data
    return PETSc.Mat().createAIJ(rows.shape, bsize=block_size, csr=arrays)


def solver(matrix: PETSc.Mat, options: dict[str, Any]) -> PETSc.KSP:
    """A solver with options of its own, which raises if it does not converge."""
    ksp, prefix = PETSc.KSP().create(matrix.comm), f"hand{next(_SERIALS)}_"
    for option, value in options.items():
        PETSc.Options(prefix)[option] = value
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(matrix)
    ksp.setErrorIfNotConverged(True)
    ksp.setFromOptions()
    return ksp


def on_arrays(
    operation: Callable[[PETSc.Vec, PETSc.Vec], None], size: int
) -> Callable[[np.ndarray], np.ndarray]:
    """A product or a solve of PETSc's, as a function of an array."""
    given, result = (PETSc.Vec().createSeq(size) for _ in range(2))

    def apply(array: np.ndarray) -> np.ndarray:
        given.array_w[:] = array
        operation(given, result)
        return result.array_r.copy()

    return apply


class Shell:
    """A function of an array, as the context of a matrix or a preconditioner."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self._function = function

    def apply(self, _: Any, given: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array_w[:] = self._function(given.array_r)

    mult = apply


def shell_solver(size: int, operator: Shell, inverse: Shell, options: dict[str, Any]) -> PETSc.KSP:
    matrix = PETSc.Mat().createPython((size, size), operator)
    matrix.setUp()
    ksp = solver(matrix, options | {"pc_type": "python"})
    ksp.getPC().setPythonContext(inverse)
    return ksp
