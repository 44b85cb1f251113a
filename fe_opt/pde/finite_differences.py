"""A Jacobian by coloured differences, with steps that suit the size of each field."""

import numpy as np
from petsc4py import PETSc

from fe_opt.assembly.sparse import scale
from fe_opt.parallel import Array, anywhere
from fe_opt.pde.newton_step import Linearisation, Map
from fe_opt.solvers.callbacks import Callbacks
from fe_opt.solvers.fallback import Setting
from fe_opt.solvers.linear_solver import LinearSolver
from fe_opt.solvers.scaled_matrix import ScaledMatrix

_STEP = 1.5e-8  # PETSc's, for unknowns of size one


class Differences:
    """For one nonlinear solve. The exact matrix gives the pattern, and the first steps.

    PETSc takes steps of one length for all unknowns, so it is given y ↦ residual(x + sizes·y).
    """

    def __init__(
        self, residual: Map, exact: ScaledMatrix, setting: Setting, callbacks: Callbacks
    ) -> None:
        self._residual, self._setting, self._callbacks = residual, setting, callbacks
        self._exact, self._units, self._mat = exact, exact.units, exact.mat.copy()
        self._origin, self._value = self._mat.createVecs()
        self._snes = callbacks.own(PETSc.SNES().create(self._mat.comm))
        shifted = callbacks.filling(lambda y: residual(self._x + self._sizes * y))
        self._snes.setFunction(shifted, self._value)
        self._snes.setJacobian(None, self._mat)
        self._snes.setUseFD(True)
        self._snes.setSolution(self._origin)
        self._snes.setUp()
        self._solver: LinearSolver | None = None

    def linearise(self, x: Array) -> Linearisation:
        """The Jacobian at x. Collective."""
        units = self._units
        self._value.array_w[:] = value = self._residual(x)
        sizes = units.reach(np.maximum(units.fields.largest(x), units.implied(value)))
        # A field without any size is at rest, and its columns do not matter.
        sizes = np.where(sizes > 1e-290, sizes, 1.0)
        if self._solver is None:
            self._floors = np.array([self._floor(x, value, sizes, n) for n in range(len(sizes))])
        self._x, self._sizes = x, units.fields.spread(np.maximum(sizes, self._floors))
        self._callbacks.run(lambda: self._snes.computeJacobian(self._origin, self._mat, self._mat))
        scale(self._mat, 1.0, 1 / self._sizes)
        if self._solver is None:
            self._solver = LinearSolver(self._mat, self._setting)
        else:
            self._solver.update()
        matrix = self._solver.matrix
        self._units = matrix.units
        return Linearisation(matrix.apply, self._solver.solve, matrix.units)

    def _floor(self, x: Array, value: Array, sizes: Array, number: int) -> float:
        """A greater size for a field if its steps would be lost, as they are in exp(u) − 1."""
        exact, units = self._exact, self._exact.units
        step = _STEP * sizes[number] * (units.fields.numbers == number) * units.free
        expected = exact.apply(step)
        slack = 1e-3 * np.abs(expected) + 1e-13 * units.terms(sizes)
        for growth in (1.0, 1e3, 1e6, 1e9, 1e12):
            seen = (self._residual(x + growth * step) - value) / growth
            if not anywhere(units.fields.comm, not (np.abs(seen - expected) <= slack).all()):
                return float(100 * growth * sizes[number]) if growth > 1 else 0.0
        return 0.0
