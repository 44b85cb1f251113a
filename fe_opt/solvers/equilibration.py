"""The units of a matrix's equations and unknowns, as told by its entries.

Each row is divided by the sum of its magnitudes, and the columns of each field are scaled until
they sum to one on average. That is Sinkhorn's scaling, which is the same matrix whatever the units
were. Scaling by the largest entries is not: it accepts any viscosity that is small enough.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from fe_opt.assembly.scales import FieldPartition, ratio
from fe_opt.assembly.sparse import magnitudes_by_field
from fe_opt.parallel import Array, Flags, Indices, Operator, norm, total

# By how much the sum over all columns of a field may be off. A field that acts on another one,
# which does not act back, ends up with about this share in all of the other's rows together.
_IMBALANCE = 0.03
_MOST_STEPS = 100


class Equilibration:
    """Every method is collective. Sizes are arrays with one number for each field.

    Args:
        fields: The field of each row and column.
        magnitudes: For each field and owned row, the sum of |entries| in that field's columns.
        free: Other rows are those of the identity, and have no units to tell.

    Attributes:
        weights: Makes each row free of units; zero on those that are not free.
        rows: Their geometric mean in each field.
        columns: Units for the unknowns, in which they act about equally on the weighted rows.
    """

    def __init__(self, fields: FieldPartition, magnitudes: Array, free: Flags) -> None:
        self.fields, self.free, self._magnitudes = fields, free, magnitudes * free
        is_used = self._magnitudes.any(axis=0)
        self._counts = counts = fields.sums(is_used.astype(float))
        self._blocks = self._block_sums(self._magnitudes)
        self.columns = self._balanced_columns(counts)
        self.weights = ratio(is_used, self.terms(self.columns))
        logs = np.log(self.weights, out=np.zeros(len(free)), where=is_used)
        self.rows = np.exp(ratio(fields.sums(logs), counts))
        self._masses = counts[:, None]  # Each weighted row sums to one.
        if fields.count > 1:
            self._masses = self._block_sums(self._magnitudes * self.columns[:, None] * self.weights)

    @classmethod
    def of_matrix(cls, mat: PETSc.Mat, fields: FieldPartition, free: Flags) -> Equilibration:
        """From the stored entries."""
        return cls(fields, magnitudes_by_field(mat, fields), free)

    @classmethod
    def of_action(cls, apply: Operator, fields: FieldPartition, free: Flags) -> Equilibration:
        """Roughly, from products with random vectors."""
        probes = np.random.default_rng(fields.comm.rank).standard_normal((3, len(free)))
        sums = [
            sum(np.abs(apply(probe * (fields.numbers == number))) for probe in probes)
            for number in range(fields.count)
        ]
        return cls(fields, np.array(sums), free)

    @functools.cached_property
    def _forward(self) -> tuple[Array, Array]:
        return _influences(self._masses)

    @functools.cached_property
    def _backward(self) -> tuple[Array, Array]:
        return _influences(self._masses.T)

    def _block_sums(self, magnitudes: Array) -> Array:
        """By the fields of rows and of columns."""
        return np.array([self.fields.sums(each) for each in magnitudes]).T

    def _balanced_columns(self, counts: Array) -> Array:
        """Newton's method on the logarithms, from a start that already is free of units."""
        if self.fields.count == 1 or not np.isfinite(self._blocks).all():
            return np.ones(self.fields.count)
        logs = _fitted_logs(ratio(self._blocks, counts[:, None]))
        radius, step, slope = 2.0, np.zeros_like(logs), 0.0
        is_regular = np.array_equal(self._blocks.any(axis=0), counts > 0)
        for _ in range(_MOST_STEPS * is_regular):
            shares = self._magnitudes * np.exp(logs)[:, None]
            shares /= np.maximum(shares.sum(axis=0), np.finfo(float).tiny)
            products = total(self.fields.comm, np.einsum("fi,gi->fg", shares, shares))
            masses = products.sum(axis=1)
            excess = masses - counts
            if np.abs(excess).max() <= _IMBALANCE:
                break
            radius = radius / 2 if excess @ step > -slope / 2 else min(1.5 * radius, 8.0)
            hessian = np.diag(masses + (np.abs(excess) + 1e-3) / radius) - products
            step = -np.linalg.solve(hessian, excess)
            slope, logs = float(excess @ step), np.clip(logs + step, -200, 200)
        return np.exp(logs)

    def powers_of_two(self, is_symmetric: bool) -> tuple[Indices, Indices]:
        """The exponents by which to scale the rows and the columns of each field.

        Fields that are coupled symmetrically stay so, as CG and Cholesky need in a block too.
        """
        rows, columns = np.log2(self.rows), np.log2(self.columns)
        mean, skew = (rows + columns) / 2, (rows - columns) / 2 * (not is_symmetric)
        if self.fields.count > 1:
            blocks, is_near = self._blocks, np.abs(skew - skew[:, None]) <= 3
            is_mutual = (blocks > 0) & (np.abs(blocks - blocks.T) <= 1e-10 * blocks)
            skew = skew[_first_connected(is_mutual & is_near)]
            # Fields of like size, such as the components of a vector, must not be rounded apart.
            first = mean[_first_connected(blocks > 0)]
            mean = np.rint(first) + np.rint(mean - first)
        mean, skew = np.rint(mean), np.rint(skew)
        return (mean + skew).astype(int), (mean - skew).astype(int)

    def constants(self) -> list[Array]:
        """For each field, the array that is one on its free dofs."""
        return [1.0 * (self.free & (self.fields.numbers == n)) for n in range(self.fields.count)]

    def subsystems(self) -> tuple[Indices, Indices]:
        """For the rows and the columns of each field, a number shared by all that are coupled."""
        count = self.fields.count
        if count == 1:
            return np.array([0]), np.array([0 if self._blocks.item() > 0 else 1])
        links = np.zeros((2 * count, 2 * count), dtype=bool)
        links[:count, count:] = self._blocks > 0
        groups = _first_connected(links)
        return groups[:count], groups[count:]

    def reach(self, sizes: Array, transposed: bool = False) -> Array:
        """For each field, the size of the terms that determine it, in its own units.

        A field that is zero in the solution is known only to the round-off of this.
        """
        scaling = self.rows if transposed else self.columns
        for _ in range(self.fields.count - 1):
            terms, determines = self._backward if transposed else self._forward
            felt = _largest_product(determines, _largest_product(terms, sizes / scaling))
            sizes = np.maximum(sizes, felt * scaling)
        return sizes

    def scales(self, sizes: Array, transposed: bool = False) -> Array:
        """Sizes beside which to judge errors: a field's own, unless it is all but zero."""
        return np.maximum(sizes, 1e-3 * self.reach(sizes, transposed))

    def implied(self, residual: Array) -> Array:
        """The least sizes that the fields need to balance a residual, roughly."""
        loads = self.fields.largest(self.weights * residual)
        return _largest_product(self._forward[1], loads) * self.columns

    def terms(self, sizes: Array, transposed: bool = False) -> Array:
        """The size of the terms in each row, for fields of `sizes`; if transposed, their mean."""
        if transposed:
            means = ratio(sizes @ self._blocks, self._counts + (self._counts == 0))
            return self.fields.spread(means) * self.free
        if self.fields.count == 1:
            return sizes[0] * self._magnitudes[0]
        return np.einsum("g,gi->i", sizes, self._magnitudes)

    def backward_errors(self, residual: Array, sizes: Array, transposed: bool = False) -> Array:
        """Each entry of a residual, as a share of the terms in its row."""
        return ratio(np.abs(residual) * self.free, self.terms(sizes, transposed))

    def merit(self, sizes: Array) -> Callable[[Array], float]:
        """A norm of residuals, in which each equation counts beside its terms at `sizes`."""
        terms = _largest_product(self._forward[0], sizes / self.columns)
        weights = self.fields.spread(ratio(self.rows * (terms > 0), terms)) * self.free
        return lambda residual: norm(self.fields.comm, weights * residual)


def _influences(masses: Array) -> tuple[Array, Array]:
    """The share of each field in each equation, and of each equation in determining each field."""
    determines = ratio(masses, masses.sum(axis=0)).T
    # A field does not feel an equation in which it is mere data.
    determines *= determines >= 0.2 * determines.max(axis=1, keepdims=True)
    return ratio(masses, masses.sum(axis=1, keepdims=True)), determines


def _largest_product(matrix: Array, sizes: Array) -> Array:
    return (matrix * np.where(matrix > 0, sizes, 0.0)).max(axis=1)


def _fitted_logs(blocks: Array) -> Array:
    """The column scales that bring all blocks nearest to one, by least squares in logarithms."""
    # No choice of units explains a smaller block, and lifting it would overflow.
    pattern = blocks > 1e-150 * blocks.max()
    logs = np.log(blocks, out=np.zeros_like(blocks), where=pattern)
    weights = ratio(pattern, pattern.sum(axis=1, keepdims=True))
    normal = np.diag(pattern.sum(axis=0)) - pattern.T @ weights
    return np.linalg.lstsq(normal, weights.T @ logs.sum(axis=1) - logs.sum(axis=0), rcond=1e-10)[0]


def _first_connected(links: Flags) -> Indices:
    """For each node of a graph, the first of those that it is connected with."""
    connected = links | links.T | np.eye(len(links), dtype=bool)
    for _ in range(len(links).bit_length()):
        connected = connected @ connected
    return connected.argmax(axis=1)
