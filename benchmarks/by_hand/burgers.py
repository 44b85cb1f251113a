"""Burgers' equation with extrapolated starts, one Jacobian a step each way, and GMRES with ILU."""

from mpi4py import MPI  # noqa: F401

import large_workloads as large
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, create_matrix
from dolfinx.mesh import Mesh
from job import Figures, Job
from measure import Work
from workloads import zero_on_boundary

from by_hand.linear import assembled, compiled, on_arrays, solver

_NEWTON_ATOL, _NEWTON_STEPS = 1e-11, 20
# Newton's method corrects a loose solve, but nothing corrects the adjoint's.
_FORWARD_RTOL, _ADJOINT_RTOL = 1e-4, 1e-10


class Stepper:
    """Backward Euler steps, and their adjoints."""

    def __init__(self, mesh: Mesh) -> None:
        s = large.burgers(mesh)
        V = s.u.function_space
        self.control, self._u, self._old, v = s.q, s.u, fem.Function(V), ufl.TestFunction(V)
        self.mass = assembled(ufl.inner(ufl.TrialFunction(V), v) * ufl.dx)
        self.mass.eliminate_zeros()
        self.work = {"solves": 0, "iterations": 0}
        F = ufl.inner(s.u - self._old, v) / large.TIME_STEP * ufl.dx + s.residual
        self._residual, self._jacobian = compiled(F), compiled(ufl.derivative(F, s.u))
        self._bcs, self._matrix = zero_on_boundary(V), create_matrix(self._jacobian)
        self._ksp = solver(self._matrix, {"ksp_type": "gmres", "pc_type": "ilu"})
        self._inverse = on_arrays(self._ksp.solve, s.u.x.array.size)
        self._inverse_transpose = on_arrays(self._ksp.solveTranspose, s.u.x.array.size)

    def advance(self, old: np.ndarray, guess: np.ndarray) -> np.ndarray:
        u = self._u.x.array
        self._old.x.array[:], u[:] = old, guess
        self._bcs[0].set(u)
        self._linearise(_FORWARD_RTOL)
        for _ in range(_NEWTON_STEPS):
            residual = fem.assemble_vector(self._residual).array
            self._bcs[0].set(residual)
            if np.linalg.norm(residual) < _NEWTON_ATOL:
                return u.copy()
            u -= self._inverse(residual)
            self._count()
        raise RuntimeError("Newton's method did not converge.")

    def pull_back(self, state: np.ndarray, derivative: np.ndarray) -> np.ndarray:
        """From the derivative by a state, that by the one before."""
        self._u.x.array[:] = state
        self._linearise(_ADJOINT_RTOL)
        self._bcs[0].set(derivative)
        adjoint = self._inverse_transpose(derivative)
        self._count()
        return self.mass @ adjoint / large.TIME_STEP

    def _linearise(self, rtol: float) -> None:
        self._matrix.zeroEntries()
        assemble_matrix(self._matrix, self._jacobian, bcs=self._bcs)
        self._matrix.assemble()
        self._ksp.setTolerances(rtol=rtol)

    def _count(self) -> None:
        self.work["solves"] += 1
        self.work["iterations"] += self._ksp.getIterationNumber()


def prepare(job: Job, mesh: Mesh) -> Work:
    """It keeps nothing from one evaluation to the next, so it needs no warm one."""
    stepper = Stepper(mesh)
    direction = large.probe(stepper.control.function_space).x.array

    def value_and_gradient() -> Figures:
        states = [large.NUDGE * stepper.control.x.array]
        for step in range(job.steps):
            guess = 2 * states[-1] - states[max(step - 1, 0)]
            states.append(stepper.advance(states[-1], guess))
        derivative = 2 * (stepper.mass @ states[-1])
        value = derivative @ states[-1] / 2
        for state in reversed(states[1:]):
            derivative = stepper.pull_back(state, derivative)
        return {"value": value, "slope": derivative @ direction, **stepper.work}

    return value_and_gradient
