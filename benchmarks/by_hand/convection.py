"""Convection–diffusion in plain DOLFINx: GMRES with GAMG, set up again for the adjoint."""

from mpi4py import MPI  # noqa: F401

import large_workloads as large
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from dolfinx.mesh import Mesh
from job import Figures, Job
from petsc4py import PETSc
from workloads import zero_on_boundary

from by_hand.linear import compiled, solver

_GMRES = {"ksp_type": "gmres", "ksp_rtol": 1e-10, "pc_type": "gamg"}


def value_and_gradient(job: Job, mesh: Mesh) -> Figures:
    s = large.convection(mesh)
    V, iterations = s.u.function_space, []
    bcs, adjoint = zero_on_boundary(V), fem.Function(V)
    jacobian = assemble_matrix(compiled(ufl.derivative(s.residual, s.u)), bcs=bcs)
    jacobian.assemble()

    def solve(matrix: PETSc.Mat, form: ufl.Form, solution: fem.Function) -> None:
        load, ksp = assemble_vector(compiled(form)), solver(matrix, _GMRES)
        bcs[0].set(load.array_w)
        ksp.solve(load, solution.x.petsc_vec)
        iterations.append(ksp.getIterationNumber())
        ksp.destroy()

    source = s.q * ufl.TestFunction(V) * ufl.dx
    solve(jacobian, source, s.u)
    solve(jacobian.transpose(), ufl.derivative(s.cost, s.u), adjoint)
    derivative = fem.assemble_vector(compiled(adjoint * ufl.TestFunction(V) * ufl.dx))
    return {
        "value": fem.assemble_scalar(compiled(s.cost)),
        "slope": derivative.array @ large.probe(V).x.array,
        "solves": len(iterations),
        "iterations": sum(iterations),
    }
