"""The inner product of Functions and Constants, with one block for each control."""

from collections.abc import Sequence

import numpy as np
import ufl

from fe_opt.assembly.assembled import AssembledMatrix, prepare
from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.scales import FieldPartition
from fe_opt.controls.block import ControlBlock
from fe_opt.controls.inner_product import InnerProduct
from fe_opt.controls.space import Metric
from fe_opt.parallel import Array, Flags, Operator


class BlockMetric(Metric):
    """That of a per-step control is integrated over steps of the given `lengths`."""

    def __init__(
        self,
        fields: FieldPartition,
        cache: DependencyCache,
        blocks: Sequence[ControlBlock],
        lengths: Array | None,
    ) -> None:
        super().__init__(fields)
        self._cache, self._blocks, self._lengths = cache, blocks, lengths
        self._forms = {
            block: AssembledMatrix(cache, prepare(cache, _product(block)))
            for block in blocks
            if block.variable.is_distributed
        }

    def apply(self, x: Array) -> Array:
        return self._joined([self._part(block).matrix.apply for block in self._blocks])(x)

    def riesz(self, dual: Array, tolerance: float = 1e-14) -> Array:
        return np.concatenate([self._part(b).solve(dual[b.slice], tolerance) for b in self._blocks])

    def diagonal(self) -> Array:
        return np.concatenate([self._part(block).diagonal for block in self._blocks])

    def preconditioner(self, free: Flags) -> Operator:
        inverse = self._joined([self._part(b).preconditioner(free[b.slice]) for b in self._blocks])
        return lambda dual: free * inverse(free * dual)

    def _joined(self, maps: list[Operator]) -> Operator:
        slices = [block.slice for block in self._blocks]
        return lambda x: np.concatenate([f(x[part]) for f, part in zip(maps, slices, strict=True)])

    def _part(self, block: ControlBlock) -> InnerProduct:
        form, lengths = self._forms.get(block), self._lengths if block.per_step else None
        dependencies = form.dependencies if form else ()
        return self._cache.lookup(block, dependencies, lambda: InnerProduct(block, form, lengths))


def _product(block: ControlBlock) -> ufl.Form:
    if not isinstance(block.inner, str):
        return block.inner
    p, q = ufl.TrialFunction(block.variable.space), ufl.TestFunction(block.variable.space)
    gradients = ufl.inner(ufl.grad(p), ufl.grad(q)) if block.inner == "H1" else 0
    return (ufl.inner(p, q) + gradients) * ufl.dx
