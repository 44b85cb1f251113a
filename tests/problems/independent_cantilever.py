"""The references of `cantilever_3d`, with NumPy and SciPy alone.

python tests/problems/independent_cantilever.py 8
"""

import itertools
import sys

import numpy as np
from scipy import sparse
from scipy.linalg import solveh_banded
from scipy.optimize import brentq
from scipy.spatial.distance import cdist

CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))


def cube_stiffness(side, poisson=0.3):
    """For E = 1, by the Gauss rule of eight points."""
    shear, lame = 0.5 / (1 + poisson), poisson / (1 + poisson) / (1 - 2 * poisson)
    matrix = np.zeros((8, 3, 8, 3))
    for point in 0.5 + (CORNERS - 0.5) / np.sqrt(3):
        factors = np.where(CORNERS, point, 1 - point)
        slopes = (2 * CORNERS - 1) * factors.prod(axis=1, keepdims=True) / factors
        products = np.einsum("ai,bj->aibj", slopes, slopes)
        matrix += lame * products + shear * products.transpose(0, 3, 2, 1)
        matrix += shear * np.einsum("akbk,ij->aibj", products, np.eye(3))
    return matrix.reshape(24, 24) * side / 8


def optimum(n):
    """The first and last compliance of optimality criteria on 2n × n × n cubes, and the design."""
    nodes = (2 * n + 1, n + 1, n + 1)
    cells = np.array(list(np.ndindex(2 * n, n, n)))
    corners = np.ravel_multi_index((cells[:, None] + CORNERS).T, nodes).T
    dofs = (3 * corners[..., None] + np.arange(3)).reshape(-1, 24)
    rows, columns = np.repeat(dofs, 24, axis=1).ravel(), np.tile(dofs, 24).ravel()
    upper, width, clamped = rows <= columns, (columns - rows).max(), 3 * (n + 1) ** 2
    places = (width + rows - columns)[upper], columns[upper]

    force = np.zeros((*nodes, 3))
    for j, k in np.ndindex(n // 4, n):
        force[-1, j : j + 2, k : k + 2, 1] -= 1 / n**2
    force = force.ravel()
    cone = np.maximum(0, 1.5 - cdist(cells, cells))
    cone = sparse.csr_array(cone / cone.sum(axis=1, keepdims=True))
    volumes, element = cone.mean(axis=0), cube_stiffness(1 / n)

    design, u, costs = np.full(len(cells), 0.3), np.zeros_like(force), []
    while len(costs) < 2 or abs(costs[-1] / costs[-2] - 1) > 1e-7:
        density = cone @ design
        entries = np.outer(1e-6 + density**3 * (1 - 1e-6), element).ravel()
        bands = sparse.coo_array((entries[upper], places)).toarray()
        u[clamped:] = solveh_banded(bands[:, clamped:], force[clamped:])
        costs.append(force @ u)
        energies = ((u[dofs] @ element) * u[dofs]).sum(axis=1)
        wanted = design * np.sqrt(cone.T @ (density**2 * energies) / volumes)
        # Keep the symmetry in z, or round-off would decide which minimum is found.
        wanted = (wanted + wanted.reshape(-1, n)[:, ::-1].ravel()) / 2
        limits = np.maximum(design - 0.2, 0), np.minimum(design + 0.2, 1)
        scale = brentq(lambda s, w=wanted, b=limits: volumes @ np.clip(s * w, *b) - 0.3, 1e-9, 1e9)
        design = np.clip(scale * wanted, *limits)
    return costs[0], costs[-1], design.reshape(2 * n, n, n)


if __name__ == "__main__":
    print(*optimum(int(sys.argv[1]))[:2])
