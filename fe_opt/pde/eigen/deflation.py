"""Solving with A − λM at an eigenvalue, beside its mode, by the factors of a shift next to it."""

import math

import numpy as np

from fe_opt.assembly.scales import ratio
from fe_opt.interrupts import check_signals
from fe_opt.parallel import Array, dot, largest
from fe_opt.pde.eigen.pencil import Pencil


class Deflation:
    """For the mode `x` of a pencil. Every method is collective.

    Attributes:
        gap: About the distance to the nearest other eigenvalue.
        resolution: The gap up to which the two count as one multiple eigenvalue.
    """

    def __init__(self, pencil: Pencil, x: Array) -> None:
        self._pencil, self._comm, self.mode = pencil, pencil.comm, x
        self._value, self._margin = pencil.rayleigh(x)
        weights = pencil.mass.apply(x)
        self._dual = weights / dot(self._comm, weights, x)
        other = pencil.noise()
        for _ in range(3):
            other = self._step(pencil.mass.apply(other / (largest(self._comm, other) or 1.0)))
        self.gap = float(ratio(1.0, largest(self._comm, other)))
        self.resolution = max(1e-6 * abs(self._value), 20 * self._margin)

    def solve(self, b: Array) -> Array:
        """A solution, for a b that is orthogonal to the mode."""
        pencil, x, size = self._pencil, np.zeros_like(b), math.inf
        if not largest(self._comm, b):
            return x
        # Each step leaves a share margin/gap of the error.
        for count in range(14):
            check_signals(self._comm)
            step = self._step(b - pencil.stiffness.apply(x) + pencil.mass.apply(x, self._value))
            before, size, x = size, largest(self._comm, step), x + step
            is_exact = size * self._margin <= 1e-15 * self.gap * largest(self._comm, x)
            if count and (is_exact or not size < before / 2):
                break
        return x

    def _step(self, b: Array) -> Array:
        if not self._margin / 2 <= abs(self._pencil.shift - self._value) <= 2 * self._margin:
            self._pencil.factorise(self._value + self._margin)
        x = self._pencil.solve(b - dot(self._comm, self.mode, b) * self._dual)
        return x - dot(self._comm, self._dual, x) * self.mode
