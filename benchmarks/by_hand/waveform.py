"""Central differences and their adjoint, as a plain loop of PETSc's matrix products."""

import numpy as np
import ufl
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh
from job import Figures, Job
from measure import Work
from scipy import sparse
from waves import RECEIVERS, SHOT, direction, model, times, wavelet

from by_hand.linear import assembled, compiled, to_petsc


def at_points(V: fem.FunctionSpace, points: np.ndarray) -> sparse.csr_matrix:
    """The values of a P1 function at some points."""
    mesh, points = V.mesh, np.pad(points, ((0, 0), (0, 1)))
    near = geometry.compute_collisions_points(geometry.bb_tree(mesh, 2), points)
    holding = geometry.compute_colliding_cells(mesh, near, points)
    dofs = V.dofmap.list[holding.array[holding.offsets[:-1]]]
    corners = V.tabulate_dof_coordinates()[dofs] + [0, 0, 1]
    weights = np.linalg.solve(corners.transpose(0, 2, 1), (points + np.eye(3)[2])[..., None])
    shape = len(points), V.dofmap.index_map.size_local
    return sparse.csr_matrix((weights.ravel(), dofs.ravel(), 3 * np.arange(shape[0] + 1)), shape)


def prepare(job: Job, mesh: Mesh) -> Work:
    V = fem.functionspace(mesh, ("Lagrange", 1))
    v, t = ufl.TestFunction(V), times(job)
    K = to_petsc(assembled(ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(v)) * ufl.dx))
    areas = fem.assemble_vector(compiled(v * ufl.dx)).array
    R, shot = to_petsc(at_points(V, RECEIVERS)), at_points(V, np.array([SHOT]))
    m, change, pulse = model(V).x.array, direction(V).x.array, wavelet(t)
    force, trace = K.createVecRight(), R.createVecLeft()

    def value_and_gradient() -> Figures:
        gain, product = force.duplicate(), force.duplicate()
        gain.array_w[:] = -((t[1] - t[0]) ** 2) / (m * areas)
        u, step, pushes, traces = 0 * gain, 0 * gain, [], []
        for n in range(job.steps):
            K.mult(u, force)
            force.array_w[shot.indices] -= pulse[n] * shot.data
            pushes.append(push := force.duplicate())
            push.pointwiseMult(gain, force)
            step.axpy(1 if n else 0.5, push)
            u.axpy(1, step)
            R.mult(u, trace)
            traces.append(trace.copy())
        value = sum(each.dot(each) for each in traces) / 2
        z, total, gradient = 0 * gain, 0 * gain, 0 * gain
        for n in reversed(range(job.steps)):
            R.multTransposeAdd(traces[n], z, z)
            total.axpy(1, z)
            product.pointwiseMult(total, pushes[n])
            gradient.axpy(1 if n else 0.5, product)
            force.pointwiseMult(gain, total)
            K.multAdd(force, z, z)
        return {"value": value, "slope": -gradient.array_r @ (change / m)}

    return value_and_gradient
