"""The state solve as the fixed-point iteration y ← G(y, q) = y − P·R(y, q), and G's derivatives.

P is the inverse Jacobian at y; or, if frozen, that of the free dofs at the starting guess.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fe_opt.assembly.differentiable import BlockVector, accumulate
from fe_opt.assembly.variables import Variable
from fe_opt.errors import ConvergenceError
from fe_opt.parallel import Array, norm
from fe_opt.pde.monolithic import MonolithicSolver


@dataclass(frozen=True)
class Pullback:
    """G_yᵀλ and G_qᵀλ, with the μ = Pᵀλ that they were made from."""

    state: Array
    controls: BlockVector
    multiplier: Array


class FixedPointMap:
    """G, for the present controls once `begin` has been called. Every method is collective."""

    def __init__(self, equation: MonolithicSolver, start: Array, is_frozen: bool) -> None:
        self._equation, self._residual = equation, equation.residual
        self._ties = equation.residual.ties
        self._layout, self._free = equation.residual.layout, equation.residual.free
        self.start, self._is_frozen = start, is_frozen

    def begin(self) -> None:
        """Freeze P, if it is to be."""
        if self._is_frozen:
            self._equation.assign(self.start)
            self._frozen = self._equation.free_solver()

    def residual(self, y: Array) -> Array:
        """R(y), with the states left at y."""
        self._equation.assign(y)
        with np.errstate(all="ignore"):
            result = self._residual.value()
        if not np.isfinite(norm(self._layout.comm, result)):
            raise ConvergenceError(
                "The fixed-point iteration diverged: its residual is not finite."
            )
        return result

    def correction(self, y: Array) -> Array:
        """P·R(y), which is y − G(y)."""
        residual = self.residual(y)
        if not self._is_frozen:
            return self._equation.solve_tangent(residual)
        untied = np.where(self._free, self._frozen.solve(self._free * residual), residual)
        return self._ties.prolong(untied)

    def precondition_transposed(self, y: Array, dual: Array) -> Array:
        """Pᵀ·dual."""
        self._equation.assign(y)
        if not self._is_frozen:
            return self._equation.solve_adjoint(dual)
        dual = self._ties.restrict(dual)
        return np.where(self._free, self._frozen.solve_transposed(self._free * dual), dual)

    def residual_transposed(
        self, y: Array, dual: Array, controls: Sequence[Variable]
    ) -> tuple[Array, BlockVector]:
        """R_yᵀ·dual and R_qᵀ·dual."""
        self._equation.assign(y)
        variables = [*self._layout.variables, *controls]
        parts = self._residual.jacobian_transposed_action(dual, variables)
        return self._layout.join(parts) + self._residual.conditions_transposed(dual), parts

    def pull_back(
        self, y: Array, correction: Array, dual: Array, controls: Sequence[Variable]
    ) -> Pullback:
        """G′(y)ᵀ·λ. Since P′ = −P·K′·P, it holds the second derivatives of μ·R along P·R."""
        multiplier = self.precondition_transposed(y, dual)
        through_state, parts = self.residual_transposed(y, multiplier, controls)
        if self._is_frozen:
            self._equation.assign(self.start)
            along = self._ties.prolong(self._free * correction)
            weights, variables = self._free * multiplier, controls
        else:
            weights, along, variables = multiplier, correction, [*self._layout.variables, *controls]
        curvature = self._residual.hessian_action(weights, variables, self._layout.split(along))
        state = dual - through_state + self._layout.join(curvature)
        return Pullback(state, accumulate(curvature, parts, -1.0), multiplier)
