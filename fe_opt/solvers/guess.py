"""First guesses for an iterative solver, from its latest solutions."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from fe_opt.assembly.cached_assembly import added
from fe_opt.parallel import Array, anywhere, local_dot, total
from fe_opt.solvers.scaled_matrix import ScaledMatrix

_KEPT = 3


@dataclass
class _Solved:
    """`image` is about A·x, for `matrix`; and was the right-hand side if `rtol` is finite."""

    x: Array
    image: Array
    matrix: ScaledMatrix
    rtol: float


class Guesses:
    """For solves with one matrix whose values may change, or its transpose. Collective.

    PETSc's KSPGuess forgets all when the values change, and knows nothing of accuracy.
    """

    def __init__(self, transposed: bool) -> None:
        self._transposed = transposed
        self._solved: deque[_Solved] = deque(maxlen=_KEPT)

    def add(self, matrix: ScaledMatrix, b: Array, x: Array, rtol: float) -> None:
        """Take note of a solve."""
        self._solved.append(_Solved(x.copy(), b.copy(), matrix, rtol))

    def multiple(self, matrix: ScaledMatrix, b: Array, rtol: float) -> Array | None:
        """The solution, if b is a multiple of a load that was solved for as exactly.

        That is so for the adjoint of a compliance.
        """
        comm, weights = matrix.scaling.fields.comm, self._weights(matrix)
        for each in (s for s in self._solved if s.matrix is matrix and s.rtol <= rtol):
            load, known = weights * b, weights * each.image
            sums = total(comm, np.array([local_dot(load, known), local_dot(known, known)]))
            factor = sums[0] / sums[1]
            # Entry by entry, as a norm overlooks small equations.
            is_off = np.abs(b - factor * each.image) > 1e-13 * np.abs(b)
            if np.isfinite(factor) and not anywhere(comm, is_off.any()):
                return factor * each.x
        return None

    def best(self, matrix: ScaledMatrix, b: Array) -> Array | None:
        """The combination with the least residual, unless that is of no help."""
        if not self._solved:
            return None
        for each in (each for each in self._solved if each.matrix is not matrix):
            each.image, each.rtol = matrix.apply(each.x, self._transposed), np.inf
            each.matrix = matrix
        images = [each.image for each in self._solved]
        factors = _fit(matrix, images, b, self._weights(matrix), 0.5)
        if factors is None:
            return None
        return added([f * each.x for f, each in zip(factors, self._solved, strict=True)])

    def _weights(self, matrix: ScaledMatrix) -> Array | float:
        return matrix.right if self._transposed else matrix.left


class Offsets:
    """The constants in a solution, such as the 300 K in a temperature. Collective.

    They would take up the leading digits of a load, and leave the rest solved less exactly.
    """

    def __init__(self, matrix: ScaledMatrix) -> None:
        self._matrix, self._images = matrix, [*map(matrix.apply, matrix.scaling.constants())]

    def of(self, b: Array) -> Array | None:
        """Those that explain nearly all of a load, if there are any."""
        scaling = self._matrix.scaling
        found = _fit(self._matrix, self._images, b, self._matrix.left, 0.99)
        return None if found is None else scaling.free * scaling.fields.spread(found)


def _fit(
    matrix: ScaledMatrix, images: list[Array], b: Array, weights: Array | float, least: float
) -> Array | None:
    """Factors for the images, unless they explain less than the `least` share of b²."""
    rows = np.array([*images, b]) * weights
    gram = total(matrix.scaling.fields.comm, np.einsum("ai,bi->ab", rows, rows))
    lengths = np.sqrt(np.diag(gram))
    if not (np.isfinite(lengths).all() and lengths[-1]):
        return None
    lengths[lengths == 0] = 1.0
    cosines = gram / lengths / lengths[:, None]
    shares = np.linalg.lstsq(cosines[:-1, :-1], cosines[-1, :-1], rcond=1e-13)[0]
    return shares * lengths[-1] / lengths[:-1] if shares @ cosines[-1, :-1] >= least else None
