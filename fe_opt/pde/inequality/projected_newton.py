"""Searching for the active set with SNESVI's reduced-space Newton method.

PETSc picks the dofs to hold, by signs alone, and projects each iterate onto the bounds. Steps come
from the solvers of a PDE, and so do their lengths, since PETSc's norms depend on units.
"""

from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
from petsc4py import PETSc

from fe_opt.errors import ConvergenceError
from fe_opt.parallel import Array, Indices, anywhere
from fe_opt.pde.inequality.bounds import LOWER, UPPER
from fe_opt.pde.inequality.complementarity import Complementarity
from fe_opt.pde.newton import SolveReport
from fe_opt.pde.newton_step import Linearisation, NewtonStep
from fe_opt.solvers.callbacks import Callbacks
from fe_opt.solvers.options import PrefixedOptions

_REASON = PETSc.SNES.ConvergedReason
DEFAULTS = {
    "snes_type": "vinewtonrsls",
    "snes_linesearch_type": "basic",
    "snes_vi_zero_tolerance": 0,
    "snes_stol": 0,
    "snes_max_it": 10**9,
    "snes_max_funcs": 10**9,
}
# The edge of the set moves by about a cell a step. So only steps count that do not carry on its
# shrinking or growing.
_PATIENCE = 50
_STEEP, _NEAR = 0.03, 100.0


class ProjectedNewton:
    """One search. It only proposes a set, which the caller has to verify. Collective.

    Args:
        signs: Those that make F the force on each dof.
        linearise: Gives the Jacobian at the present states, with the dofs on some sides held.

    Attributes:
        is_cut_short: Whether it has reached the user's snes_max_it.
    """

    def __init__(
        self, problem: Complementarity, signs: Array, linearise: Callable[[Indices], Linearisation]
    ) -> None:
        self._problem, self._linearise = problem, linearise
        self._signs, self._comm = np.where(signs < 0, -1.0, 1.0), problem.residual.layout.comm
        self._lower, self._upper = problem.box()
        self._sides = np.zeros(len(signs), dtype=int)
        self._step: NewtonStep | None = None
        self._norms: list[float] = []
        self._trend = self._turns = 0
        self._is_near = self._has_stalled = self.is_cut_short = False

    @property
    def report(self) -> SolveReport:
        """Of the steps so far."""
        return SolveReport(max(len(self._norms) - 1, 0), tuple(self._norms))

    def search(self, options: PrefixedOptions) -> Indices:
        """From the states' values. They are left at the last iterate."""
        x, lower, upper = (
            PETSc.Vec().createWithArray(each.copy(), comm=self._comm)
            for each in (self._problem.read(), self._lower, self._upper)
        )
        with Callbacks() as callbacks:
            snes = callbacks.own(PETSc.SNES().create(self._comm))
            snes.setFunction(callbacks.filling(self._force), x.duplicate())
            snes.setJacobian(lambda *_: None, callbacks.shell(x, SimpleNamespace()))
            ksp = callbacks.own(snes.getKSP())
            ksp.setType(PETSc.KSP.Type.PREONLY)
            callbacks.precondition(ksp, lambda _: self._correct(snes, x))
            options.configure(snes)
            snes.setVariableBounds(lower, upper)
            snes.setConvergenceTest(callbacks.guarded(self._test, _REASON.DIVERGED_INNER))
            callbacks.run(lambda: snes.solve(None, x))
            reason = snes.getConvergedReason()
        self.is_cut_short = reason == _REASON.DIVERGED_MAX_IT
        if reason < 0 and not self.is_cut_short:
            raise ConvergenceError("The residual is NaN or infinite within the bounds")
        self._problem.place(x.array_r.copy())
        return self._sides

    def _residual(self, x: Array) -> Array:
        self._problem.place(x)
        return self._problem.residual.interior()

    def _force(self, x: Array) -> Array:
        return self._signs * self._residual(x)

    def _correct(self, snes: PETSc.SNES, iterate: PETSc.Vec) -> Array:
        """The step of the dofs that PETSc has left free."""
        x, free = iterate.array_r.copy(), np.zeros(len(self._sides), dtype=bool)
        moving = snes.getVIInactiveSet().getIndices() - iterate.getOwnershipRange()[0]
        free[moving] = True
        force = snes.getFunction()[0].array_r
        self._sides = np.where(free, 0, np.where(force > 0, LOWER, UPPER))
        self._problem.place(x)
        value, jacobian = free * self._signs * force, self._linearise(self._sides)
        if self._problem.residual.is_linear:
            self._is_near = True
            return jacobian.solve(value)[moving]

        def residual(y: Array) -> Array:
            """Linear beyond the bounds, where F may be undefined."""
            inside = np.clip(y, self._lower, self._upper)
            return free * (self._residual(inside) + jacobian.apply(y - inside))

        self._step = step = NewtonStep(residual, jacobian, x, value, self._step)
        length, _, solution = step.search() or (0.0, None, None)
        self._has_stalled, self._is_near = not length, solution is not None or step.fall < _STEEP
        return length * step.correction[moving]

    def _test(self, snes: PETSc.SNES, _: int, norms: tuple[float, float, float]) -> int:
        self._norms.append(norms[2])
        x, force = snes.getSolution().array_r, snes.getFunction()[0].array_r
        sides = LOWER * ((x <= self._lower) & (force > 0))
        sides += UPPER * ((x >= self._upper) & (force < 0))
        is_same = not anywhere(self._comm, (sides != self._sides).any())
        growth = self._comm.allreduce(np.count_nonzero(sides) - np.count_nonzero(self._sides))
        self._turns += growth * self._trend <= 0
        self._sides, self._trend = sides, growth
        is_loaded = (sides == 0) & (np.abs(force) > _NEAR * self._problem.noise()[1])
        is_settled = (is_same and self._is_near) or not anywhere(self._comm, is_loaded.any())
        if is_settled or self._has_stalled or self._turns > _PATIENCE:
            return _REASON.CONVERGED_ITS
        return _REASON.CONVERGED_ITERATING
