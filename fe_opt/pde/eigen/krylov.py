"""The modes next to a shift, by SLEPc's Krylov–Schur method."""

from types import ModuleType, SimpleNamespace

import numpy as np

from fe_opt.errors import ProblemError
from fe_opt.parallel import Array
from fe_opt.pde.eigen.pencil import Pencil
from fe_opt.solvers.callbacks import Callbacks
from fe_opt.solvers.choice import has_package


def slepc() -> ModuleType:
    """It is imported only for eigenproblems, so that other builds need not have it."""
    needs = "An Eigenproblem needs slepc4py, and a PETSc with MUMPS; see docs/installing.md."
    try:
        from slepc4py import SLEPc
    except ImportError as error:
        raise ProblemError(f"{error}. {needs}") from error
    if not has_package("mumps"):
        raise ProblemError(needs)
    return SLEPc


def modes_beside(pencil: Pencil, count: int, is_above: bool) -> list[Array]:
    """Up to `count` on one side of the shift, the nearest first. Collective.

    Copies of a multiple eigenvalue may be missing. The method is Arnoldi's, since neither matrix
    need be an inner product.
    """
    EPS = slepc().EPS
    with Callbacks() as callbacks:
        vector = callbacks.own(pencil.mass.mat.createVecRight())
        product = SimpleNamespace(mult=callbacks.filling(pencil.inverse))
        solver = callbacks.own(EPS().create(vector.comm))
        solver.setOperators(callbacks.shell(vector, product))
        solver.setProblemType(EPS.ProblemType.NHEP)
        solver.setWhichEigenpairs(EPS.Which.LARGEST_REAL if is_above else EPS.Which.SMALLEST_REAL)
        solver.setDimensions(count, min(2 * count + 12, vector.size))
        solver.setTolerances(1e-9, 15)
        callbacks.run(solver.solve)
        modes = []
        for number in range(min(count, solver.getConverged())):
            solver.getEigenvector(number, vector)
            modes.append(np.where(pencil.free, vector.array_r, 0.0))
        return modes
