"""The references of `sparse_control`, with NumPy and SciPy alone.

python tests/problems/independent_sparse.py 32

The L¹ term is not split: FISTA (Beck and Teboulle, 2009) shrinks the control itself.
"""

import sys

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu


def optimum(n, alpha=1e-5, beta=1e-3, bound=30.0):
    """The least cost and the control, for P1 and DG0 on n² squares cut along x = y."""
    nodes = np.array(list(np.ndindex(n + 1, n + 1))) / n
    first = np.ravel_multi_index(np.array(list(np.ndindex(n, n))).T, (n + 1, n + 1))[:, None]
    # The right angle is at the second corner of each.
    cells = np.vstack([first + np.array([0, corner, n + 2]) for corner in (1, n + 1)])
    area, size = 0.5 / n**2, 3 * len(cells)
    is_inner = ((nodes > 0) & (nodes < 1)).all(axis=1)
    gather = sparse.csc_array((np.ones(size), (np.arange(size), cells.ravel())))[:, is_inner]

    def on_cells(block):
        return gather.T @ sparse.kron(sparse.identity(len(cells)), block, format="csr")

    laplace = splu((on_cells(np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]]) / 2) @ gather).tocsc())
    mass = on_cells(area * (1 + np.eye(3)) / 12) @ gather
    source = on_cells(np.full((3, 1), area / 3))

    x, y = nodes[is_inner].T  # The target is interpolated, and vanishes on the boundary.
    d = np.sin(2 * np.pi * x) * np.sin(2 * np.pi * y) * np.exp(2 * x) / 6

    step = (2 * np.pi**2) ** 2  # the least eigenvalue of −Δ, squared
    ratio = (alpha * step / (1 + alpha * step)) ** 0.5
    q = ahead = np.zeros(len(cells))
    for _ in range(int(60 / ratio)):
        adjoint = laplace.solve(mass @ (laplace.solve(source @ ahead) - d))
        moved, before = ahead - step * (source.T @ adjoint) / area, q
        shrunk = np.maximum(abs(moved) - step * beta, 0) / (1 + step * alpha)
        q = np.sign(moved) * np.minimum(shrunk, bound)
        ahead = q + (1 - ratio) / (1 + ratio) * (q - before)
    misfit = laplace.solve(source @ q) - d
    return misfit @ mass @ misfit / 2 + area * np.sum(alpha * q**2 / 2 + beta * abs(q)), q


if __name__ == "__main__":
    cost, control = optimum(int(sys.argv[1]))
    print(cost, np.mean(control == 0), np.mean(abs(control)))
