"""Finding the eigenvalue with a given index.

A Krylov method proposes, and Sylvester's law of inertia decides: the negative pivots of A − σM tell
how many eigenvalues lie below σ. Each count also narrows a bracket, which is bisected as long as
there is no good proposal.
"""

import math

import numpy as np

from fe_opt.assembly.scales import ratio
from fe_opt.errors import ConvergenceError, ProblemError
from fe_opt.parallel import Array, dot, largest
from fe_opt.pde.eigen.krylov import modes_beside
from fe_opt.pde.eigen.pencil import UNDETERMINED, Pencil

# In the pencil's unit: far above the round-off of a zero eigenvalue, and below most others.
_CLEAR = 1e-9
_MOST_MODES, _MOST_SHIFTS = 30, 80


class Search:
    """For one pencil, whose `mass_sign` is given. Every method is collective."""

    def __init__(self, pencil: Pencil, mass_sign: int, index: int, near: float | None) -> None:
        self._pencil, self._comm, self._sign = pencil, pencil.comm, mass_sign
        self._index, self._near = index, near
        has_mass = pencil.masses > 0
        # A singular mass has infinite eigenvalues. Those beyond this count among them.
        self._limit = 1e6 * max(
            largest(self._comm, pencil.stiffnesses[has_mass] / pencil.masses[has_mass]), 1.0
        )
        self._lower, self._upper = -self._limit, math.inf
        self._at_zero = self._skipped = 0

    def mode(self) -> Array:
        """Its eigenvector, of any size and sign."""
        below = self._start()
        for _ in range(_MOST_SHIFTS):
            if (x := self._proposal(below)) is not None and (x := self._confirmed(x)) is not None:
                return x
            if self._upper == math.inf and (count := self._below(self._limit)) <= self._index:
                where = "" if self._near is None else f" above near={self._near:g}"
                raise ProblemError(
                    f"There is no eigenvalue with index={self._index}: the discrete problem has "
                    f"{count} finite ones{where}, and the first has index=0."
                )
            # Like a geometric mean, since even the order of magnitude is unknown.
            ends = np.arcsinh(np.array([self._lower, self._upper]) / _CLEAR**2)
            below = self._below(_CLEAR**2 * math.sinh(ends.mean()))
        raise ConvergenceError(
            f"The eigenvalue with index={self._index} is hidden by round-off: the matrices are too "
            "ill-conditioned, as they are if masses or stiffnesses lie some 16 decades apart"
        )

    def _start(self) -> int:
        """Settle from where to count, and return the count at a first shift."""
        pencil = self._pencil
        if not self._sign:
            self._require_stable()
        if self._near is None:
            negative = pencil.factorise(-_CLEAR)
            self._nearest_mode()
            if self._is_definite(negative, self._sign):
                return self._count_from(negative)
            self._count_from(pencil.factorise(-self._limit))
            return self._below(-_CLEAR)
        near = float(np.clip(self._near / pencil.unit, -self._limit, self._limit))
        self._count_from(pencil.factorise(near) if self._sign or near else self._at_zero)
        value, margin = pencil.rayleigh(pencil.inverse(self._nearest_mode()))
        if not abs(value - near) <= margin < math.inf:
            return 0
        # It is an eigenvalue itself, which is not above it, whichever way that was rounded.
        self._count_from(pencil.factorise(near + 10 * margin))
        below = self._below(clear := near + max(_CLEAR, 1e4 * margin))
        if below and self._below(near + 300 * margin):
            raise self._unclear()
        return self._below(clear) if below else 0

    def _unclear(self) -> ProblemError:
        return ProblemError(
            f"Round-off leaves it unclear which eigenvalues lie above near={self._near:g}. Give a "
            "value that is well between two of them, or none."
        )

    def _require_stable(self) -> None:
        """With an indefinite mass, the pivots count eigenvalues outwards from zero."""
        indefinite = "The terms that hold the eigenvalue are indefinite, as they may be in buckling"
        if self._near is None:
            raise ProblemError(
                f"{indefinite}, so eigenvalues run off to both sides, and the least is set by the "
                "mesh. For the least positive one, give near=0."
            )
        self._at_zero = negative = self._pencil.factorise(0.0)
        value, margin = self._pencil.rayleigh(self._nearest_mode())
        is_definite = self._is_definite(negative, 1) or self._is_definite(negative, -1)
        if not is_definite or abs(value) <= margin < math.inf:
            raise ProblemError(
                f"{indefinite}, and the other terms are not definite either, so eigenvalues may be "
                "complex, and cannot be counted. Is the body held, and stable without that load?"
            )

    def _is_definite(self, negative: int, sign: int) -> bool:
        """Whether sign·(A − σM) has no negative pivots but those of multipliers, like pressures."""
        pencil = self._pencil
        is_multiplier = (
            pencil.free & (pencil.masses == 0) & (sign * pencil.stiffness.diagonal() <= 0)
        )
        return (negative if sign > 0 else pencil.size - negative) == pencil.count(is_multiplier)

    def _nearest_mode(self) -> Array:
        """Roughly. A null vector of both matrices would win, and spoil every count."""
        pencil = self._pencil
        x = self._scaled(pencil.solve(self._scaled(pencil.solve(pencil.noise()))))
        # Round-off leaves a little of other modes in it, most of all of one at zero.
        tests = (pencil.stiffness, pencil.stiffnesses, 1e-11), (pencil.mass, pencil.masses, 1e-4)
        if all(largest(self._comm, ratio(m.apply(x), sums)) < most for m, sums, most in tests):
            raise ProblemError(UNDETERMINED)
        return x

    def _rank(self, negative: int) -> int:
        """It rises by one wherever the shift passes an eigenvalue."""
        if self._sign:
            return self._sign * negative
        return int(math.copysign(negative - self._at_zero, self._pencil.shift))

    def _count_from(self, negative: int) -> int:
        self._skipped, self._lower = self._rank(negative), self._pencil.shift
        return 0

    def _below(self, shift: float) -> int:
        """Factorise at a shift, and return how many of the counted eigenvalues lie below it."""
        count = self._rank(self._pencil.factorise(shift)) - self._skipped
        if count <= self._index:
            self._lower = max(self._lower, shift)
        else:
            self._upper = min(self._upper, shift)
        return count

    def _proposal(self, below: int) -> Array | None:
        is_above = below <= self._index
        count = self._index + 1 - below if is_above else below - self._index
        if self._upper - self._lower <= 1e-6 * abs(self._lower):
            count = min(count, _MOST_MODES)  # Bisection cannot part a multiple eigenvalue.
        if count > min(_MOST_MODES, self._pencil.size):
            return None
        for x in reversed(modes_beside(self._pencil, count, is_above)):
            value, margin = self._pencil.rayleigh(x)
            is_inside = self._lower - margin / 2 < value < self._upper + margin / 2
            if is_inside and abs(value) + margin < self._limit:
                return x
        return None

    def _confirmed(self, x: Array) -> Array | None:
        """The mode to round-off, by inverse iteration, if it has the right index."""
        pencil = self._pencil
        value, margin = pencil.rayleigh(x)
        if (count := self._below(value + margin)) <= self._index:
            return None
        x, change = self._scaled(x), math.inf
        for _ in range(12):
            image, weights = pencil.inverse(x), pencil.mass.apply(x)
            offset = float(ratio(dot(self._comm, weights, x), dot(self._comm, weights, image)))
            if not abs(offset) <= 2 * margin:
                return None
            before, change = change, largest(self._comm, offset * image - x)
            x = offset * image
            if change < 1e-13 or change > before / 2:
                break
        is_last = count == self._index + 1 and offset < 0
        if not is_last and self._below(value - margin) > self._index:
            return None
        if self._near is not None and abs(value - self._near / pencil.unit) <= margin / 2:
            raise self._unclear()
        return x

    def _scaled(self, x: Array) -> Array:
        return x / (largest(self._comm, x) or 1.0)
