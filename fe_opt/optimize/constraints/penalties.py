"""The terms of an augmented Lagrangian, one for each constraint.

For a constraint c with multiplier λ and weight μ, the term is (m² − λ²) / 2μ. Here m = λ + μc for
an equality, and max(0, λ + μc) for an inequality; m is also the next multiplier.
"""

from typing import Protocol

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from fe_opt.assembly.variables import Variable, as_variable
from fe_opt.domain.entities import mesh_of
from fe_opt.files.archive import Rows
from fe_opt.functionals.functional import Constraint, Functional
from fe_opt.optimize.constraints.general import Constraints
from fe_opt.optimize.result import Multiplier
from fe_opt.parallel import Array
from fe_opt.reduced.interface import SymbolicProblem


class Penalty(Protocol):
    """One constraint's term. Every method is collective, and refers to the present controls."""

    term: Functional
    weight: Variable

    def rows(self) -> Rows:
        """The multipliers, for a checkpoint."""

    def restore(self, rows: Array) -> None:
        """Take on the values of `rows`."""

    def linearised(self) -> tuple[float, Array]:
        """The violation as one number, and a derivative that tells how it can be changed."""

    def multiplier_norm(self) -> float:
        """The size of the multiplier, in the units that go with `linearised`."""

    def infeasibility(self) -> float:
        """The violation, relative to the constraint's size."""

    def change(self) -> tuple[float, float]:
        """How much the next multiplier differs, over μ; and the constraint's size."""

    def update(self) -> None:
        """Take the next multiplier."""

    def multiplier(self) -> Multiplier:
        """The multiplier, for users."""


def penalty_term(value: Expr, multiplier: Expr, weight: Expr, is_equality: bool) -> Expr:
    """The term, as UFL."""
    # Written out, so that a large multiplier does not cancel the digits of a small value.
    active = (multiplier + weight / 2 * value) * value
    if is_equality:
        return active
    return ufl.conditional(multiplier + weight * value > 0, active, -(multiplier**2) / (2 * weight))


def new_constant(problem: SymbolicProblem, value: float) -> Variable:
    """A scalar Constant on the problem's mesh."""
    return as_variable(
        fem.Constant(mesh_of(problem.controls.variables[0].space.ufl_domain()), value)
    )


class FunctionalPenalty:
    """The term of a constraint on a functional."""

    def __init__(self, problem: SymbolicProblem, constraint: Constraint) -> None:
        self._cache = problem.cache
        self._constraint = Constraints(problem, [constraint])
        self._multiplier, self.weight = new_constant(problem, 0.0), new_constant(problem, 1.0)
        self.term = constraint.function.apply(
            lambda value: penalty_term(
                value, self._multiplier.terminal, self.weight.terminal, constraint.is_equality
            )
        )

    def linearised(self) -> tuple[float, Array]:
        constraint = self._constraint
        return constraint.violations(constraint.values())[0], constraint.jacobian()[0]

    def multiplier_norm(self) -> float:
        return abs(float(self._multiplier))

    def infeasibility(self) -> float:
        self._constraint.measure()
        return self._constraint.infeasibility(self._constraint.values())

    def change(self) -> tuple[float, float]:
        self._constraint.measure()
        return abs(self._value()), self._constraint.sizes[0]

    def update(self) -> None:
        old, weight, value = float(self._multiplier), float(self.weight), self._value()
        new = 0.0 if value == -old / weight else old + weight * value
        self._cache.set_constant(self._multiplier, new)

    def rows(self) -> Rows:
        return Rows(None, np.array([float(self._multiplier)]))

    def restore(self, rows: Array) -> None:
        self._cache.assign({self._multiplier: rows})

    def multiplier(self) -> float:
        return float(self._multiplier)

    def _value(self) -> float:
        """For an inequality, no less than takes the multiplier to zero."""
        value, least = self._constraint.values()[0], -float(self._multiplier) / float(self.weight)
        return value if self._constraint.is_equality[0] else max(value, least)
