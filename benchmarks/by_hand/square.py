"""Poisson and heat control in PETSc by hand: two matrices, one factorisation, no Riesz map.

The job names the factorisation, "petsc" or "mumps"; neither is the faster at all sizes.
"""

from mpi4py import MPI  # noqa: F401

import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from dolfinx.mesh import Mesh
from job import Figures, Job
from measure import Work
from petsc4py import PETSc
from workloads import ALPHA, HEAT_STEPS, RTOL, state

from by_hand.linear import solver

_CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky"}
_PACKAGES = {
    "petsc": {"pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "nd"},
    "mumps": {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 2},
}


class Operators:
    """The mass matrix M, and solves with shift·M + K that vanish on the boundary."""

    def __init__(self, job: Job, mesh: Mesh, shift: float) -> None:
        s = state(job.name, mesh)
        self.target = s.target.x.petsc_vec.copy()
        u, v = ufl.TrialFunction(s.u.function_space), ufl.TestFunction(s.u.function_space)
        self._mass = assemble_matrix(fem.form(u * v * ufl.dx))
        operator = (shift * u * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
        matrix = assemble_matrix(fem.form(operator), bcs=s.bcs)
        self._mass.assemble(), matrix.assemble()
        self._rim, self.solves = s.bcs[0].dof_indices()[0], 0
        self._ksp = solver(matrix, _CHOLESKY | _PACKAGES[job.package])
        self._ksp.setUp()

    def mass(self, x: PETSc.Vec) -> PETSc.Vec:
        return self._mass @ x

    def solve(self, source: PETSc.Vec) -> PETSc.Vec:
        """The response to a source function."""
        load, response = self.mass(source), source.duplicate()
        load.array_w[self._rim] = 0.0
        self._ksp.solve(load, response)
        self.solves += 1
        return response


def poisson(job: Job, mesh: Mesh) -> Figures:
    """Conjugate gradients in the L² product."""
    on, alpha = Operators(job, mesh, 0.0), ALPHA["poisson"]
    residual = on.solve(on.target)
    q, direction = 0 * residual, residual.copy()
    first = size = residual.dot(on.mass(residual))
    while size > RTOL**2 * first:
        action = on.solve(on.solve(direction))
        action.axpy(alpha, direction)
        step = size / direction.dot(on.mass(action))
        q.axpy(step, direction)
        residual.axpy(-step, action)
        previous, size = size, residual.dot(on.mass(residual))
        direction.aypx(size / previous, residual)
    misfit = on.solve(q) - on.target
    value = (misfit.dot(on.mass(misfit)) + alpha * q.dot(on.mass(q))) / 2
    return {"value": value, "solves": on.solves}


def heat(job: Job, mesh: Mesh) -> Work:
    k, alpha = 1 / HEAT_STEPS, ALPHA["heat"]
    on = Operators(job, mesh, 1 / k)

    def value_and_gradient() -> Figures:
        q, on.solves = on.target, 0
        u, misfits = 0 * q, []
        for step in range(1, HEAT_STEPS + 1):
            u = on.solve(u / k + q)
            misfits.append(u - step * k * on.target)
        value = (k * sum(e.dot(on.mass(e)) for e in misfits) + alpha * q.dot(on.mass(q))) / 2
        z, gradient = 0 * q, alpha * q
        for misfit in reversed(misfits):
            z = on.solve(z / k + misfit)
            gradient.axpy(k, z)
        return {"value": value, "slope": gradient.dot(on.mass(on.target)), "solves": on.solves}

    return value_and_gradient
