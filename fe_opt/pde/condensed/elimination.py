"""A nonlinear equation in the unknowns that are kept, with internal variables as their functions.

Every iterate then obeys the material's law, so the line search judges the balance of forces alone.
"""

from collections.abc import Callable

import numpy as np

from fe_opt.errors import ConvergenceError
from fe_opt.parallel import Array, Operator, anywhere
from fe_opt.pde.condensed.condensation import CondensedSolver
from fe_opt.pde.condensed.local_newton import LocalNewton
from fe_opt.pde.jacobian import Factorisation, Jacobian
from fe_opt.pde.newton_step import Linearisation


class Elimination:
    """For one solve. Every method is collective.

    Args:
        place: Writes all unknowns to the states.
        residual: The whole one, which writes them too.
        start: All unknowns, with their Dirichlet values.

    Attributes:
        kept, is_leading: As for `CondensedSolver`.
        is_solved: Whether the internal variables that were found last solve their equations.
    """

    is_solved = False

    def __init__(
        self,
        solver: CondensedSolver,
        jacobian: Jacobian,
        place: Callable[[Array], None],
        residual: Operator,
        start: Array,
    ) -> None:
        self.kept, self._internal, self._jacobian = solver.kept, solver.internal, jacobian
        self._place, self._residual, self._start = place, residual, start
        self._free, self.is_leading, self.comm = (
            solver.free,
            solver.is_leading,
            solver.internal.comm,
        )
        self._newton, self._guess = LocalNewton(solver.internal), start[solver.internal.dofs]
        self._last: Array | None = None
        self._linearised: tuple[Array, Factorisation] | None = None

    def completed(self, x: Array) -> Array:
        """All unknowns."""
        whole, dofs, last = self._start.copy(), self._internal.dofs, self._last
        whole[self.kept] = x = np.where(self._free, x, self._start[self.kept])
        if last is not None and not anywhere(self.comm, (last[self.kept] != x).any()):
            return last

        def place(values: Array) -> None:
            whole[dofs] = values
            self._place(whole)

        whole[dofs], self.is_solved = self._newton.solve(place, self._guess)
        self._last = whole
        return whole

    def residual(self, x: Array) -> Array:
        """That of the equations that are kept."""
        interior = self._residual(self.completed(x))[self.kept]
        return np.where(self._free, interior, x - self._start[self.kept])

    def linearise(self, x: Array) -> Linearisation:
        """Its Jacobian, which is the Schur complement."""
        if self._linearised is None or anywhere(self.comm, (self._linearised[0] != x).any()):
            self._linearised = None
            self._place(whole := self.completed(x))
            if self.is_solved and not self._internal.is_linear:
                self._guess = whole[self._internal.dofs]
            self._linearised = x, self._jacobian.factorised()
        if (linearisation := self.reduced(self._linearised[1])) is None:
            raise ConvergenceError("The internal variables cannot be eliminated")
        return linearisation

    def solve_stiffened(self, share: float, b: Array) -> Array:
        """With the latest Jacobian, and a share of that for frozen internal variables."""
        solver = self._linearised and self._linearised[1].plain
        assert isinstance(solver, CondensedSolver)
        return solver.stiffened(share).solve(b)

    def reduced(self, factorised: Factorisation | None) -> Linearisation | None:
        """A Jacobian as that of this equation, if it has been condensed."""
        plain = factorised and factorised.plain
        if not (factorised and isinstance(plain, CondensedSolver) and plain.schur):
            return None
        matrix, kept = plain.schur.matrix, self.kept
        springs = np.broadcast_to(factorised.springs, self._start.shape)[kept]

        def solve(b: Array) -> Array:
            whole = np.zeros_like(self._start)
            whole[kept] = b
            return factorised.solver.solve(whole)[kept]

        return Linearisation(lambda x: matrix.apply(x) - springs * x, solve, matrix.scaling)
