"""The inner product of Functions and Constants, with one block for each control."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import ufl

from fe_opt.assembly.assembled import AssembledMatrix, prepare
from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.scales import FieldPartition
from fe_opt.controls.block import ControlBlock
from fe_opt.controls.inner_product import InnerProduct
from fe_opt.controls.space import Metric
from fe_opt.parallel import Array, Flags, Operator, fail_together
from fe_opt.symbolic.marked_rates import split_by_rates
from fe_opt.symbolic.time_markers import time_derivatives


class BlockMetric(Metric):
    """That of a per-step control is integrated over time.

    Attributes:
        across: The groups of ranks that repeat this work. They take the first one's results, since
            a parallel factorisation may round differently each time, and part their optimisers.
    """

    across: MPI.Comm = MPI.COMM_SELF

    def __init__(
        self, fields: FieldPartition, cache: DependencyCache, blocks: Sequence[ControlBlock]
    ) -> None:
        super().__init__(fields)
        self._cache, self._blocks = cache, blocks
        self._forms: dict[ControlBlock, list[AssembledMatrix]] = {}
        for block in (each for each in blocks if each.variable.is_distributed):
            cache.track_mesh(block.variable.space.ufl_domain())
            # Values alone need no inner product, but one that may be faulty is checked at once.
            if not (isinstance(block.inner, str) and block.inner == "L2"):
                self._forms_of(block)

    def apply(self, x: Array) -> Array:
        return self._joined([self._part(block).matrix.apply for block in self._blocks])(x)

    def riesz(self, dual: Array, tolerance: float = 1e-14) -> Array:
        with fail_together(self.across):
            parts = [
                self._part(block).solve(dual[block.slice], tolerance) for block in self._blocks
            ]
        return self._shared(np.concatenate(parts))

    def diagonal(self) -> Array:
        return np.concatenate([self._part(block).diagonal for block in self._blocks])

    def preconditioner(self, free: Flags) -> Operator:
        inverse = self._joined([self._part(b).preconditioner(free[b.slice]) for b in self._blocks])
        return lambda dual: self._shared(free * inverse(free * dual))

    def _shared(self, result: Array) -> Array:
        return self.across.bcast(result) if self.across.size > 1 else result

    def _joined(self, maps: list[Operator]) -> Operator:
        slices = [block.slice for block in self._blocks]
        return lambda x: np.concatenate([f(x[part]) for f, part in zip(maps, slices, strict=True)])

    def _forms_of(self, block: ControlBlock) -> list[AssembledMatrix]:
        if block.variable.is_distributed and block not in self._forms:
            cache = self._cache
            self._forms[block] = [
                AssembledMatrix(cache, prepare(cache, f)) for f in _products(block)
            ]
        return self._forms.get(block, [])

    def _part(self, block: ControlBlock) -> InnerProduct:
        forms = self._forms_of(block)
        dependencies = [each for form in forms for each in form.dependencies]
        return self._cache.lookup(block, dependencies, lambda: InnerProduct(block, forms))


def _products(block: ControlBlock) -> list[ufl.Form]:
    """That of the values; and that of their rates, if there is one."""
    if not isinstance(block.inner, str):
        if not time_derivatives(block.inner):
            return [block.inner]
        return [form for form in split_by_rates(block.inner) if not form.empty()]
    p, q = ufl.TrialFunction(block.variable.space), ufl.TestFunction(block.variable.space)
    gradients = ufl.inner(ufl.grad(p), ufl.grad(q)) if block.inner == "H1" else 0
    return [(ufl.inner(p, q) + gradients) * ufl.dx]
