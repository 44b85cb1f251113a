"""A − λM as symmetric matrices that are free of units, factorised at one shift at a time."""

from collections import Counter

import numpy as np
from petsc4py import PETSc

from fe_opt.assembly.garbage import empty_queue
from fe_opt.assembly.scales import FieldPartition, ratio
from fe_opt.assembly.sparse import SparseMatrix, apply_to_array, magnitudes_by_field
from fe_opt.errors import ConvergenceError, ProblemError
from fe_opt.interrupts import check_signals
from fe_opt.parallel import Array, Flags, anywhere, dot, largest, total
from fe_opt.pde.eigen.symmetry import symmetrising_weights
from fe_opt.solvers import memory
from fe_opt.solvers.equilibration import Equilibration
from fe_opt.solvers.options import PrefixedOptions

UNDETERMINED = (
    "Part of the mode is determined for no eigenvalue, as it has neither stiffness nor mass. "
    "Usually that is a constant pressure: pin it at a point with a Dirichlet condition."
)
_EPSILON = float(np.finfo(float).eps)
_SINGULAR = (-6, -10)  # Values of MUMPS's INFOG(1).


class Pencil:
    """Every method is collective, and speaks of the scaled matrices.

    Args:
        stiffness: A, with zeros in the rows and columns that are not `free`. It is scaled in place.
        slope: −M, likewise.

    Attributes:
        left: The factors of the rows; `right`, of the columns.
        unit: That of eigenvalues. It is about the ratio of A to M in a typical row.
        masses: The sum of the magnitudes in each row of M; `stiffnesses`, of A.
        shift: The σ for which A − σM is factorised; NaN if there is none.
    """

    def __init__(
        self,
        stiffness: PETSc.Mat,
        slope: PETSc.Mat,
        fields: FieldPartition,
        free: Flags,
        counts: Counter[str],
    ) -> None:
        self.comm, self.free, self._fields, self._counts = fields.comm, free, fields, counts
        self.stiffness, self.mass = SparseMatrix(stiffness), SparseMatrix(slope)
        self.size = self.count(free)
        self.shift = np.nan
        self._ksp: PETSc.KSP | None = None
        self._vectors = stiffness.createVecs()
        if largest(self.comm, self._sums(self.stiffness) + self._sums(self.mass)) == np.inf:
            raise ConvergenceError("The matrices of the eigenproblem hold NaN or infinity")
        if not self.count(has_mass := self._sums(self.mass) > 0):
            raise ProblemError(
                "There is no eigenvalue: the terms that hold it are zero on all free dofs. If they "
                "hold the state of another stage, solve that first."
            )
        self.weights = symmetrising_weights([self.mass, self.stiffness], fields)
        self._equilibrate(rows := fields.spread(self.weights))
        has_both_signs = self.count(has_mass & (rows > 0)) and self.count(has_mass & (rows < 0))
        if has_both_signs or not self._is_symmetric():
            raise ProblemError(
                "The eigenproblem is not symmetric in its state and test function, so its "
                "eigenvalues may be complex, and cannot be counted. Convection, a follower load or "
                "one-sided Nitsche terms do that; so do equations whose masses differ in sign."
            )

    def count(self, flags: Flags) -> int:
        """How many are set, on all ranks."""
        return self.comm.allreduce(int(np.count_nonzero(flags)))

    def noise(self) -> Array:
        """A random vector on the free dofs, the same each time."""
        return self.free * np.random.default_rng(self.comm.rank).uniform(-1, 1, len(self.free))

    def rayleigh(self, x: Array) -> tuple[float, float]:
        """The eigenvalue of a mode, and a distance from it at which inertia can be trusted."""
        mass = dot(self.comm, x, self.mass.apply(x))
        value = float(ratio(dot(self.comm, x, self.stiffness.apply(x)), mass))
        sizes = np.where(self.stiffnesses > 0, self.stiffnesses, self.masses)
        terms = float(ratio(dot(self.comm, x, sizes * x), abs(mass)))
        return value, max(1e-8 * abs(value), 4 * _EPSILON * terms)

    def mass_sign(self) -> int:
        """1 or −1 if M is semidefinite, and otherwise 0."""
        diagonal = self.mass.diagonal()
        signs = [sign for sign in (1, -1) if self.count(sign * diagonal > 0)]
        if len(signs) != 1:
            return 0
        mat = self.mass.mat.copy()
        mat.scale(signs[0])
        return signs[0] * (self._factorise(mat, 1e-10 * self.masses + (self.masses == 0)) == 0)

    def factorise(self, shift: float) -> int:
        """The number of negative pivots at a shift, which is raised a little if one is zero."""
        for nudge in (0, 4, 400):
            moved = shift + nudge * _EPSILON * max(abs(shift), 1.0)
            mat = self.stiffness.mat.copy()
            mat.axpy(-moved, self.mass.mat, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
            if (negative := self._factorise(mat, (~self.free).astype(float))) is not None:
                self.shift = moved
                return negative
        raise ProblemError(UNDETERMINED)

    def solve(self, b: Array) -> Array:
        """(A − σM)⁻¹·b."""
        assert self._ksp is not None
        self._counts["linear_solves"] += 1
        return apply_to_array(self._ksp.solve, b, *self._vectors).copy()

    def inverse(self, x: Array) -> Array:
        """(A − σM)⁻¹·M·x, whose eigenvalues are 1/(λ − σ)."""
        return self.solve(self.mass.apply(x))

    def _sums(self, matrix: SparseMatrix) -> Array:
        return magnitudes_by_field(matrix.mat, FieldPartition.single(self.comm, len(self.free)))[0]

    def _equilibrate(self, weights: Array) -> None:
        self.stiffness.scale(weights, 1.0)
        scaling = Equilibration.of_matrix(self.stiffness.mat, self._fields, self.free)
        self.right = self._fields.spread(np.ldexp(1.0, scaling.powers_of_two(True)[1]))
        self.left = weights * self.right
        self.stiffness.scale(self.right, self.right)
        self.mass.scale(self.left, self.right)
        self.stiffnesses, masses = self._sums(self.stiffness), self._sums(self.mass)
        has_both = (masses > 0) & (self.stiffnesses > 0)
        logs = np.log2(self.stiffnesses[has_both]) - np.log2(masses[has_both])
        mean = total(self.comm, np.array([logs.sum()]))[0] / max(self.count(has_both), 1)
        self.unit = 2.0 ** round(mean)
        self.mass.scale(-self.unit, 1.0)
        self.masses = self.unit * masses

    def _is_symmetric(self) -> bool:
        # Where a body is not under stress, its geometric stiffness is all round-off.
        masses = self._fields.spread(self._fields.largest(self.masses))
        probe = self.noise()
        return not any(
            anywhere(self.comm, (np.abs(m.apply(probe) - m.apply_transposed(probe)) > most).any())
            for m, most in ((self.stiffness, 1e-10 * self.stiffnesses), (self.mass, 1e-10 * masses))
        )

    def _factorise(self, mat: PETSc.Mat, diagonal: Array) -> int | None:
        """LDLᵀ of mat plus a diagonal, in place of the last. None if that is singular."""
        self.shift, self._ksp = np.nan, None
        empty_queue(self.comm)
        check_signals(self.comm)
        self._vectors[0].array_w[:] = diagonal
        mat.setDiagonal(self._vectors[0], PETSc.InsertMode.ADD_VALUES)
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        # Pivoting can need far more memory than the analysis predicts.
        for margin in (50, 500, 5000):
            options = {
                "ksp_type": "preonly",
                "pc_type": "cholesky",
                "pc_factor_mat_solver_type": "mumps",
                "mat_mumps_icntl_13": 1,  # ScaLAPACK would not count its pivots.
                "mat_mumps_icntl_14": margin,
            }
            prefixed, ksp = PrefixedOptions(options), PETSc.KSP().create(mat.comm)
            ksp.setOperators(mat)
            prefixed.configure(ksp)
            self._counts["factorizations"] += 1
            with memory.named():
                ksp.setUp()
            factors = ksp.getPC().getFactorMatrix()
            if (code := factors.getMumpsInfog(1)) in _SINGULAR:
                return None
            if code >= 0:
                self._ksp = ksp
                return factors.getMumpsInfog(12)
        memory.check_factors(ksp)
        raise ConvergenceError(f"A factorisation failed: MUMPS's INFOG(1) is {code}")
