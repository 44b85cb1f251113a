"""Constraints on functionals, as arrays of values and derivatives."""

from collections.abc import Sequence

import numpy as np

from fe_opt.assembly.scales import ratio
from fe_opt.functionals.functional import Constraint
from fe_opt.parallel import Array, total
from fe_opt.reduced.interface import ReducedProblem


class Constraints:
    """The functions cᵢ(q), which must be at most zero, or zero. Collective.

    Attributes:
        extents: The size of the terms of each at the iterate: its bound, its value, or how much
            of it is due to the controls.
        sizes: What a violation of each is measured against: its bound; or, if that is nearly
            zero, a hundredth of its extent.
    """

    def __init__(self, problem: ReducedProblem, given: Sequence[Constraint]) -> None:
        self._controls, self._comm = problem.controls, problem.comm
        self.problems = [problem.with_cost(each.function) for each in given]
        self.is_equality = np.array([each.is_equality for each in given], dtype=bool)
        self._bounds = np.array([each.size for each in given])
        self.extents = self.sizes = self._widest = self._bounds

    def __len__(self) -> int:
        return len(self.problems)

    def values(self) -> Array:
        """The values, at the present controls."""
        return np.array([each.value() for each in self.problems])

    def jacobian(self) -> Array:
        """The derivatives, as rows."""
        rows = [each.derivative() for each in self.problems]
        return np.reshape(rows, (len(self), self._controls.size))

    def measure(self) -> None:
        """Take `extents` and `sizes` at the present controls."""
        if len(self):
            terms, values = self.jacobian() * self._controls.read(), self.values()
            due, linear = total(self._comm, np.array([np.abs(terms), terms]).sum(axis=2))
            extents = np.max([self._bounds, np.abs(values), due], axis=0)
            self._widest = np.maximum(self._widest, extents)
            # All terms of q ≤ 0 vanish together, and then only earlier iterates tell what is small.
            is_homogeneous = np.abs(values - linear) <= 1e-6 * np.abs(values)
            self.extents = np.where(is_homogeneous | (extents == 0), self._widest, extents)
            self.sizes = np.maximum(self._bounds, self.extents / 100)

    def violations(self, values: Array) -> Array:
        """The values, but zero where an inequality holds."""
        return np.where(self.is_equality, values, np.maximum(values, 0.0))

    def infeasibility(self, values: Array) -> float:
        """The largest violation, relative to its size."""
        return float(ratio(np.abs(self.violations(values)), self.sizes).max(initial=0.0))

    def distance(self, values: Array) -> float:
        """As `infeasibility`, in units that do not shrink with the iterates, to tell progress."""
        return float(ratio(np.abs(self.violations(values)), self._widest).max(initial=0.0))

    def slackness(self, values: Array) -> Array:
        """By what share of its extent each inequality is slack."""
        return np.where(self.is_equality, 0.0, ratio(np.maximum(-values, 0.0), self.extents))

    def fit_multipliers(self, derivative: Array, jacobian: Array, slack: Array) -> Array:
        """The λ that minimises |derivative + λ·Jacobian|² + |λ slack|², with the signs allowed."""
        import scipy.optimize

        rows = np.vstack([jacobian, derivative])
        gram = total(self._comm, rows @ rows.T)
        matrix = gram[:-1, :-1] + np.diag(slack**2)
        scale = np.sqrt(np.diag(matrix))
        scale[scale == 0] = 1.0
        root = np.linalg.cholesky(matrix / np.outer(scale, scale) + 1e-14 * np.eye(len(self))).T
        right = np.linalg.solve(root.T, -gram[:-1, -1] / scale)
        size = np.linalg.norm(right) or 1.0
        bounds = (np.where(self.is_equality, -np.inf, 0.0), np.inf)
        return scipy.optimize.lsq_linear(root, right / size, bounds, "bvls").x * size / scale
