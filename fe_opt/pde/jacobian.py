"""Solving with K = ∂R/∂u and with its transpose, factorising only when K has changed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from fe_opt import shortcuts
from fe_opt.assembly.tracking import Versions, merged, versions
from fe_opt.parallel import Array, anywhere, rowwise
from fe_opt.pde.condensed.condensation import CondensedSolver
from fe_opt.pde.condensed.internal_variables import InternalVariables, subsets
from fe_opt.pde.nullspace import Border, BorderedSolver, NullSpace
from fe_opt.pde.residual import Residual
from fe_opt.pde.state_operator import AssembledOperator, StateOperator
from fe_opt.solvers.config import SolverConfig
from fe_opt.solvers.equilibration import Equilibration
from fe_opt.solvers.linear_solver import LinearSolver
from fe_opt.solvers.structured.parts import Part

_SOLVES_TO_OPTIMISE = 100


@dataclass
class Factorisation:
    """The solvers' scaled matrix for one set of inputs, and a solver for the free dofs."""

    versions: Versions
    mat: PETSc.Mat
    plain: LinearSolver | CondensedSolver
    solver: LinearSolver | CondensedSolver | BorderedSolver
    springs: Array | float

    def apply(self, x: Array) -> Array:
        """The unscaled matrix, without the springs of a null space, times x."""
        return self.plain.matrix.apply(x) - self.springs * x


class Jacobian:
    """K has the rows of A on free dofs, and those of the identity on Dirichlet dofs.

    Up to `kept` factorisations are held, for time schemes that alternate between operators.
    Of the parts that `may_be_internal`, as many are eliminated as the first matrix allows.
    Every method is collective.
    """

    def __init__(
        self,
        residual: Residual,
        operator: StateOperator,
        nullspace: NullSpace | None,
        config: SolverConfig,
        kept: int = 1,
        approximation: AssembledOperator | None = None,
        may_be_internal: Sequence[Part] = (),
    ) -> None:
        self._residual, self._undecided = residual, [*may_be_internal]
        self._internal: InternalVariables | None = None
        self._free, self._comm = residual.free, residual.layout.comm
        self._operator, self._nullspace = operator, nullspace
        self._config, self._kept, self._approximation = config, kept, approximation
        self._dependencies = merged(
            *(each.dependencies for each in (operator, nullspace, approximation) if each)
        )
        states = [*map(residual.cache.track, residual.layout.variables)]
        self._loads = [tracked for tracked in residual.dependencies if tracked not in states]
        self._factorised: list[Factorisation] = []
        self._scaling: Equilibration | None = None
        self._fixed = residual.fixed

    @property
    def latest(self) -> Factorisation | None:
        """The last one made, whatever has changed since."""
        return self._factorised[-1] if self._factorised else None

    def condensed(self, place: Callable[[], None]) -> CondensedSolver | None:
        """The latest solver, if internal variables are eliminated.

        If no matrix has told yet, one is made for the state that `place` writes.
        """
        if self._undecided or (self._internal and not self.latest):
            place()
            self.factorised()
        latest = self.latest
        return latest.plain if latest and isinstance(latest.plain, CondensedSolver) else None

    def factorised(self) -> Factorisation:
        """The solver for the present values."""
        now = versions(self._dependencies)
        for entry in self._factorised:
            if entry.versions == now and shortcuts.allowed():
                return entry
        old = self._factorised.pop(0) if len(self._factorised) == self._kept else None
        border = self._nullspace.border() if self._nullspace else None
        springs: Array | float = 0.0
        if border:
            springs = border.springs(self.apply_free, self.probed_scaling(afresh=True))
        diagonal, other = (~self._free).astype(float) + springs, None
        mat = self._operator.constrained(diagonal, old and old.mat)
        if self._approximation:
            other = self._approximation.constrained(diagonal, old and old.plain.approximation)
        if old and old.mat is mat and old.plain.approximation is other:
            plain = old.plain
            plain.update()
        else:
            plain = self._condensing(mat, border) or LinearSolver(mat, self._config_now(), other)
        solver = BorderedSolver(plain, border) if border else plain
        self._factorised.append(Factorisation(now, mat, plain, solver, springs))
        return self._factorised[-1]

    def _condensing(self, mat: PETSc.Mat, border: Border | None) -> CondensedSolver | None:
        if self._internal:
            return CondensedSolver(mat, self._config_now(), self._internal)
        # The springs and forces of a null space have to act on unknowns that are kept.
        parts = [
            part
            for part in self._undecided
            if not (border and anywhere(self._comm, border.modes[:, part.dofs].any()))
        ]
        for chosen in subsets(parts, self._free * mat.getDiagonal().array_r) if parts else ():
            if len(chosen) < len(self._config.parts):
                internal = InternalVariables(self._residual, chosen)
                solver = CondensedSolver(mat, self._config_now(), internal)
                if solver.schur:
                    self._internal, self._undecided = internal, []
                    return solver
        if self._undecided and np.isfinite(mat.norm(PETSc.NormType.INFINITY)):
            self._undecided = []
        return None

    def _config_now(self) -> SolverConfig:
        """Controls that enter the load alone let one factorisation serve a whole optimisation."""
        if any(w.varies for w in self._dependencies) or not any(w.varies for w in self._loads):
            return self._config
        return replace(self._config, solves=max(self._config.solves, _SOLVES_TO_OPTIMISE))

    def probed_scaling(self, afresh: bool = False) -> Equilibration:
        """The units of A, without assembling the solvers' matrix; or as they last were."""
        if afresh or self._scaling is None:
            assert self._config.fields is not None
            self._scaling = Equilibration.of_action(
                self.apply_free, self._config.fields, self._free
            )
        return self._scaling

    def apply_free(self, x: Array) -> Array:
        """A·x, between the free dofs."""
        return self._free * self._operator.apply(self._free * x)

    def solve(self, b: Array) -> Array:
        """K⁻¹·b. Without a null space, b may be a block of rows."""
        given = b[..., self._fixed]
        if anywhere(self._comm, given.any()):
            b = b - rowwise(self._operator.apply, np.where(self._free, 0.0, b))
        x = self.factorised().solver.solve(self._on_free_dofs(b))
        x[..., self._fixed] = given
        return x

    def solve_transposed(self, b: Array, *, free_only: bool) -> Array:
        """K⁻ᵀ·b, likewise. Its Dirichlet entries cost a product, and are zero with `free_only`."""
        z = self.factorised().solver.solve_transposed(self._on_free_dofs(b))
        z[..., self._fixed] = 0.0
        if free_only:
            return z
        return np.where(self._free, z, b - rowwise(self._operator.apply_transposed, z))

    def _on_free_dofs(self, b: Array) -> Array:
        """With zeros on the others. A mask would take four times as long."""
        if len(self._fixed):
            b = b.copy()
            b[..., self._fixed] = 0.0
        return b
