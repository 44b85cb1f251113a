"""The quadratic model of a cost in a small subspace, which grows as in Davidson's method."""

from mpi4py import MPI

import numpy as np

from fe_opt.parallel import Array, Operator, dot, local_dot, total

# Beside the largest curvature, less than this is round-off.
_FLAT = 1e-10


class NewtonModel:
    """g·s + ½ s·H·s, for steps s along which `jacobian` vanish. Collective.

    Args:
        comm: That of the arrays.
        derivative: g.
        hessian: The action of H.
        riesz: From derivatives to gradients. The subspace has a basis that is orthonormal in it.
        jacobian: Derivatives of the active constraints, as rows.

    Attributes:
        basis: The directions so far.
        slopes: g along each.
        matrix: H between them.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        derivative: Array,
        hessian: Operator,
        riesz: Operator,
        jacobian: Array,
    ) -> None:
        self._comm, self._derivative = comm, derivative
        self._hessian, self._riesz = hessian, riesz
        self._pairs: list[tuple[Array, Array]] = []  # Each direction with its dual.
        self._images: list[Array] = []
        self.basis: list[Array] = []
        self.slopes, self.matrix = np.zeros(0), np.zeros((0, 0))
        for normal in jacobian:
            self._orthonormal(normal)

    def extend(self, dual: Array) -> bool:
        """Take in the gradient of `dual`, at one Hessian action. False if that is nothing new."""
        if (direction := self._orthonormal(dual)) is None:
            return False
        self.basis.append(direction)
        self._images.append(image := self._hessian(direction))
        self.slopes = np.append(self.slopes, dot(self._comm, direction, self._derivative))
        self.matrix = np.pad(self.matrix, (0, 1))
        self.matrix[-1] = self.matrix[:, -1] = self._products(self.basis, image)
        return True

    def spectrum(self) -> tuple[Array, Array]:
        """Curvatures in rising order, as shares of the largest, and their weights in `basis`.

        The diagonal is scaled to one first, so that a weak control is not lost beside a strong one.
        Along each column of weights, the model's curvature is the share that goes with it.
        """
        diagonal = np.abs(np.diag(self.matrix))
        if not diagonal.all():
            diagonal = np.where(diagonal > 0, diagonal, np.abs(self.matrix).max(axis=0))
        units = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
        values, vectors = np.linalg.eigh(self.matrix * units * units[:, None])
        top = np.abs(values).max() or 1.0
        return values / top, units[:, None] * vectors / top**0.5

    def newton(self) -> Array:
        """The weights of the Newton step, which leads downhill where the curvature is negative."""
        values, vectors = self.spectrum()
        return -vectors @ (self.slopes @ vectors / np.maximum(np.abs(values), _FLAT))

    def downward(self) -> Array | None:
        """The weights of a direction of negative curvature, if there is one."""
        values, vectors = self.spectrum()
        return vectors[:, 0] if values[0] < -100 * _FLAT else None

    def slide(self) -> Array:
        """The weights of the steepest descent among the directions that have no curvature."""
        values, vectors = self.spectrum()
        return -vectors @ (self.slopes @ vectors * (np.abs(values) < _FLAT))

    def step(self, weights: Array) -> Array:
        """The sum of the directions with these weights."""
        return sum((w * v for w, v in zip(weights, self.basis, strict=True)), 0 * self._derivative)

    def image(self, weights: Array) -> Array:
        """H times that step."""
        pairs = zip(weights, self._images, strict=True)
        return sum((weight * image for weight, image in pairs), 0 * self._derivative)

    def remainder(self, dual: Array) -> float:
        """The norm of the part of a derivative that the subspace and the Jacobian miss."""
        dual = self._without_known(dual)
        return abs(dot(self._comm, dual, self._riesz(dual))) ** 0.5

    def _orthonormal(self, dual: Array) -> Array | None:
        if not (size := total(self._comm, np.array([np.abs(dual).sum()]))[0]):
            return None
        before = dot(self._comm, dual := dual / size, self._riesz(dual))
        dual = self._without_known(self._without_known(dual))
        after = dot(self._comm, dual, direction := self._riesz(dual))
        if not after > 1e-20 * before:
            return None
        self._pairs.append((direction / after**0.5, dual / after**0.5))
        return self._pairs[-1][0]

    def _without_known(self, dual: Array) -> Array:
        weights = self._products([direction for direction, _ in self._pairs], dual)
        return dual - sum(w * known for w, (_, known) in zip(weights, self._pairs, strict=True))

    def _products(self, directions: list[Array], dual: Array) -> Array:
        return total(self._comm, np.array([local_dot(each, dual) for each in directions]))
