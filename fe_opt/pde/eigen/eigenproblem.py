"""What users hold of an eigenproblem."""

import math
import numbers
from collections.abc import Sequence

from dolfinx import fem

from fe_opt.assembly.variables import as_variable
from fe_opt.errors import ProblemError
from fe_opt.interrupts import interruptible
from fe_opt.parallel import norm
from fe_opt.pde.base import BasePDE
from fe_opt.pde.eigen.krylov import slepc
from fe_opt.pde.eigen.stage import EigenStage
from fe_opt.pde.equation_solver import SolverOptions
from fe_opt.pde.newton import SolveReport
from fe_opt.pde.variational import Conditions, Forms, Statement


class Eigenproblem(BasePDE[EigenStage]):
    """One eigenvalue λ of F(u, λ; v) = a(u, v) − λ·m(u, v) = 0, and its mode. Collective.

    It is a stage, whose `states` are u and then λ. The mode has |m(u, u)| = 1, and keeps its sign
    from one solve to the next. A multiple eigenvalue is found, but has no derivative.

    Args:
        F: The residual, as for `PDE`. It is linear in u and in λ, and both forms are symmetric.
        u: The mode: a `Function`, mixed or not, or a list of them. It needs no guess.
        eigenvalue: A scalar `Constant`, which is given the value of λ.
        bcs: As for `PDE`, but they prescribe zero.
        index: Which eigenvalue, counted upwards from 0, each as often as it occurs.
        near: Count only those above this number. If m is indefinite, it has to be given.

    Raises:
        ProblemError: The statement is faulty.
    """

    @interruptible
    def __init__(
        self,
        F: Forms,
        u: fem.Function | Sequence[fem.Function],
        eigenvalue: fem.Constant,
        bcs: Conditions = (),
        *,
        index: int = 0,
        near: float | None = None,
    ) -> None:
        if not isinstance(eigenvalue, fem.Constant) or eigenvalue.ufl_shape:
            raise ProblemError(
                "The eigenvalue is a scalar Constant, such as fem.Constant(mesh, 0.0), that the "
                "residual holds."
            )
        if isinstance(index, bool) or not isinstance(index, numbers.Integral) or int(index) < 0:
            raise ProblemError(f"index must be a whole number, from 0 upwards, not {index!r}.")
        if not (near is None or (isinstance(near, numbers.Real) and math.isfinite(near))):
            raise ProblemError(f"near must be a finite number or None, not {near!r}.")
        slepc()
        given = Statement(F, u, bcs, SolverOptions(), None, None, None)
        limit = None if near is None else float(near)
        super().__init__(EigenStage(given, as_variable(eigenvalue), int(index), limit))

    @interruptible
    def solve(self) -> SolveReport:
        """Solve for the present values of all data, and leave u and the eigenvalue in place.

        Raises:
            ProblemError: There is no such eigenvalue, or the matrices are of a kind whose
                eigenvalues cannot be counted. The states are as they were.
            ConvergenceError: The solve failed. Likewise.
        """
        self._stage.cache.refresh()
        self._stage.solve(0, None)
        return SolveReport(1, (norm(self.comm, self._stage.residual.interior()),))
