"""Assembling a sum over points."""

import functools
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fe_opt.assembly.dofs import PointField, owned_size
from fe_opt.assembly.sampling import Sampler
from fe_opt.assembly.sparse import SparseMatrix, scaled_rows
from fe_opt.parallel import Array
from fe_opt.symbolic.at_rest import with_limits_at_rest
from fe_opt.symbolic.numeric import Leaf, Program
from fe_opt.symbolic.structure import arguments


class PointKernel:
    """The scalar, vector or matrix of an integrand summed over the points of a sampler.

    With Eₐ the matrix of an argument's leaf a, and c the integrand's coefficient of that leaf at
    each point, the vector is Σ Eₐᵀ cₐ and the matrix is Σ Eₐᵀ diag(cₐᵦ) Eᵦ.
    """

    def __init__(self, sampler: Sampler, integrand: ufl.core.expr.Expr) -> None:
        self._sampler = sampler
        self._program = Program(with_limits_at_rest(integrand))
        self._arguments = [
            [leaf for leaf in self._program.leaves if leaf.terminal == argument]
            # Its component of a tensor may turn out to be zero.
            or [Leaf(argument, (0,) * len(argument.ufl_element().reference_value_shape), ())]
            for argument in arguments(integrand)
        ]

    def scalar(self) -> float:
        """This rank's share of the sum."""
        return float(self._coefficients().sum())

    def vector(self) -> Array:
        """The owned entries; with two arguments, those of the diagonal."""
        if len(self._arguments) == 2:
            return self.matrix().diagonal()
        coefficients = self._coefficients()
        return functools.reduce(
            np.add,
            (
                self._sampler.matrix(leaf).apply_transposed(coefficients[:, a, 0])
                for a, leaf in enumerate(self._arguments[0])
            ),
        )

    def matrix(self) -> SparseMatrix:
        """A new matrix, whose pattern does not depend on the values."""
        coefficients = self._coefficients()
        terms = []
        for a, test in enumerate(self._arguments[0]):
            row = [
                scaled_rows(self._sampler.matrix(trial).mat, coefficients[:, a, b])
                for b, trial in enumerate(self._arguments[1])
            ]
            terms.append(self._sampler.matrix(test).mat.transposeMatMult(_sum(row)))
        return SparseMatrix(_sum(terms))

    def _coefficients(self) -> Array:
        """Shape (points, leaves of the test function, leaves of the trial function)."""
        sizes = [*map(len, self._arguments), 1, 1][:2]
        values, shape = self._program(self._value), (self._sampler.points.count, *sizes)
        return values if np.shape(values) == shape else np.broadcast_to(values, shape)

    def _value(self, leaf: Leaf) -> Any:
        terminal = leaf.terminal
        if isinstance(terminal, fem.Constant):
            return terminal.value[leaf.component]
        if isinstance(terminal, ufl.Argument):
            leaves = self._arguments[terminal.number()]
            unit = np.eye(len(leaves))[leaves.index(leaf)]
            return unit[:, None] if terminal.number() == 0 else unit
        if isinstance(terminal, PointField):
            values = terminal.array.reshape(-1, *terminal.ufl_shape).T[leaf.component[::-1]]
        elif isinstance(terminal, fem.Function):
            owned = terminal.x.array[: owned_size(terminal.function_space)]
            values = self._sampler.matrix(leaf).apply(owned)
        else:
            values = self._sampler.geometry(leaf)
        return values[:, None, None]


def _sum(terms: list[PETSc.Mat]) -> PETSc.Mat:
    for term in terms[1:]:
        terms[0].axpy(1.0, term, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    return terms[0]
