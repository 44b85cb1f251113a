"""The limits of terms such as u·(u·δu)/|u| where u is zero, for which arithmetic gives NaN.

Derivatives of |u|ᵖu are full of them. As such a root goes to zero like ε, and with it all else that
is zero at that point, each node of an expression goes like c·εᶻ. We work out z and c in UFL, since
what is zero is known only when a kernel runs.
"""

import functools
import math
from typing import Any, NamedTuple

import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from fe_opt.symbolic.scalars import index_free
from fe_opt.symbolic.structure import LINEAR_IN_FIRST_OPERAND, arguments, find
from fe_opt.upstream import reconstruct

# Below this a field counts as zero, since the powers of its square would overflow.
_TINY = 1e-100
# The order of what may be infinite in any way, and that of a logarithm.
_UNKNOWN, _LOGARITHM = -1e3, -1e-3
_SLACK = 1e-9
_LIKE_IDENTITY = (classes.Sin, classes.Sinh, classes.Asin, classes.Tan, classes.Tanh, classes.Atan)
_NUMBERS = (classes.RealValue, classes.Zero)
_SMOOTH = (classes.Sum, classes.Product, classes.Division, classes.Exp, *_LIKE_IDENTITY)


class _Leading(NamedTuple):
    """c·εᶻ. If c is zero, z is only a lower bound."""

    order: Any
    coefficient: Any


def with_limits_at_rest(integrand: classes.Expr) -> classes.Expr:
    """The same values, and their limits where a norm is zero. What is infinite stays NaN.

    So does what depends on the direction of approach, such as the gradient of |u|; except in a
    matrix, which takes the mean over opposite directions, as it does for `abs`.
    """
    if not _singular_bases(integrand):
        return integrand
    scalar = index_free(integrand)
    bases = _singular_bases(scalar)
    expansion = _Expansion(bases, takes_means=len(arguments(scalar)) == 2)
    # The order is a plain number for what is never zero, such as |x|.
    tests = [test for test in map(expansion.is_at_rest, bases) if test is not False]
    if not tests:
        return integrand
    order, coefficient = expansion.of(scalar)
    limit = _if(_less(_SLACK, order), 0, coefficient)
    is_at_rest = functools.reduce(ufl.Or, tests)
    return _if(is_at_rest, _if(_less(order, -_SLACK), scalar, limit), scalar)


def _singular_bases(expression: classes.Expr) -> list[classes.Expr]:
    """The sums of squares and absolute values whose roots may be divided by."""
    under: dict[classes.Expr, dict[classes.Expr, None]] = {}
    found: dict[classes.Expr, None] = {}
    for node in unique_post_traversal(expression):
        operands = node.ufl_operands
        under[node] = {base: None for operand in operands for base in under[operand]}
        is_root = isinstance(node, classes.Sqrt | classes.Power) and not _whole_power(node)
        if is_root and (isinstance(operands[0], classes.Abs) or _is_square(operands[0])):
            under[node][operands[0]] = None
        if isinstance(node, classes.Division):
            found |= under[operands[1]]
        elif isinstance(node, classes.Power):
            is_positive = isinstance(operands[1], classes.RealValue) and float(operands[1]) > 0
            found |= {} if is_positive else under[node]
    return list(found)


def _whole_power(node: classes.Expr) -> int:
    """The exponent, if it is a positive whole number; else zero."""
    if isinstance(node, classes.Power) and isinstance(node.ufl_operands[1], classes.RealValue):
        exponent = float(node.ufl_operands[1])
        return int(exponent) if exponent > 0 and exponent.is_integer() else 0
    return 0


def _is_square(expression: classes.Expr) -> bool:
    """Whether each term has two factors that can vanish. Beside Functions, Constants do not."""
    varying = ufl.Coefficient if find(expression, ufl.Coefficient) else ufl.Constant
    counts: dict[classes.Expr, float] = {}
    for node in unique_post_traversal(expression):
        parts = [counts[operand] for operand in node.ufl_operands]
        count = float(isinstance(node, varying) or any(0 < part < math.inf for part in parts))
        if isinstance(node, classes.Zero):
            count = math.inf
        elif isinstance(node, (*LINEAR_IN_FIRST_OPERAND, classes.Division, classes.Abs)):
            count = parts[0]
        elif isinstance(node, classes.Sum | classes.ListTensor):
            count = max(count, min(parts))
        elif isinstance(node, classes.Product):
            count = sum(parts)
        elif exponent := _whole_power(node):
            count = exponent * parts[0]
        counts[node] = count
    return counts[expression] >= 2


class _Expansion:
    """The leading terms of expressions without indices."""

    def __init__(self, bases: list[classes.Expr], takes_means: bool) -> None:
        self._bases, self._takes_means = set(bases), takes_means
        self._known: dict[classes.Expr, _Leading] = {}
        self._smooth: set[classes.Expr] = set()

    def is_at_rest(self, base: classes.Expr) -> Any:
        return _less(0, self.of(base).order)

    def of(self, node: classes.Expr) -> _Leading:
        if node not in self._known:
            leading = self._leading(node)
            if node in self._bases:
                leading = self._base(node, leading.order)
            self._known[node] = leading
        return self._known[node]

    def _base(self, node: classes.Expr, order: Any) -> _Leading:
        """At rest it is εᶻ exactly. A square that cancels to zero has an order that we miss."""
        least = 1 if isinstance(node, classes.Abs) else 2
        at_rest = _less(least - _SLACK, order)
        self._smooth.discard(node)
        # No literal is NaN, which marks the terms whose limit depends on the direction.
        zero = _if(at_rest, 0, 1)
        unit = 1 if self._takes_means else zero / zero
        return _Leading(_if(at_rest, order, 0), _if(at_rest, unit, node))

    def _leading(self, node: classes.Expr) -> _Leading:
        if isinstance(node, (classes.Terminal, *LINEAR_IN_FIRST_OPERAND)):
            return self._leaf(node)
        if switch := _as_switch(node):
            condition, then, otherwise = switch[0], *map(self.of, switch[1:])
            inside = _chosen(condition, then, otherwise)
            if isinstance(node, classes.MaxValue | classes.MinValue):
                edge = _combined(node, [then, otherwise])
            else:
                edge = _chosen(condition, _beside(then, otherwise), _beside(otherwise, then))
            return _chosen(self._is_decided(condition), inside, edge)
        order, coefficient = _combined(node, [self.of(operand) for operand in node.ufl_operands])
        is_smooth = isinstance(node, _SMOOTH) or _whole_power(node)
        if not (is_smooth and self._smooth.issuperset(node.ufl_operands)):
            return _Leading(order, coefficient)
        self._smooth.add(node)
        if isinstance(node, classes.Sum):
            order = _if(ufl.eq(node, 0), _if(_less(order, 1), 1, order), order)
        return _Leading(order, node)

    def _is_decided(self, condition: classes.Expr) -> Any:
        """Whether it comes out the same all round, as a test for yielding does at zero stress."""
        operands = condition.ufl_operands
        if isinstance(operands[0], classes.Condition):
            return functools.reduce(_both, map(self._is_decided, operands))
        left, right = (self.of(operand).order for operand in operands)
        stays = _less(_if(_less(left, right), left, right), _SLACK)
        return _both(stays, ufl.Or(ufl.lt(*operands), ufl.gt(*operands)))

    def _leaf(self, node: classes.Expr) -> _Leading:
        if arguments(node):
            return _Leading(0, node)
        self._smooth.add(node)
        if isinstance(node, classes.Zero):
            return _Leading(-_UNKNOWN, node)
        if not find(node, (ufl.Coefficient, ufl.Constant)):
            return _Leading(0, node)
        return _Leading(_if(ufl.lt(abs(node), _TINY), 1, 0), node)


def _as_switch(node: classes.Expr) -> tuple[classes.Expr, ...] | None:
    """A condition and two branches. In the derivative of `max_value`, 1 − (c ? 1 : 0) is such."""
    operands = node.ufl_operands
    if isinstance(node, classes.Conditional):
        return operands
    if isinstance(node, classes.MaxValue | classes.MinValue):
        return (ufl.gt if isinstance(node, classes.MaxValue) else ufl.lt)(*operands), *operands
    if isinstance(node, classes.Sum | classes.Product):
        for number, other in (operands, operands[::-1]):
            switch = _as_switch(other) if isinstance(number, classes.RealValue) else None
            if switch and all(isinstance(each, _NUMBERS) for each in switch[1:]):
                return switch[0], *(type(node)(number, each) for each in switch[1:])
    return None


def _chosen(condition: Any, then: _Leading, otherwise: _Leading) -> _Leading:
    return _Leading(*(_if(condition, *pair) for pair in zip(then, otherwise, strict=True)))


def _beside(taken: _Leading, other: _Leading) -> _Leading:
    """A branch of a conditional. The other may begin right here, as for the sign of zero."""
    least = _if(_less(other.order, 0), 0, other.order)
    yields = _less(least + _SLACK, taken.order)
    return _Leading(_if(yields, least, taken.order), _if(yields, 0, taken.coefficient))


def _combined(node: classes.Expr, operands: list[_Leading]) -> _Leading:
    (z, c), (other_z, other_c) = operands[0], operands[-1]
    match node:
        case classes.Sum():
            is_lower, is_higher = _less(z + _SLACK, other_z), _less(other_z + _SLACK, z)
            total = _if(is_higher, 0, c) + _if(is_lower, 0, other_c)
            return _Leading(_if(is_lower, z, other_z), total)
        case classes.Product():
            return _Leading(z + other_z, c * other_c)
        case classes.Division() if isinstance(other_c, classes.RealValue):
            return _Leading(z, c / other_c)
        case classes.Division():
            return _Leading(_if(ufl.eq(other_c, 0), _UNKNOWN, z - other_z), c / other_c)
        case classes.Sqrt():
            return _Leading(z / 2, ufl.sqrt(c))
        case classes.Power():
            exponent = node.ufl_operands[1]
            power = float(exponent) if isinstance(exponent, classes.RealValue) else exponent
            order = _if(_less(power, 0), _if(ufl.eq(c, 0), _UNKNOWN, power * z), power * z)
            return _Leading(order, c**exponent)
        case classes.Abs():
            return _Leading(z, abs(c))
        case classes.Ln():
            is_finite = _less(abs(z), _SLACK)
            order = _if(ufl.eq(c, 0), _UNKNOWN, _if(is_finite, 0, _LOGARITHM))
            return _Leading(order, _if(is_finite, ufl.ln(c), 1))
    is_small = _less(_SLACK, z)
    values = [ufl.as_ufl(_if(_less(_SLACK, order), 0, each)) for order, each in operands]
    value, order = reconstruct(node, *values), 0
    if isinstance(node, _LIKE_IDENTITY):
        value, order = _if(is_small, c, value), _if(is_small, z, 0)
    for operand in operands:
        order = _if(_less(operand.order, -_SLACK), _UNKNOWN, order)
    return _Leading(order, value)


def _less(left: Any, right: Any) -> Any:
    is_symbolic = isinstance(left, classes.Expr) or isinstance(right, classes.Expr)
    return ufl.lt(left, right) if is_symbolic else left < right


def _both(left: Any, right: Any) -> Any:
    if isinstance(left, bool):
        return left and right
    return (right and left) if isinstance(right, bool) else ufl.And(left, right)


def _if(condition: Any, then: Any, otherwise: Any) -> Any:
    if isinstance(condition, bool) or then is otherwise:
        return then if condition is True else otherwise
    return ufl.conditional(condition, then, otherwise)
