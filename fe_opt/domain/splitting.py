"""Quadrilaterals as pairs of triangles."""

import numpy as np

from fe_opt.domain.formats.description import CellBlock
from fe_opt.parallel import Array

# For each diagonal, the two triangles in gmsh's numbering: vertices, then the middles of sides.
_HALVES = np.array(
    [[[0, 1, 2, 4, 5, 8], [0, 2, 3, 8, 6, 7]], [[1, 2, 3, 5, 6, 8], [1, 3, 0, 8, 7, 4]]]
)


def split_quadrilaterals(block: CellBlock, corners: Array) -> CellBlock:
    """Cut through the larger angles, which mends a dent too. `corners` has shape (cells, 4, 3)."""
    ahead, behind = (np.roll(corners, shift, axis=1) - corners for shift in (-1, 1))
    normals = np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1])
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    sines = np.einsum("cvd,cd->cv", np.cross(ahead, behind), normals)
    angles = np.arctan2(sines, lengths * (ahead * behind).sum(axis=2)) % (2 * np.pi)
    diagonals = (angles[:, 1] + angles[:, 3] > np.pi + 1e-8).astype(int)
    width = 3 * block.degree
    chosen = _HALVES[diagonals, :, :width].reshape(len(corners), -1)
    nodes = np.take_along_axis(block.nodes, chosen, axis=1).reshape(-1, width)
    groups = None if block.groups is None else np.repeat(block.groups, 2)
    return CellBlock("triangle", block.degree, nodes, groups)
