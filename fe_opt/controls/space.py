"""The controls as optimisers see them: one flat, distributed array with an inner product."""

from abc import ABC, abstractmethod

import numpy as np

from fe_opt.assembly.scales import FieldPartition, ratio
from fe_opt.parallel import Array, Flags, Operator, dot


class Metric:
    """The matrix M of an inner product; here the identity. Every method is collective."""

    def __init__(self, fields: FieldPartition) -> None:
        self._fields = fields

    def apply(self, x: Array) -> Array:
        """M·x."""
        return x

    def riesz(self, dual: Array, tolerance: float = 1e-14) -> Array:
        """M⁻¹·dual: the Riesz map, from a derivative to its gradient."""
        return dual

    def diagonal(self) -> Array:
        """The diagonal of M. Unlike row sums, it is positive for every element."""
        return np.ones(len(self._fields.numbers))

    def preconditioner(self, free: Flags) -> Operator:
        """Nearly the inverse of M between the `free` entries, and zero on the others."""
        return lambda dual: free * dual

    def norm(self, x: Array) -> float:
        """The norm of a control."""
        return max(dot(self._fields.comm, x, self.apply(x)), 0.0) ** 0.5

    def dual_norms(self, dual: Array) -> Array:
        """For each field, the norm of the gradient that belongs to a derivative."""
        fields = self._fields
        sizes = fields.largest(dual)
        unit = ratio(dual, fields.spread(sizes))
        # CG gets this number right to the square of its tolerance.
        return sizes * np.abs(fields.sums(unit * self.riesz(unit, 1e-4))) ** 0.5


class ControlSpace(ABC):
    """Arrays hold the entries that this rank owns. Every method is collective.

    Attributes:
        fields: Which entries are of one kind, and so have the same unit.
        metric: The inner product.
        has_mass_metric: Whether that is L² or Euclidean throughout.
        has_given_metric: Whether any of it is a form of the user's.
    """

    has_mass_metric, has_given_metric = True, False

    def __init__(self, fields: FieldPartition) -> None:
        self.fields, self.comm, self.size = fields, fields.comm, len(fields.numbers)
        self.metric = Metric(fields)

    @abstractmethod
    def read(self) -> Array:
        """A copy of the present values."""

    @abstractmethod
    def write(self, array: Array) -> None:
        """Give the controls new values."""

    def bounds(self) -> tuple[Array, Array]:
        """The present lower and upper bounds, infinite where there are none."""
        return np.full(self.size, -np.inf), np.full(self.size, np.inf)

    def scales(self) -> Array:
        """The user's typical size of each field, or zero."""
        return np.zeros(self.fields.count)

    def groups(self, *sizes: Array) -> FieldPartition:
        """The fields, merged where they can share a scale, judged by `sizes` for each field."""
        return self.fields
