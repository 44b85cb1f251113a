"""Factors for the equations of a system that make it symmetric, as −1 does for some of Stokes'."""

import numpy as np

from fe_opt.assembly.scales import FieldPartition, ratio
from fe_opt.assembly.sparse import SparseMatrix
from fe_opt.parallel import Array


def symmetrising_weights(matrices: list[SparseMatrix], fields: FieldPartition) -> Array:
    """One for the rows of each field. The caller has to check that they do it. Collective."""
    quotients = np.zeros((fields.count, fields.count))
    noise = np.random.default_rng(fields.comm.rank).uniform(-1, 1, len(fields.numbers))
    for matrix in matrices:
        for column in range(fields.count):
            probe = noise * (fields.numbers == column)
            own, mirrored = matrix.apply(probe), matrix.apply_transposed(probe)
            factors = ratio(fields.sums(own * mirrored), fields.sums(own * own))
            misfit = fields.largest(fields.spread(factors) * own - mirrored)
            is_multiple = misfit < 1e-10 * fields.largest(mirrored)
            quotients[is_multiple, column] = factors[is_multiple]
    quotients = np.where(np.abs(np.abs(quotients) - 1) < 1e-10, np.sign(quotients), quotients)
    weights = np.zeros(fields.count)
    for _ in range(fields.count):
        links = np.argwhere((quotients != 0) & (weights != 0) & (weights == 0)[:, None])
        if len(links):
            row, column = links[0]
            weights[row] = quotients[row, column] * weights[column]
        else:
            weights[np.argmin(weights != 0)] = 1.0
    return weights
