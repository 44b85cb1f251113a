"""Constraints on functionals, as arrays of values and derivatives."""

from collections.abc import Sequence

import numpy as np

from fe_opt.parallel import Array, total
from fe_opt.reduced.cost import as_cost
from fe_opt.reduced.functional import Constraint
from fe_opt.reduced.metric import Metric
from fe_opt.reduced.simulation import Simulation
from fe_opt.reduced.sweeps import Sweeps


class Limits:
    """The excesses cᵢ(q), which must be at most zero, or zero. Collective.

    Attributes:
        sizes: What a violation of each is measured against: its bound; or, if that is nearly
            zero, a hundredth of how much the functional is seen to vary.
    """

    def __init__(self, simulation: Simulation, metric: Metric, given: Sequence[Constraint]) -> None:
        self._simulation, self._metric = simulation, metric
        self.sweeps = [Sweeps(simulation, as_cost(simulation, each.excess)) for each in given]
        self.is_equality = np.array([each.is_equality for each in given], dtype=bool)
        self.sizes = np.array([each.size for each in given])

    def __len__(self) -> int:
        return len(self.sweeps)

    def excess(self) -> Array:
        """The values, at the present controls."""
        return np.array([each.value() for each in self.sweeps])

    def normals(self) -> Array:
        """The derivatives, as rows."""
        rows = [each.derivative() for each in self.sweeps]
        return np.reshape(rows, (len(self), self._simulation.controls.size))

    def widen_sizes(self) -> None:
        """Take the present controls into account in `sizes`."""
        if len(self):
            reach = self._metric.norm(self._simulation.controls.read())
            slopes = np.array([self._metric.dual_norm(normal) for normal in self.normals()])
            self.sizes = np.maximum(
                self.sizes, 0.01 * np.maximum(np.abs(self.excess()), slopes * reach)
            )

    def violations(self, excess: Array) -> Array:
        """The excess, but zero where an inequality holds."""
        return np.where(self.is_equality, excess, np.maximum(excess, 0.0))

    def infeasibility(self, excess: Array) -> float:
        """The largest violation, relative to its size."""
        relative = self.violations(excess) / np.where(self.sizes > 0, self.sizes, 1.0)
        return float(np.abs(relative).max(initial=0.0))

    def fit_multipliers(self, derivative: Array, normals: Array, slack: Array) -> Array:
        """The λ that minimises ‖derivative + λ·normals‖² + ‖λ slack‖², with the signs allowed."""
        import scipy.optimize

        rows = np.vstack([normals, derivative])
        gram = total(self._simulation.workspace.comm, (rows / self._metric.diagonal()) @ rows.T)
        matrix = gram[:-1, :-1] + np.diag(slack**2)
        scale = np.sqrt(np.diag(matrix))
        scale[scale == 0] = 1.0
        root = np.linalg.cholesky(matrix / np.outer(scale, scale) + 1e-14 * np.eye(len(self))).T
        right = np.linalg.solve(root.T, -gram[:-1, -1] / scale)
        size = np.linalg.norm(right) or 1.0
        bounds = (np.where(self.is_equality, -np.inf, 0.0), np.inf)
        return scipy.optimize.lsq_linear(root, right / size, bounds, "bvls").x * size / scale
