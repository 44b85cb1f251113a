"""A Jacobian by coloured differences, with steps that suit the size of each field."""

import numpy as np
from petsc4py import PETSc

from fe_opt.assembly.sparse import scale
from fe_opt.parallel import Array, Operator, anywhere
from fe_opt.pde.newton_step import Linearisation
from fe_opt.solvers.callbacks import Callbacks
from fe_opt.solvers.config import SolverConfig
from fe_opt.solvers.linear_solver import LinearSolver
from fe_opt.solvers.scaled_matrix import ScaledMatrix

_STEP = 1.5e-8  # PETSc's, for unknowns of size one


class FiniteDifferenceJacobian:
    """For one nonlinear solve. The exact matrix gives the pattern, and the first steps.

    PETSc takes steps of one length for all unknowns, so it is given y ↦ residual(x + sizes·y).
    """

    def __init__(
        self, residual: Operator, exact: ScaledMatrix, config: SolverConfig, callbacks: Callbacks
    ) -> None:
        self._residual, self._config, self._callbacks = residual, config, callbacks
        self._exact, self._scaling, self._mat = exact, exact.scaling, exact.mat.copy()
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
        scaling = self._scaling
        self._value.array_w[:] = value = self._residual(x)
        sizes = scaling.reach(np.maximum(scaling.fields.largest(x), scaling.implied(value)))
        # A field without any size is at rest, and its columns do not matter.
        sizes = np.where(sizes > 1e-290, sizes, 1.0)
        if self._solver is None:
            self._floors = np.array([self._floor(x, value, sizes, n) for n in range(len(sizes))])
        self._x, self._sizes = x, scaling.fields.spread(np.maximum(sizes, self._floors))
        self._callbacks.run(lambda: self._snes.computeJacobian(self._origin, self._mat, self._mat))
        scale(self._mat, 1.0, 1 / self._sizes)
        if self._solver is None:
            self._solver = LinearSolver(self._mat, self._config)
        else:
            self._solver.update()
        matrix = self._solver.matrix
        self._scaling = matrix.scaling
        return Linearisation(matrix.apply, self._solver.solve, matrix.scaling)

    def _floor(self, x: Array, value: Array, sizes: Array, number: int) -> float:
        """A greater size for a field if its steps would be lost, as they are in exp(u) − 1."""
        exact, scaling = self._exact, self._exact.scaling
        step = _STEP * sizes[number] * (scaling.fields.numbers == number) * scaling.free
        expected = exact.apply(step)
        slack = 1e-3 * np.abs(expected) + 1e-13 * scaling.terms(sizes)
        for growth in (1.0, 1e3, 1e6, 1e9, 1e12):
            seen = (self._residual(x + growth * step) - value) / growth
            if not anywhere(scaling.fields.comm, not (np.abs(seen - expected) <= slack).all()):
                return float(100 * growth * sizes[number]) if growth > 1 else 0.0
        return 0.0
