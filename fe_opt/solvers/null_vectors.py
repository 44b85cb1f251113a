"""Looking for the commonest null vectors, where an iterative solve to find any is too dear."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from fe_opt.parallel import Array, largest, norm, total
from fe_opt.solvers.scaled_matrix import ScaledMatrix
from fe_opt.solvers.structured.multigrid import node_points
from fe_opt.solvers.structured.parts import Part


def has_plain_null_vector(matrix: ScaledMatrix, parts: Sequence[Part]) -> bool:
    """Whether some sum of constant fields and rigid motions meets no resistance. Collective."""
    scaling, comm = matrix.scaling, matrix.scaling.fields.comm
    sizes = scaling.free * scaling.fields.spread(scaling.columns)
    modes = np.array(
        [*scaling.constants(), *(r for part in parts for r in _rotations(matrix, part))]
    )
    # Conditions may leave some of them zero, or alike.
    lengths, basis = np.linalg.eigh(total(comm, np.einsum("mi,ni->mn", modes, modes)))
    is_kept = lengths > 1e-10 * lengths[-1]
    basis = basis[:, is_kept] / np.sqrt(lengths[is_kept])
    images = np.array([scaling.weights * matrix.apply(sizes * mode) for mode in modes])
    gram = basis.T @ total(comm, np.einsum("mi,ni->mn", images, images)) @ basis
    if not len(gram):
        return False
    weakest = basis @ np.linalg.eigh(gram)[1][:, 0]
    return norm(comm, np.einsum("m,mi->i", weakest, images)) <= 1e-14


def _rotations(matrix: ScaledMatrix, part: Part) -> Iterator[Array]:
    """Of size one, in the units of the matrix's columns."""
    if not (part.is_lagrange and part.is_vector):
        return
    scaling, comm = matrix.scaling, part.state.comm
    points, dofs = node_points(part), part.dofs.reshape(-1, part.components)
    points = points - total(comm, points.sum(axis=0)) / comm.allreduce(len(points))
    for one, other in itertools.combinations(range(part.components), 2):
        mode = np.zeros(len(scaling.free))
        mode[dofs[:, one]], mode[dofs[:, other]] = points[:, other], -points[:, one]
        mode *= scaling.free / scaling.fields.spread(scaling.columns)
        yield mode / (largest(comm, mode) or 1.0)
