"""A block-diagonal preconditioner whose quality depends on neither the mesh nor α.

After J. W. Pearson and A. J. Wathen, Numer. Linear Algebra Appl. 19 (2012). With Hessian blocks
Hᵤ and H_q, the Schur complement K Hᵤ⁻¹ Kᵀ + C, where C = R_q H_q⁻¹ R_qᵀ, is replaced by
(K + X) Hᵤ⁻¹ (K + X)ᵀ. X = √(Hᵤ C) makes both terms match; it is M/√α for distributed control.
Here Hᵤ and X are mass matrices, scaled dof by dof to the diagonals of the true blocks.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc

from fe_opt.assembly.sparse import SparseMatrix, apply_to_array, first_index
from fe_opt.optimize.kkt.system import OptimalitySystem
from fe_opt.parallel import Array, Flags, largest
from fe_opt.solvers.callbacks import Callbacks
from fe_opt.solvers.equilibration import Equilibration

_MASS = {
    "ksp_type": "chebyshev",
    "pc_type": "jacobi",
    "ksp_max_it": 10,
    "ksp_norm_type": "none",
    "ksp_chebyshev_esteig": "0.9,0,0,1.05",
}
# The Schur block is squared, so its factor has to be solved with more than a cycle or two.
_MULTIGRID = {"ksp_type": "gmres", "pc_type": "gamg", "ksp_rtol": 1e-8, "pc_gamg_threshold": 1e-6}


def options(has_mass_metric: bool) -> dict[str, Any]:
    """The default options; those of the solver for K + X start with `schur_`."""
    blocks = {
        "fieldsplit_state_": _MASS,
        "fieldsplit_control_": _MASS if has_mass_metric else _MULTIGRID,
        "schur_": _MULTIGRID,
    }
    outer = {
        "ksp_type": "minres",
        "ksp_rtol": 1e-9,
        "ksp_max_it": 500,
        "pc_fieldsplit_type": "additive",
    }
    inner = {prefix + name: v for prefix, each in blocks.items() for name, v in each.items()}
    adjoint = {"fieldsplit_adjoint_ksp_type": "preonly", "fieldsplit_adjoint_pc_type": "none"}
    return outer | inner | adjoint


def install(
    ksp: PETSc.KSP,
    system: OptimalitySystem,
    scaling: Equilibration,
    prefix: str,
    callbacks: Callbacks,
) -> None:
    """Build the blocks from the KSP's equilibrated matrix, and hand them to its fieldsplit."""
    own, comm = callbacks.own, system.comm
    operator, explicit = ksp.getOperators()
    first = first_index(comm, system.size)
    state, control, adjoint = (
        own(PETSc.IS().createStride(part.stop - part.start, first + part.start, 1, comm))
        for part in (system.state, system.control, system.adjoint)
    )
    diagonal, is_free = np.abs(explicit.getDiagonal().array_r), scaling.free[system.state]
    volumes, mass = system.weights[system.state], own(system.lagrangian.state_mass())
    # Where the cost does not see the state, a little is made up.
    largest_volumes = scaling.fields.spread(scaling.fields.largest(system.weights))[system.state]
    observed = is_free * diagonal[system.state] / volumes
    little = 1e-6 * largest(comm, observed * largest_volumes) or 1e-3
    observed = np.maximum(observed, little / largest_volumes)

    squares = own(explicit.createSubMatrix(adjoint, control))
    starts, columns, values = squares.getValuesCSR()
    squares.setValuesCSR(starts, columns, values**2)
    squares.assemble()
    stiffness = diagonal[system.control]
    inverse = np.divide(1, stiffness, out=np.zeros_like(stiffness), where=stiffness > 0)
    reached = SparseMatrix(squares).apply(inverse) / volumes

    factor = own(explicit.createSubMatrix(adjoint, state))
    sign = np.sign(comm.allreduce(factor.getDiagonal().array_r.sum())) or 1.0
    matching = own(_scaled(mass, is_free * np.sqrt(observed * reached), ~is_free))
    factor.axpy(sign, matching, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    factor.scale(sign)
    hessian = own(_scaled(mass, is_free * observed, ~is_free))

    blocks = [hessian, own(explicit.createSubMatrix(control, control)), factor]
    nest = [[block if i == j else None for j in range(3)] for i, block in enumerate(blocks)]
    fields = [state, control, adjoint]
    ksp.setOperators(operator, own(PETSc.Mat().createNest(nest, fields, fields, comm)))
    pc = own(ksp.getPC())
    pc.setFieldSplitIS(*zip(("state", "control", "adjoint"), fields, strict=True))
    pc.setUp()

    is_symmetric = factor.isSymmetric(1e-12 * factor.norm(PETSc.NormType.INFINITY))
    solvers = [own(PETSc.KSP().create(comm)) for _ in range(1 if is_symmetric else 2)]
    for solver, mat in zip(solvers, (factor, own(factor.transpose(PETSc.Mat()))), strict=False):
        solver.setOperators(mat)
        solver.setOptionsPrefix(f"{prefix}schur_")
        solver.setFromOptions()
    (x, b), middle = factor.createVecs(), SparseMatrix(hessian)

    def inverse_schur(residual: Array) -> Array:
        half = middle.apply(apply_to_array(solvers[0].solve, residual, b, x))
        return apply_to_array(solvers[-1].solve, half, b, x)

    callbacks.precondition(own(pc.getFieldSplitSubKSP()[2]), inverse_schur)


def _scaled(mass: PETSc.Mat, factors: Array, identity: Flags) -> PETSc.Mat:
    """√factors · mass · √factors, with ones on the diagonal where `identity` says."""
    scaled, vector = mass.copy(), mass.createVecLeft()
    vector.array_w[:] = np.sqrt(factors)
    scaled.diagonalScale(vector, vector)
    vector.array_w[:] = identity
    scaled.setDiagonal(vector, PETSc.InsertMode.ADD_VALUES)
    return scaled
