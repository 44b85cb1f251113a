"""The outer function of a functional, with its gradient and Hessian."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from ufl.core.expr import Expr

from fe_opt.parallel import Array
from fe_opt.symbolic.derivatives import differentiate, substitute
from fe_opt.symbolic.numeric import Leaf, Program
from fe_opt.symbolic.structure import degrees


class OuterFunction:
    """f(s), where s holds the entries of `slots`. Other Constants are read as they are."""

    def __init__(self, expression: Expr, slots: Sequence[ufl.Constant]) -> None:
        ends = np.cumsum([0, *(math.prod(slot.ufl_shape) for slot in slots)]).tolist()
        self.size: int = ends[-1]
        self.slices = {slot: slice(a, b) for slot, a, b in zip(slots, ends, ends[1:], strict=False)}
        self.is_linear = degrees(expression, slots)[1] <= 1
        self._point = self._direction = None
        if slots:
            domain = slots[0].ufl_domain()
            self._point, self._direction = (ufl.Constant(domain, (self.size,)) for _ in range(2))
        entries = {slot: self._entries(slot) for slot in slots}
        self._expression = substitute(expression, entries)
        self._value = Program(self._expression)

    def value(self, point: Array) -> float:
        """f(s)."""
        return float(self._run(self._value, point))

    def gradient(self, point: Array) -> Array:
        """f′(s)."""
        return self._run(self._gradient, point) + np.zeros(self.size) if self.size else point

    def hessian_action(self, point: Array, direction: Array) -> Array:
        """f″(s)·δs."""
        return self._run(self._hessian_action, point, direction) + np.zeros(self.size)

    @functools.cached_property
    def _gradient(self) -> Program:
        return Program(differentiate(self._expression, self._point))

    @functools.cached_property
    def _hessian_action(self) -> Program:
        slope = differentiate(self._expression, self._point, self._direction)
        return Program(differentiate(slope, self._point))

    def _entries(self, slot: ufl.Constant) -> Expr:
        assert self._point is not None
        entries = np.empty(slot.ufl_shape, dtype=object)
        for offset, index in enumerate(np.ndindex(slot.ufl_shape), self.slices[slot].start):
            entries[index] = self._point[offset]
        return ufl.as_tensor(entries.tolist()) if slot.ufl_shape else entries[()]

    def _run(self, program: Program, point: Array, direction: Any = None) -> Any:
        def value_of(leaf: Leaf) -> Any:
            if leaf.terminal is self._point:
                return point[leaf.component]
            if leaf.terminal is self._direction:
                return direction[leaf.component]
            if isinstance(leaf.terminal, ufl.Argument):
                return (np.arange(self.size) == leaf.component[0]).astype(float)
            return leaf.terminal.value[leaf.component]

        return program(value_of)
