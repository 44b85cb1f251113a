"""Stokes flow by MINRES, with a block-diagonal preconditioner.

The components of the velocity share one scalar Laplacian, and its cycle from P2 to P1 to GAMG.
The pressure has the diagonal of its mass matrix.
"""

from collections.abc import Callable

from mpi4py import MPI  # noqa: F401

import large_workloads as large
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, locate_entities_boundary
from job import Figures, Job
from scipy import sparse
from ufl import dx, grad, inner

from by_hand.linear import Shell, assembled, compiled, on_arrays, shell_solver, solver, to_petsc

_CYCLE = {
    "ksp_type": "preonly",
    "pc_type": "mg",
    "pc_mg_levels": 2,
    "pc_mg_galerkin": "both",
    "mg_levels_pc_type": "jacobi",
    "mg_coarse_pc_type": "gamg",
}
_MINRES = {"ksp_type": "minres", "ksp_rtol": 1e-9}


def value_and_gradient(job: Job, mesh: Mesh) -> Figures:
    P2, P1 = (fem.functionspace(mesh, ("Lagrange", degree)) for degree in (2, 1))
    controls = fem.functionspace(mesh, ("Lagrange", 1, (3,)))
    force = fem.Function(controls)
    force.interpolate(large.body_force)
    walls = locate_entities_boundary(mesh, 2, large.off_the_outlet)
    free, coarse_free = (_free_dofs(space, walls) for space in (P2, P1))

    u, v, w = ufl.TrialFunction(P2), ufl.TestFunction(P2), ufl.TestFunction(P1)
    laplacian = to_petsc(assembled(inner(grad(u), grad(v)) * dx)[free][:, free])
    mass, embedding = assembled(u * v * dx)[free], _embedding(P1, P2)
    divergence = sparse.hstack([assembled(-w * u.dx(i) * dx)[:, free] for i in range(3)], "csr")
    # On a tetrahedron, the diagonal of the P1 mass matrix is 2/5 of its row sums.
    pressure_mass = 0.4 * fem.assemble_vector(compiled(w * dx)).array
    multigrid = solver(laplacian, _CYCLE)
    multigrid.getPC().setMGInterpolation(1, to_petsc(embedding[free][:, coarse_free]))
    K, cycle = on_arrays(laplacian.mult, free.size), on_arrays(multigrid.solve, free.size)
    split, size = 3 * free.size, 3 * free.size + pressure_mass.size

    def by_component(operation: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
        return np.concatenate([operation(part) for part in x[:split].reshape(3, -1)])

    def operator(x: np.ndarray) -> np.ndarray:
        momentum = by_component(K, x) + divergence.T @ x[split:]
        return np.concatenate([momentum, divergence @ x[:split]])

    def inverse(x: np.ndarray) -> np.ndarray:
        return np.concatenate([by_component(cycle, x), x[split:] / pressure_mass])

    ksp, iterations = shell_solver(size, Shell(operator), Shell(inverse), _MINRES), []

    def response(source: np.ndarray) -> np.ndarray:
        """The velocity under a force. Each has a row for every P2 node."""
        load, velocity = np.zeros(size), np.zeros_like(source)
        load[:split] = (mass @ source).T.ravel()
        velocity[free] = on_arrays(ksp.solve, size)(load)[:split].reshape(3, -1).T
        iterations.append(ksp.getIterationNumber())
        return velocity

    state = response(embedding @ force.x.array.reshape(-1, 3))
    derivative = embedding.T @ (mass.T @ response(state)[free])
    return {
        "value": np.vdot(state[free], mass @ state) / 2,
        "slope": derivative.ravel() @ large.probe(controls).x.array,
        "solves": len(iterations),
        "iterations": sum(iterations),
    }


def _free_dofs(space: fem.FunctionSpace, walls: np.ndarray) -> np.ndarray:
    everywhere = np.arange(space.dofmap.index_map.size_local)
    return np.delete(everywhere, fem.locate_dofs_topological(space, 2, walls))


def _embedding(coarse: fem.FunctionSpace, fine: fem.FunctionSpace) -> sparse.csr_matrix:
    """Without its stored zeros, which would fill the coarse matrix."""
    matrix = fem.interpolation_matrix(coarse, fine).to_scipy().tocsr(copy=True)
    matrix.data[np.abs(matrix.data) < 1e-12] = 0
    matrix.eliminate_zeros()
    return matrix
