"""Multigrid for one part: down to degree one, through the planes of a box, and then algebraic."""

import weakref

import numpy as np
from petsc4py import PETSc

from fe_opt.assembly.dofs import hats_at_dofs
from fe_opt.parallel import Array, Flags, Indices, anywhere
from fe_opt.solvers.failure import Failure
from fe_opt.solvers.options import Options, PrefixedOptions
from fe_opt.solvers.scaled_matrix import ScaledMatrix
from fe_opt.solvers.structured.coarsening import lattice_coarsenings, to_vertices
from fe_opt.solvers.structured.parts import Part

#: So many unknowns are factorised.
COARSEST = 1500
#: Smoothers. PETSc cannot transpose the first; the last also works where convection dominates.
GAUSS_SEIDEL = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
CHEBYSHEV = {"mg_levels_ksp_type": "chebyshev", "mg_levels_pc_type": "jacobi"}
INCOMPLETE_FACTORS = GAUSS_SEIDEL | {"mg_levels_pc_type": "bjacobi"}
# The threshold keeps entries that are zero but for round-off out of the aggregates.
_ALGEBRAIC = {"pc_type": "gamg", "pc_gamg_threshold": 1e-6}
_FACTORISED = {
    "pc_type": "redundant",
    "redundant_pc_type": "lu",
    "redundant_pc_factor_shift_type": "inblocks",
}

#: The interpolations, finest first; and the dofs and points of the nodes that are left.
type Hierarchy = tuple[list[PETSc.Mat], Indices, Array]

_hierarchies: weakref.WeakKeyDictionary[Part, Hierarchy] = weakref.WeakKeyDictionary()


class Multigrid:
    """Makes a preconditioner a cycle, for the block of `part` in `matrix`. Collective.

    Args:
        pc: Its operator is that block.
        options: Those that it reads.
        smoother: Defaults for each level, with the prefix `mg_levels_`.
    """

    def __init__(
        self,
        pc: PETSc.PC,
        part: Part | None,
        matrix: ScaledMatrix,
        options: PrefixedOptions,
        smoother: Options,
    ) -> None:
        self._pc = pc
        self._motions: PETSc.NullSpace | None = None
        self._interpolations: list[PETSc.Mat] = []
        self._coarse: list[PETSc.Mat] = []
        size = pc.getOperators()[1].getSize()[0]
        if part is not None and part.is_lagrange:
            self._interpolations, dofs, points = _hierarchy(part, matrix.scaling.free)
            size = part.state.comm.allreduce(dofs.size)
            self._motions = rigid_motions(points, dofs, matrix) if part.is_vector else None
        coarsest: Options = {**_ALGEBRAIC, **smoother}
        if not self._interpolations:
            options.configure_within(pc, coarsest)
            return
        coarsest = _FACTORISED if size <= 2 * COARSEST else coarsest
        pc.setType(PETSc.PC.Type.MG)
        pc.setUseAmat(False)
        pc.setMGLevels(len(self._interpolations) + 1)
        for level, interpolation in enumerate(reversed(self._interpolations), 1):
            pc.setMGInterpolation(level, interpolation)
        coarse = {f"mg_coarse_{name}": value for name, value in coarsest.items()}
        options.configure_within(pc, {**smoother, **coarse})

    def set_up(self) -> None:
        """For the present values. The coarse operators are Galerkin's."""
        mat, count = self._pc.getOperators()[1], len(self._interpolations)
        _prepare(mat)
        for index, interpolation in enumerate(self._interpolations):
            if index == len(self._coarse):
                self._coarse.append(mat := mat.ptap(interpolation))
            else:
                mat = mat.ptap(interpolation, result=self._coarse[index])
            _prepare(mat)
            self._pc.getMGSmoother(count - 1 - index).setOperators(mat)
        if self._motions is not None:
            mat.setNearNullSpace(self._motions)
        self._pc.setUp()


def _prepare(mat: PETSc.Mat) -> None:
    """For smoothing."""
    if anywhere(mat.comm.tompi4py(), not mat.getDiagonal().array_r.all()):
        raise Failure("multigrid cannot smooth where the diagonal is zero")
    # Products were measured to take 1.7 times as long with PETSc's routines for like rows.
    mat.setOption(PETSc.Mat.Option.USE_INODES, False)
    if not mat.getAttr("is_plain"):
        mat.setAttr("is_plain", True)
        mat.assemble()


def _hierarchy(part: Part, free: Flags) -> Hierarchy:
    """A part's free dofs never change, and a mesh that has moved does no harm."""
    if part not in _hierarchies:
        comm, size = part.state.comm, part.components
        dofs, interpolations = part.dofs.reshape(-1, size), []
        first, points = (None, node_points(part)) if part.is_tied else to_vertices(part)
        lattice = () if part.is_tied else lattice_coarsenings(comm, points, COARSEST // size)
        for coarsening in [*filter(None, [first]), *lattice]:
            interpolations.append(coarsening.interpolation(free[dofs]))
            dofs = dofs[coarsening.kept]
            points = points if coarsening is first else points[coarsening.kept]
        _hierarchies[part] = interpolations, dofs, points
    return _hierarchies[part]


def node_points(part: Part) -> Array:
    """Those of the owned nodes of a Lagrange part, as if its cells were straight."""
    (cells, places), geometry = part.places(), part.space.mesh.geometry
    hats = hats_at_dofs(part.space)[:: part.components]
    corners = geometry.x[geometry.dofmaps[0][cells, : hats.shape[1]], : geometry.dim]
    return np.einsum("nv,nvx->nx", hats[places], corners)


def rigid_motions(points: Array, dofs: Indices, matrix: ScaledMatrix) -> PETSc.NullSpace:
    """At some nodes, in the unknowns of the scaled matrix. Both arrays have a row for each."""
    scaling, comm = matrix.scaling, matrix.scaling.fields.comm
    nodes = PETSc.Vec().createWithArray(points.flatten(), bsize=points.shape[1], comm=comm)
    marks = np.zeros(len(scaling.free))
    marks[dofs] = 1.0
    is_own = scaling.fields.largest(marks) > 0
    # Components that the matrix finds to be of very different sizes are in different units.
    is_alike = scaling.columns[is_own].max() <= 5 * scaling.columns[is_own].min()
    sizes = np.ones_like(scaling.columns) if is_alike else scaling.columns
    factors = (scaling.fields.spread(sizes) / matrix.right)[dofs.ravel()]
    motions: list[PETSc.Vec] = []
    rigid = PETSc.NullSpace().createRigidBody(nodes)
    for vector in rigid.getVecs():
        motion = vector.copy()
        motion.array_w[:] = vector.array_r * factors
        for earlier in motions:
            motion.axpy(-motion.dot(earlier), earlier)
        motion.normalize()
        motions.append(motion)
    return PETSc.NullSpace().create(vectors=motions, comm=comm)
