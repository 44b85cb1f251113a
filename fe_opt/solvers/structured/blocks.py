"""A block-triangular preconditioner for several parts, on PETSc's fieldsplit.

Each part gets a multigrid cycle. One that constrains a vector u, as a pressure does, comes last and
gets its Schur complement S = C − B·A⁻¹·G instead. The matrix itself tells the viscosity, and the
terms of A without derivatives, R: inertia, drag or all of Darcy's law. After J. Cahouet and
J.-P. Chabard, Int. J. Numer. Methods Fluids 8 (1988),

    S⁻¹ ≈ diag(C − B·diag(A)⁻¹·G)⁻¹ + (C − B·R⁻¹·G)⁻¹.
"""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from fe_opt.assembly.scales import ratio
from fe_opt.assembly.sparse import SparseMatrix, scaled_rows
from fe_opt.parallel import Array, Operator, anywhere, dot
from fe_opt.solvers.options import Options, PrefixedOptions
from fe_opt.solvers.scaled_matrix import ScaledMatrix
from fe_opt.solvers.structured.coarsening import to_vertices
from fe_opt.solvers.structured.multigrid import CHEBYSHEV, Multigrid
from fe_opt.solvers.structured.parts import Part

# The share of the diagonal below which terms without derivatives do not count.
_NEGLIGIBLE = 1e-6
_MASS = {"ksp_type": "chebyshev", "pc_type": "jacobi", "ksp_max_it": 3, "ksp_norm_type": "none"}


class BlockPreconditioner:
    """As `Multigrid`. `unconstrained` is the matrix's product without any conditions."""

    def __init__(
        self,
        pc: PETSc.PC,
        parts: Sequence[Part],
        matrix: ScaledMatrix,
        options: PrefixedOptions,
        smoother: Options,
        unconstrained: Operator | None,
    ) -> None:
        self._pc, self._options, self._smoother = pc, options, smoother
        self._unconstrained = unconstrained
        self._partners = {
            part: vector
            for vector in parts
            for part in parts
            if vector.is_vector and not part.is_vector and _constrains(matrix, part, vector)
        }
        self._parts = sorted(parts, key=lambda part: part in self._partners)
        self._indices = {part: part.index_set(len(matrix.scaling.free)) for part in self._parts}
        pc.setFieldSplitIS(*((str(parts.index(p)), each) for p, each in self._indices.items()))
        self._cycles: dict[Part, Multigrid] = {}

    def set_up(self, matrix: ScaledMatrix) -> None:
        """For the present values."""
        self._pc.setUp()
        for part, ksp in zip(self._parts, self._pc.getFieldSplitSubKSP(), strict=True):
            pc = ksp.getPC()
            if part in self._partners:
                pc.setType(PETSc.PC.Type.PYTHON)
                pc.setPythonContext(self._schur(matrix, part, pc.getOperators()[1]))
            elif not part.is_lagrange and part in self._partners.values():
                self._options.configure_within(ksp, _MASS)
            else:
                if part not in self._cycles:
                    self._cycles[part] = Multigrid(pc, part, matrix, self._options, self._smoother)
                self._cycles[part].set_up()

    def _schur(self, matrix: ScaledMatrix, part: Part, own: PETSc.Mat) -> "_SchurInverse":
        vector, mat = self._partners[part], matrix.approximation
        rows, columns = self._indices[part], self._indices[vector]
        divergence, gradient = (
            mat.createSubMatrix(rows, columns),
            mat.createSubMatrix(columns, rows),
        )
        diagonal = mat.getDiagonal().array_r[vector.dofs]

        def complement(inner: Array) -> PETSc.Mat:
            result = divergence.matMult(scaled_rows(gradient, -1 / inner))
            result.axpy(1.0, own, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            return result

        inverse, reaction = _SchurInverse(), diagonal
        if vector.is_lagrange:
            inverse.factors = 1 / complement(diagonal).getDiagonal().array_r
            shares = self._reaction(matrix, vector) / np.abs(diagonal)
            if not anywhere(vector.state.comm, (shares > _NEGLIGIBLE).any()):
                return inverse
            reaction = diagonal * np.maximum(shares, _NEGLIGIBLE)
        laplacian = complement(reaction)
        inverse.signs = np.sign(laplacian.getDiagonal().array_r)
        inverse.cycle = pc = PETSc.PC().create(mat.comm)
        pc.setOptionsPrefix(f"{self._options.prefix}schur_")
        pc.setOperators(scaled_rows(laplacian, inverse.signs))
        Multigrid(pc, part, matrix, self._options, CHEBYSHEV).set_up()
        return inverse

    def _reaction(self, matrix: ScaledMatrix, vector: Part) -> Array:
        """R as a diagonal, from the force that a uniform vector meets."""
        if self._unconstrained is None:
            return np.zeros(len(vector.dofs))
        uniform = np.zeros(len(matrix.scaling.free))
        uniform[vector.dofs] = 1.0
        forces = (matrix.row_factors * self._unconstrained(matrix.right * uniform))[vector.dofs]
        if (coarsening := to_vertices(vector)[0]) is None:
            return np.abs(forces)
        # Above degree one, the rows of a mass matrix may add up to nothing.
        everywhere = np.ones((len(coarsening.weights), vector.components), dtype=bool)
        hats = SparseMatrix(coarsening.interpolation(everywhere))
        sums = np.abs(hats.apply_transposed(forces))
        return hats.apply(sums / hats.apply_transposed(np.ones_like(forces)))


class _SchurInverse:
    """The context of a PETSc preconditioner: a diagonal, plus a cycle."""

    factors: Array | float = 0.0
    signs: Array
    cycle: PETSc.PC | None = None

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self.cycle is None:
            y.array_w[:] = self.factors * x.array_r
        else:
            self.cycle.apply(x, y)
            y.array_w[:] = self.signs * y.array_r + self.factors * x.array_r

    applyTranspose = apply


def _constrains(matrix: ScaledMatrix, part: Part, vector: Part) -> bool:
    """Whether the way through the vector adds much to the part's own diagonal."""
    mat, free, comm = SparseMatrix(matrix.approximation), matrix.scaling.free, part.state.comm
    diagonal = mat.diagonal()
    probe, response = np.zeros((2, len(free)))
    probe[part.dofs] = np.random.default_rng(comm.rank).choice([-1.0, 1.0], len(part.dofs))
    probe *= free
    response[vector.dofs] = ratio(mat.apply(probe), diagonal)[vector.dofs]
    return abs(dot(comm, probe, mat.apply(response))) > 0.05 * abs(dot(comm, probe**2, diagonal))
