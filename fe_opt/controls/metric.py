"""The inner product of the controls, and its Riesz map from derivatives to gradients."""

import numpy as np
import ufl
from dolfinx import fem

from fe_opt.assembly.assembled import AssembledMatrix, prepare
from fe_opt.assembly.scales import ratio
from fe_opt.controls.inner_product import InnerProduct
from fe_opt.controls.variable_space import ControlBlock, ControlSpace
from fe_opt.parallel import Array, Flags, Operator, dot


class Metric:
    """The matrix M of the inner product, with one block for each control. Collective."""

    def __init__(self, space: ControlSpace) -> None:
        self._space = space
        self._forms = {
            block: AssembledMatrix(space.cache, prepare(space.cache, _product(block)))
            for block in space.blocks
            if isinstance(block.variable, fem.Function)
        }

    def apply(self, x: Array) -> Array:
        """M·x."""
        return self._joined([self._part(block).matrix.apply for block in self._space.blocks])(x)

    def riesz(self, dual: Array, tolerance: float = 1e-14) -> Array:
        """M⁻¹·dual."""
        blocks = self._space.blocks
        return np.concatenate([self._part(b).solve(dual[b.slice], tolerance) for b in blocks])

    def norm(self, x: Array) -> float:
        """The norm of a control."""
        return max(dot(self._space.comm, x, self.apply(x)), 0.0) ** 0.5

    def dual_norm(self, dual: Array) -> float:
        """The norm of the gradient that belongs to a derivative."""
        # CG gets this number right to the square of its tolerance.
        return max(dot(self._space.comm, dual, self.riesz(dual, 1e-4)), 0.0) ** 0.5

    def dual_norms(self, dual: Array) -> Array:
        """As `dual_norm`, for each field by itself."""
        fields = self._space.fields
        sizes = fields.largest(dual)
        unit = ratio(dual, fields.spread(sizes))
        return sizes * np.abs(fields.sums(unit * self.riesz(unit, 1e-4))) ** 0.5

    def diagonal(self) -> Array:
        """The diagonal of M. Unlike row sums, it is positive for every element."""
        return np.concatenate([self._part(block).diagonal for block in self._space.blocks])

    def preconditioner(self, free: Flags) -> Operator:
        """Nearly the inverse of M between the `free` entries, and zero on the others."""
        blocks = self._space.blocks
        inverse = self._joined([self._part(b).preconditioner(free[b.slice]) for b in blocks])
        return lambda dual: free * inverse(free * dual)

    def _joined(self, maps: list[Operator]) -> Operator:
        slices = [block.slice for block in self._space.blocks]
        return lambda x: np.concatenate([f(x[part]) for f, part in zip(maps, slices, strict=True)])

    def _part(self, block: ControlBlock) -> InnerProduct:
        form, cache = self._forms.get(block), self._space.cache
        lengths = self._space.step_lengths if block.per_step else None
        dependencies = form.dependencies if form else ()
        return cache.lookup(block, dependencies, lambda: InnerProduct(block, form, lengths))


def _product(block: ControlBlock) -> ufl.Form:
    inner = block.control._inner
    if not isinstance(inner, str):
        return inner
    p, q = ufl.TrialFunction(block.space), ufl.TestFunction(block.space)
    gradients = ufl.inner(ufl.grad(p), ufl.grad(q)) if inner == "H1" else 0
    return (ufl.inner(p, q) + gradients) * ufl.dx
