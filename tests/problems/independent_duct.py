"""The references of `flow_control_3d`, with DOLFINx, SciPy and a hand-written adjoint.

python tests/problems/independent_duct.py 4
"""

import sys

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.optimize import minimize
from scipy.sparse import hstack
from scipy.sparse.linalg import LinearOperator, gmres, splu
from ufl import div, dot, grad, inner

VISCOSITY, ALPHA = 0.05, 1e-2


def matrix(form):
    return fem.assemble_matrix(fem.form(form)).to_scipy().tocsr()


def optimum(n):
    """The first and least cost, and the swirl, on 3n × n × n cubes of six tetrahedra."""
    grid = mesh.create_box(MPI.COMM_SELF, [(0, 0, 0), (3, 1, 1)], (3 * n, n, n))
    parts = [basix.ufl.element("P", "tetrahedron", k, shape=s) for k, s in ((2, (3,)), (1, ()))]
    W = fem.functionspace(grid, basix.ufl.mixed_element(parts))
    Q = fem.functionspace(grid, ("P", 1))

    def nodal(velocity):
        function = fem.Function(W)
        function.sub(0).interpolate(lambda x: np.array(velocity(*x), dtype=float))
        return function.x.array.copy()

    axial = nodal(lambda x, y, z: [36 * y * (1 - y) * z * (1 - z)] * 3)
    target = axial * nodal(lambda x, y, z: [1 + 0 * x, 1 - 2 * z, 2 * y - 1])
    rotation = nodal(lambda x, y, z: [0 * x, 0.5 - z, y - 0.5])
    free = nodal(lambda x, y, z: [x * y * (1 - y) * z * (1 - z) < 1e-9] * 3) < 0.5
    w = fem.Function(W)
    w.x.array[:] = axial * nodal(lambda x, y, z: [1 + 0 * x, 0 * x, 0 * x])

    (v, p), (phi, psi) = ufl.split(w), ufl.TestFunctions(W)
    # By cell, since some quadrature points lie on the faces between the thirds.
    cellwise, normal = fem.functionspace(grid, ("DG", 0)), ufl.FacetNormal(grid)
    middle, last = fem.Function(cellwise), fem.Function(cellwise)
    middle.interpolate(lambda x: 1.0 * (abs(x[0] - 1.5) < 0.5))
    last.interpolate(lambda x: 1.0 * (x[0] > 2))
    F = VISCOSITY * inner(grad(v) + grad(v).T, grad(phi)) * ufl.dx
    F += (dot(grad(v) * v, phi) - p * div(phi) - div(v) * psi) * ufl.dx
    F -= VISCOSITY * dot(grad(v).T * normal, phi) * ufl.ds  # φ is zero except at the outlet.
    residual, jacobian = fem.form(F), fem.form(ufl.derivative(F, w))
    acting = abs(Q.tabulate_dof_coordinates()[:, 0] - 1.5) < 0.5 + 1e-9
    q, r = ufl.TrialFunction(Q), ufl.TestFunction(Q)
    observed = matrix(last * dot(ufl.TrialFunctions(W)[0], phi) * ufl.dx)
    forcing = hstack([matrix(middle * q * phi[i] * ufl.dx)[free][:, acting] for i in range(3)])
    mass = matrix(middle * q * r * ufl.dx)[acting][:, acting].toarray()
    basis = np.kron(np.eye(3), np.linalg.inv(np.linalg.cholesky(mass)).T)  # Orthonormal in L².

    def linearise():
        return fem.assemble_matrix(jacobian).to_scipy().tocsr()[free][:, free].tocsc()

    # One factorisation preconditions all the solves.
    factors, shape = splu(linearise()), (free.sum(),) * 2
    inverse = LinearOperator(shape, factors.solve, lambda b: factors.solve(b, "T"))

    def solve(operator, right_side, preconditioner):
        solution, failed = gmres(operator, right_side, M=preconditioner, rtol=1e-9, restart=100)
        assert not failed
        return solution

    def cost(c):
        load = forcing @ (basis @ c)
        while abs(defect := fem.assemble_vector(residual).array[free] - load).max() > 1e-12:
            w.x.array[free] -= solve(linearise(), defect, inverse)
        misfit = w.x.array - target
        adjoint = solve(linearise().T, (observed @ misfit)[free], inverse.T)
        value = misfit @ observed @ misfit / 2 + ALPHA * c @ c / 2
        return value, basis.T @ (forcing.T @ adjoint) + ALPHA * c

    start = np.zeros(len(basis))
    first, _ = cost(start)
    options = {"ftol": 0, "gtol": 1e-8, "maxcor": 50}
    result = minimize(cost, start, jac=True, method="L-BFGS-B", options=options)
    assert result.success
    return first, result.fun, rotation @ observed @ w.x.array


if __name__ == "__main__":
    print(*optimum(int(sys.argv[1])))
