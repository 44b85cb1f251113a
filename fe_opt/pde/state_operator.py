"""A = ∂F/∂u in the untied variables, assembled or matrix-free, and the matrix that solvers see.

That matrix is A on the free dofs plus a diagonal, which keeps any symmetry of A.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fe_opt import shortcuts
from fe_opt.assembly.assembled import AssembledMatrix, AssembledVector
from fe_opt.assembly.block_matrix import Block, BlockMatrix
from fe_opt.assembly.differentiable import BlockVector, LinearForm, accumulate
from fe_opt.assembly.tracking import Versions, merged
from fe_opt.assembly.variables import Layout, Variable
from fe_opt.parallel import Array, Flags, Operator
from fe_opt.pde.residual import Residual
from fe_opt.solvers.callbacks import Callbacks
from fe_opt.symbolic.derivatives import is_zero, substitute
from fe_opt.symbolic.structure import arguments

type Blocks = list[tuple[int, int, AssembledMatrix]]


def jacobian_blocks(forms: Sequence[LinearForm], variables: Sequence[Variable]) -> Blocks:
    """The row, column and matrix of those that are not zero."""
    return [
        (row, column, block)
        for row, form in enumerate(forms)
        for column, variable in enumerate(variables)
        if (block := form.jacobian(variable))
    ]


class AssembledOperator:
    """A as one matrix for each pair of states that are coupled; or else the given `blocks`."""

    def __init__(self, residual: Residual, blocks: Blocks | None = None) -> None:
        self._layout, self._free, self._ties = residual.layout, residual.free, residual.ties
        self._is_linear = residual.is_linear
        self._blocks = blocks or jacobian_blocks(residual.forms, self._layout.variables)
        self.dependencies = merged(*(block.dependencies for *_, block in self._blocks))
        self._matrices: list[tuple[list[Versions], BlockMatrix]] = []

    def compile(self) -> None:
        """Compile now, rather than at first use."""
        for *_, block in self._blocks:
            block.compile()

    def apply(self, x: Array) -> Array:
        """A·x, with no regard to Dirichlet conditions."""
        result, slices = np.zeros_like(x), self._layout.slices
        x = self._ties.prolong(x)
        for row, column, block in self._blocks:
            result[slices[row]] += block.apply(x[slices[column]])
        return self._ties.restrict(result)

    def apply_transposed(self, y: Array) -> Array:
        """Aᵀ·y, with no regard to Dirichlet conditions."""
        result, slices = np.zeros_like(y), self._layout.slices
        y = self._ties.prolong(y)
        for row, column, block in self._blocks:
            result[slices[column]] += block.apply_transposed(y[slices[row]])
        return self._ties.restrict(result)

    def constrained(
        self, diagonal: Array, recycled: PETSc.Mat | None, added: Sequence[Block] = ()
    ) -> PETSc.Mat:
        """The solvers' matrix. It is `recycled` if that fits, so that its analysis is reused."""
        blocks = [
            Block(i, j, factor, self._ties.ptap(i, j, part.mat))
            for i, j, block in self._blocks
            for factor, part in block.parts()
        ]
        blocks += added
        # Only blocks that couple two meshes can change their pattern, as the meshes move.
        pattern = [block.geometry for *_, block in self._blocks]
        for known, matrix in self._matrices:
            if matrix.mat is recycled and known == pattern:
                matrix.refill(blocks, diagonal)
                return matrix.mat
        # A linear operator seldom changes, and solvers profit from the gaps in its pattern.
        is_first = self._is_linear and recycled is None
        matrix = BlockMatrix(
            self._layout,
            self._free,
            blocks,
            diagonal,
            may_prune=is_first and shortcuts.allowed(),
            may_change=not is_first or any(each.varies for each in self.dependencies),
        )
        self._matrices = [each for each in self._matrices if each[1].mat is not recycled]
        self._matrices += [] if matrix.is_final else [(pattern, matrix)]
        return matrix.mat


class MatrixFreeOperator:
    """A as kernels for its action, its transposed action and its diagonal."""

    def __init__(self, residual: Residual) -> None:
        self._residual, cache, states = residual, residual.cache, residual.layout.variables
        cache.is_matrix_free = True
        self._direction = Layout.of([fem.Function(state.space) for state in states])
        self._actions = [
            (rows, AssembledVector(cache, action))
            for rows, form in zip(residual.layout.slices, residual.forms, strict=True)
            for state, step in zip(states, self._direction.terminals, strict=True)
            if not is_zero(action := state.differentiate(form.form, step))
        ]
        steps = [cache.track(step) for step in self._direction.variables]
        self.dependencies = [
            w for _, action in self._actions for w in action.dependencies if w not in steps
        ]
        options = {**cache.form_compiler_options, "part": "diagonal"}
        diagonal_only = replace(cache.fork(), form_compiler_options=options)
        self._diagonals = {
            state: AssembledVector(diagonal_only, _within_fields(block.form, state.space))
            for state, form in zip(states, residual.forms, strict=True)
            if (block := form.jacobian(state))
        }

    def compile(self) -> None:
        """Compile now, rather than at first use."""
        for vector in (*self._diagonals.values(), *(action for _, action in self._actions)):
            vector.compile()
        self.apply_transposed(np.zeros(self._direction.size))

    def apply(self, x: Array) -> Array:
        """A·x, with no regard to Dirichlet conditions."""
        self._residual.cache.assign(self._direction.split(self._residual.ties.prolong(x)))
        result = np.zeros_like(x)
        for rows, action in self._actions:
            result[rows] += action.array()
        return self._residual.ties.restrict(result)

    def apply_transposed(self, y: Array) -> Array:
        """Aᵀ·y, with no regard to Dirichlet conditions."""
        layout, ties = self._residual.layout, self._residual.ties
        y = ties.prolong(y)
        result: BlockVector = {}
        for rows, form in zip(layout.slices, self._residual.forms, strict=True):
            accumulate(result, form.weighted(y[rows]).gradient(layout.variables))
        return ties.restrict(layout.join(result))

    def constrained(self, diagonal: Array, recycled: PETSc.Mat | None) -> PETSc.Mat:
        """The solvers' matrix, as a shell that follows the state."""
        own = self._residual.layout.join({s: v.array() for s, v in self._diagonals.items()})
        free, comm = self._residual.free, self._residual.layout.comm
        return _Shell(self.apply, self.apply_transposed, free, diagonal, own, comm).as_mat()


def _within_fields(form: ufl.Form, space: fem.FunctionSpace) -> ufl.Form:
    """Without the terms between the components of a vector in a mixed space.

    FFCx adds those to the diagonal, although they may be in other units.
    """
    groups = _component_groups(space, 0)
    if not space.ufl_element().is_mixed or len(groups) == space.num_sub_spaces:
        return form

    def only(argument: ufl.Argument, group: range) -> ufl.core.expr.Expr:
        return ufl.as_vector([argument[i] if i in group else 0 for i in range(len(argument))])

    parts = [substitute(form, {a: only(a, group) for a in arguments(form)}) for group in groups]
    return sum(parts)


def _component_groups(space: fem.FunctionSpace, first: int) -> list[range]:
    """The components of a space's value that have dofs of their own."""
    size = math.prod(space.value_shape)
    if not space.ufl_element().is_mixed and space.num_sub_spaces != size:
        return [range(first, first + size)]
    groups: list[range] = []
    for index in range(space.num_sub_spaces):
        groups += _component_groups(space.sub(index), groups[-1].stop if groups else first)
    return groups


@dataclass
class _Shell:
    forward: Operator
    backward: Operator
    free: Flags
    shift: Array
    diagonal: Array
    comm: MPI.Comm
    left: Array | float = 1.0
    right: Array | float = 1.0
    callbacks: Callbacks = field(default_factory=Callbacks)

    def as_mat(self) -> PETSc.Mat:
        sizes = (len(self.free), PETSc.DETERMINE)
        return PETSc.Mat().createPython((sizes, sizes), self, self.comm).setUp()

    def transposed(self) -> PETSc.Mat:
        mirrored = replace(self, forward=self.backward, backward=self.forward)
        return replace(mirrored, left=self.right, right=self.left).as_mat()

    def raise_failure(self) -> None:
        failure, self.callbacks.failure = self.callbacks.failure, None
        if failure is not None:
            raise failure

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.left * self._product(self.forward, self.right * x.array_r)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.right * self._product(self.backward, self.left * x.array_r)

    def getDiagonal(self, _: PETSc.Mat, result: PETSc.Vec) -> None:
        result.array_w[:] = self.left * (self.free * self.diagonal + self.shift) * self.right

    def diagonalScale(self, _: PETSc.Mat, left: PETSc.Vec, right: PETSc.Vec) -> None:
        self.left, self.right = self.left * left.array_r, self.right * right.array_r

    def _product(self, apply: Operator, x: Array) -> Array:
        return self.free * self.callbacks.guarded(apply, np.nan)(self.free * x) + self.shift * x


type StateOperator = AssembledOperator | MatrixFreeOperator
