"""The conditions of a variational inequality: each dof is free of force, or pressed on a bound.

All arrays are in the untied variables. Sides are `LOWER`, `UPPER`, or zero for a dof left free.
"""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from fe_opt.assembly.dependency_cache import name_nonfinite
from fe_opt.assembly.sparse import entries_of
from fe_opt.assembly.tracking import Versions, versions
from fe_opt.errors import ConvergenceError, ProblemError
from fe_opt.parallel import Array, Flags, Indices, anywhere, largest
from fe_opt.pde.inequality.bounds import LOWER, UPPER, DofBounds
from fe_opt.pde.residual import Residual
from fe_opt.pde.state_operator import AssembledOperator
from fe_opt.solvers.equilibration import Equilibration

# Round-off: of a gap, beside the size of its field; and of a force, beside the terms in its row.
_GAP, _FORCE = 1e-12, 1e-14
# By which a solution may miss a bound on a dof that is prescribed or tied, likewise.
_MISS = 1e-8
_CROSSED = "The bounds of {} cross: the lower is above the upper on {} dofs."


class UnsolvableError(ProblemError, ConvergenceError):
    """The data make no inequality that has a solution. An optimiser steps back from them."""


@dataclass(frozen=True)
class _Stiffness:
    versions: Versions
    mat: PETSc.Mat
    scaling: Equilibration
    diagonal: Array


class Complementarity:
    """Every method is collective, and speaks of the present values of the states and data."""

    def __init__(self, residual: Residual, bounds: DofBounds) -> None:
        self.residual, self._bounds, self._layout = residual, bounds, residual.layout
        self._operator, self._fields = AssembledOperator(residual), residual.layout.fields
        self.operator_dependencies = self._operator.dependencies
        self._known: _Stiffness | None = None

    def read(self) -> Array:
        """The states."""
        return self.residual.ties.untie(self._layout.read())

    def place(self, x: Array) -> None:
        """Write the states."""
        self.residual.cache.assign(self._layout.split(self.residual.ties.prolong(x)))

    def box(self) -> tuple[Array, Array]:
        """The bounds of the dofs that have no other condition. They never cross."""
        lower, upper = np.where(self.residual.free, self._bounds.values(), [[-np.inf], [np.inf]])
        return lower, np.maximum(lower, upper)

    def signs(self) -> Array:
        """For each dof, ±1 as the Jacobian's diagonal is in its field; zero if that is unclear.

        F times this grows with the dof, as the derivative of an energy does.
        """
        diagonal = np.where(self._is_bounded(), self._stiffness().diagonal, 0.0)
        net, gross = self._fields.sums(diagonal), self._fields.sums(np.abs(diagonal))
        return self._fields.spread(np.sign(net) * (2 * np.abs(net) > gross))

    def noise(self) -> tuple[Array, Array]:
        """For each dof, the gap and the force that may be round-off."""
        scaling, sizes = self._stiffness().scaling, self._fields.largest(self._layout.read())
        gaps = self._fields.spread(_GAP * scaling.scales(sizes))
        return gaps, _FORCE * scaling.terms(scaling.reach(sizes))

    def reached(self) -> Indices:
        """The sides that a first guess touches or has passed."""
        x, (lower, upper) = self.read(), self.box()
        gap = self._fields.spread(_GAP * self._fields.largest(x))
        return np.where(x <= lower + gap, LOWER, UPPER * (x >= upper - gap))

    def active(self) -> Indices:
        """The sides on which a solution presses. A dof that merely touches its bound is free."""
        x, (lower, upper), (gap, noise) = self.read(), self.box(), self.noise()
        force = self.signs() * self.residual.interior()
        at_lower, at_upper = x <= lower + gap, x >= upper - gap
        is_clamped = at_lower & at_upper
        on_lower = at_lower & (force > noise) | is_clamped & (force >= -noise)
        return np.where(on_lower, LOWER, UPPER * (at_upper & (force < -noise)))

    def corrected(self, sides: Indices, signs: Array, slack: float) -> Indices:
        """After a solve on `sides`: hold what has passed a bound, and release what is pulled."""
        x, (lower, upper), (gap, noise) = self.read(), self.box(), self.noise()
        is_pulled = sides * signs * self.residual.interior() > slack * noise
        passed = LOWER * (x < lower - slack * gap) + UPPER * (x > upper + slack * gap)
        return np.where(is_pulled, -sides * (lower == upper), np.where(sides == 0, passed, sides))

    def clear_signs(self) -> Array:
        """`signs`, or an error."""
        if not np.isfinite(largest(self._layout.comm, self._stiffness().diagonal)):
            raise ConvergenceError("The Jacobian holds NaN or infinite entries at the first guess")
        signs = self.signs()
        self._refuse(
            self._is_bounded() & (signs == 0),
            "It is unclear which way the bounds of {} push, on {} dofs: the diagonal of the "
            "Jacobian is zero there, or has both signs. A bounded field needs a stiffness of its "
            "own, which a multiplier lacks; if F is nonlinear, start from a guess that has one.",
        )
        return signs

    def check_data(self) -> None:
        """Refuse bounds that nothing can meet, as far as that shows before a solve."""
        lower, upper = values = self._bounds.values()
        comm = self._layout.comm
        if anywhere(comm, np.isnan(values).any()):
            self._refuse(
                np.isnan(values).any(axis=0),
                "A bound of {} is NaN on {} dofs. A Function may hold infinity only if it is the "
                "whole bound and has the state's element; for a bound on a part of the boundary, "
                "give a Dirichlet.",
                name_nonfinite(comm, self._bounds.dependencies),
            )
        x = self.residual.prescribed()
        finite = np.where(np.isfinite(values), np.abs(values), 0.0).max(axis=0)
        room = self._fields.spread(_GAP * self._fields.largest(np.maximum(finite, np.abs(x))))
        self._refuse((lower > upper + room) | (lower == np.inf) | (upper == -np.inf), _CROSSED)
        self._check_within(x, room, ~self.residual.free & ~self._is_tied())

    def check_solution(self) -> None:
        """Refuse one that misses a bound. Huge numbers for "none" hide that from `check_data`."""
        room = _MISS / _GAP * self.noise()[0]
        self._check_within(self._layout.read(), room, room > 0)

    def _check_within(self, u: Array, room: Array, chosen: Flags) -> None:
        lower, upper = self._bounds.values()
        is_outside = chosen & ((u < lower - room) | (u > upper + room))
        if not anywhere(self._layout.comm, is_outside.any()):
            return
        self._refuse(is_outside & (lower > upper), _CROSSED)
        self._refuse(
            is_outside & ~self._is_tied(),
            "A Dirichlet value of {} is outside its bounds, on {} dofs.",
        )
        self._refuse(
            is_outside,
            "A bound of {} is missed on {} dofs that are tied to others, by Periodic, a Tie or a "
            "slanted Slip. Only untied dofs can be held, so give those bounds that imply it: on a "
            "wall, bound the other components too.",
        )

    def _refuse(self, faulty: Flags, message: str, more: str = "") -> None:
        for state, rows in zip(self._layout.variables, self._layout.slices, strict=True):
            if count := self._layout.comm.allreduce(int(faulty[rows].sum())):
                raise UnsolvableError(message.format(state.label, count) + more)

    def _is_bounded(self) -> Flags:
        return np.isfinite(self.box()).any(axis=0)

    def _is_tied(self) -> Flags:
        pairs = zip(self._layout.variables, self.residual.ties.blocks, strict=True)
        rows = [(entries_of(t.sources.mat)[0] if t else np.zeros(0, int), v.size) for v, t in pairs]
        return np.concatenate([np.bincount(each, minlength=size) > 0 for each, size in rows])

    def _stiffness(self) -> _Stiffness:
        now, known, free = versions(self.operator_dependencies), self._known, self.residual.free
        if known is None or known.versions != now:
            mat = self._operator.constrained(np.zeros(len(free)), known and known.mat)
            scaling = Equilibration.of_matrix(mat, self._fields, free)
            self._known = known = _Stiffness(now, mat, scaling, mat.getDiagonal().array.copy())
        return known
