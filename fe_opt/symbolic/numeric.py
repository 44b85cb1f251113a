"""Evaluating a UFL expression with NumPy, at many points at once and with no compiler.

FFCx compiles an expression for fixed reference points, which does not suit scattered ones.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from ufl import classes
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from fe_opt.errors import ProblemError
from fe_opt.symbolic.scalars import Component, has_shape, picked
from fe_opt.symbolic.structure import find


class Leaf(NamedTuple):
    """One component of a terminal on the reference cell, differentiated along some axes."""

    terminal: classes.Terminal
    component: Component
    derivatives: Component


def constant_entry(leaf: Leaf) -> float:
    """The value of a leaf that is part of a Constant."""
    return leaf.terminal.value[leaf.component]


def _special(name: str) -> Callable[..., Any]:
    def call(*operands: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(*operands)

    return call


_OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: np.divide,
    classes.Power: np.float_power,
    classes.Abs: np.abs,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Cos: np.cos,
    classes.Sin: np.sin,
    classes.Tan: np.tan,
    classes.Cosh: np.cosh,
    classes.Sinh: np.sinh,
    classes.Tanh: np.tanh,
    classes.Acos: np.arccos,
    classes.Asin: np.arcsin,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: _special("erf"),
    classes.BesselJ: _special("jv"),
    classes.BesselY: _special("yv"),
    classes.BesselI: _special("iv"),
    classes.BesselK: _special("kv"),
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Conditional: np.where,
    classes.EQ: operator.eq,
    classes.NE: operator.ne,
    classes.LT: operator.lt,
    classes.LE: operator.le,
    classes.GT: operator.gt,
    classes.GE: operator.ge,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
}
_NEEDS_LOWERING = (
    classes.FormArgument,
    classes.GeometricQuantity,
    classes.Derivative,
    classes.Conj,
    classes.Real,
    classes.Imag,
)


class Program:
    """An expanded scalar expression as a list of NumPy operations on its `leaves`."""

    def __init__(self, expression: classes.Expr) -> None:
        self._leaves: dict[Leaf, int] = {}
        self._operations: list[tuple[int, Callable[..., Any], list[int]]] = []
        self._registers: list[Any] = []
        self._seen: dict[Any, int] = {}
        self._result = self._register(_on_reference_cell(expression), (), {})
        self._seen.clear()

    @property
    def leaves(self) -> list[Leaf]:
        """What the caller has to supply."""
        return list(self._leaves)

    def __call__(self, value_of: Callable[[Leaf], Any]) -> Any:
        """The value, broadcast over those of the leaves."""
        registers = self._registers.copy()
        for leaf, register in self._leaves.items():
            registers[register] = value_of(leaf)
        if not self._operations:
            return registers[self._result]
        # The branch that a conditional discards may well overflow; callers check results.
        with np.errstate(all="ignore"):
            for register, operation, operands in self._operations:
                registers[register] = operation(*(registers[i] for i in operands))
        return registers[self._result]

    def _register(self, node: classes.Expr, component: Component, indices: dict[int, int]) -> int:
        is_condition = isinstance(node, classes.Condition)
        free = () if is_condition else tuple(indices[i] for i in node.ufl_free_indices)
        key = (id(node), component, free)
        if key not in self._seen:
            self._seen[key] = self._translate(node, component, indices)
        return self._seen[key]

    def _translate(self, node: classes.Expr, component: Component, indices: dict[int, int]) -> int:
        operands = node.ufl_operands
        match node:
            case classes.Zero():
                return self._new(0.0)
            case classes.RealValue():
                return self._new(float(node))
            case classes.Identity():
                return self._new(float(component[0] == component[1]))
            case classes.PermutationSymbol():
                return self._new(float(node[component]))
            case classes.Variable():
                return self._register(operands[0], component, indices)
            case classes.ListTensor():
                return self._register(operands[component[0]], component[1:], indices)
            case classes.Indexed():
                return self._register(operands[0], picked(operands[1], indices), indices)
            case classes.ComponentTensor():
                bound = {i.count(): n for i, n in zip(operands[1], component, strict=True)}
                return self._register(operands[0], (), indices | bound)
            case classes.IndexSum():
                terms = [
                    self._register(operands[0], component, indices | {node.index().count(): n})
                    for n in range(node.dimension())
                ]
                return functools.reduce(lambda a, b: self._apply(operator.add, [a, b]), terms)
            case classes.Terminal() | classes.ReferenceValue() | classes.ReferenceGrad():
                leaf = _leaf(node, component)
                if leaf not in self._leaves:
                    self._leaves[leaf] = self._new(None)
                return self._leaves[leaf]
        if type(node) not in _OPERATIONS:
            raise ProblemError(f"{type(node).__name__} cannot be evaluated at a point.")
        registers = [
            self._register(operand, component if has_shape(operand) else (), indices)
            for operand in operands
        ]
        return self._apply(_OPERATIONS[type(node)], registers)

    def _new(self, value: float | None) -> int:
        self._registers.append(value)
        return len(self._registers) - 1

    def _apply(self, operation: Callable[..., Any], operands: list[int]) -> int:
        register = self._new(None)
        self._operations.append((register, operation, operands))
        return register


def _on_reference_cell(expression: classes.Expr) -> classes.Expr:
    if not find(expression, _NEEDS_LOWERING):
        return expression
    expression = apply_function_pullbacks(expression)
    # Differentiating the geometry brings new geometric quantities, hence two passes.
    for _ in range(2):
        expression = apply_derivatives(apply_geometry_lowering(expression))
    return remove_complex_nodes(apply_geometry_lowering(expression))


def _leaf(node: classes.Expr, component: Component) -> Leaf:
    order = 0
    while not isinstance(node, classes.Terminal):
        order += isinstance(node, classes.ReferenceGrad)
        node = node.ufl_operands[0]
    split = len(component) - order
    return Leaf(node, component[:split], tuple(sorted(component[split:])))
