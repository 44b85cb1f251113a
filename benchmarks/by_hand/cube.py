"""Poisson control all at once: FGMRES with PRESB, whose two inner solves are a GAMG cycle each.

With S = √α K and z = −√α q, the optimum has M u − S z = M d and S u + M z = 0 inside the cube.
PRESB adds 2S to the last block, and that matrix can be inverted by two solves with M + S.
"""

from mpi4py import MPI  # noqa: F401

import large_workloads as large
import numpy as np
import ufl
from dolfinx.mesh import Mesh
from job import Figures, Job
from workloads import boundary_dofs

from by_hand.linear import Shell, assembled, on_arrays, shell_solver, solver, to_petsc

# The threshold keeps the round-off zeros of the matrix out of the aggregates.
_CYCLE = {"ksp_type": "preonly", "pc_type": "gamg", "pc_gamg_threshold": 1e-6}
_OUTER = {"ksp_type": "fgmres", "ksp_rtol": 1e-7, "ksp_max_it": 200}


def optimise(job: Job, mesh: Mesh) -> Figures:
    target = large.cube(job, mesh).target
    V, d = target.function_space, target.x.array
    trial, test = ufl.TrialFunction(V), ufl.TestFunction(V)
    inside = np.delete(np.arange(d.size), boundary_dofs(V))
    whole_mass, size = assembled(trial * test * ufl.dx), inside.size
    laplacian = assembled(ufl.inner(ufl.grad(trial), ufl.grad(test)) * ufl.dx)
    mass, stiffness = whole_mass[inside][:, inside], job.alpha**0.5 * laplacian[inside][:, inside]
    M, S = (on_arrays(to_petsc(matrix).mult, size) for matrix in (mass, stiffness))
    cycle = on_arrays(solver(to_petsc(mass + stiffness), _CYCLE).solve, size)

    def optimality(pair: np.ndarray) -> np.ndarray:
        u, z = pair.reshape(2, size)
        return np.concatenate([M(u) - S(z), S(u) + M(z)])

    def presb(pair: np.ndarray) -> np.ndarray:
        first, second = pair.reshape(2, size)
        total = cycle(first + second)
        u = cycle(first + S(total))
        return np.concatenate([u, total - u])

    ksp = shell_solver(2 * size, Shell(optimality), Shell(presb), _OUTER)
    load = np.concatenate([(whole_mass @ d)[inside], np.zeros(size)])
    u, z = on_arrays(ksp.solve, 2 * size)(load).reshape(2, size)
    misfit = -d
    misfit[inside] += u
    value = (misfit @ (whole_mass @ misfit) + z @ M(z)) / 2
    return {"value": value, "solves": 1, "iterations": ksp.getIterationNumber()}
