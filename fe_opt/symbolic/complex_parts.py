"""Complex-valued UFL on a real build: each expression is rewritten as its two real parts."""

import functools
from collections.abc import Callable
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.traversal import unique_post_traversal

from fe_opt.errors import ProblemError
from fe_opt.symbolic.structure import Symbolic, domains
from fe_opt.upstream import reconstruct

type Pair = tuple[Any, Any]  # The imaginary part is None where the node is plainly real.

_LINEAR = (classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.Restricted)


def as_complex(pair: classes.Expr, /) -> classes.Expr:
    """re + i·im, for a Function, test function or Constant that holds both parts.

    Its element is either of shape (2, ...), or a mixed element of two equal ones.
    """
    is_field = isinstance(pair, classes.FormArgument)
    parts = ufl.split(pair) if is_field and pair.ufl_element().is_mixed else pair
    if not isinstance(parts, tuple) and getattr(parts, "ufl_shape", ())[:1] == (2,):
        parts = (pair[0, ...], pair[1, ...])
    if (
        not (isinstance(parts, tuple) and len(parts) == 2)
        or parts[0].ufl_shape != parts[1].ufl_shape
    ):
        raise ProblemError(
            "as_complex takes something of two equal parts, such as a Function in the space "
            '("Lagrange", degree, (2,)).'
        )
    return parts[0] + 1j * parts[1]


def real_part(symbolic: Symbolic | complex, /) -> Symbolic:
    """The real part of a form or expression that holds complex numbers, in real UFL.

    Of a residual whose test function is `as_complex(v)`, it is the whole equation.
    """
    return _part(symbolic, 0)


def imag_part(symbolic: Symbolic | complex, /) -> Symbolic:
    """The imaginary part of a form or expression, in real UFL."""
    return _part(symbolic, 1)


def _part(symbolic: Any, index: int) -> Any:
    if not isinstance(symbolic, ufl.Form | classes.Expr | int | float | complex):
        raise ProblemError(f"Expected a UFL form or expression, not a {type(symbolic).__name__}.")
    known: dict[classes.Expr, Pair] = {}

    def convert(root: classes.Expr) -> classes.Expr:
        for node in unique_post_traversal(root):
            known[node] = _split(node, [known[operand] for operand in node.ufl_operands])
        return _filled(known[root])[index]

    return map_integrands(convert, apply_algebra_lowering(ufl.as_ufl(symbolic)))


def _split(node: classes.Expr, operands: list[Pair]) -> Pair:
    match node:
        case classes.ComplexValue():
            return ufl.as_ufl(node.value().real), ufl.as_ufl(node.value().imag)
        case classes.Conj():
            return operands[0][0], _negated(operands[0][1])
        case classes.Real() | classes.Imag():
            return _filled(operands[0])[isinstance(node, classes.Imag)], None
        case classes.Power(ufl_operands=(classes.Abs(), exponent)) if exponent == ufl.as_ufl(2):
            # A root, squared, would have no derivative at zero.
            if isinstance(root := operands[0][0], classes.Sqrt):
                return root.ufl_operands[0], None
    if all(im is None for _, im in operands):
        reals = [re for re, _ in operands]
        is_same = all(new is old for new, old in zip(reals, node.ufl_operands, strict=True))
        return node if is_same else _rebuilt(node, *reals), None
    if isinstance(node, (*_LINEAR, classes.Grad, classes.Variable)):
        return _each(
            lambda part: _rebuilt(node, part, *node.ufl_operands[1:]), _filled(operands[0])
        )
    if isinstance(node, classes.Sum | classes.ListTensor):
        return _each(
            lambda parts: _rebuilt(node, *parts), zip(*map(_filled, operands), strict=True)
        )
    if isinstance(node, classes.Conditional):
        branches = zip(*map(_filled, operands[1:]), strict=True)
        return _each(lambda parts: ufl.conditional(operands[0][0], *parts), branches)
    if type(node) not in _FUNCTIONS:
        raise ProblemError(f"{type(node).__name__} of a complex value is not supported.")
    return _FUNCTIONS[type(node)](*map(_filled, operands))


def _rebuilt(node: classes.Expr, *operands: classes.Expr) -> classes.Expr:
    if isinstance(node, classes.Grad) and not domains(operands[0]):
        return classes.Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)
    if isinstance(node, classes.Variable) and type(node.label()) is not classes.Label:
        # Each part of a time derivative is a time derivative of its own.
        is_zero = isinstance(operands[0], classes.Zero)
        return operands[0] if is_zero else classes.Variable(operands[0], type(node.label())())
    return reconstruct(node, *operands)


def _each(convert: Callable[[Any], Any], parts: Any) -> Pair:
    re, im = map(convert, parts)
    return re, im


def _filled(pair: Pair) -> Pair:
    re, im = pair
    if im is None:
        im = classes.Zero(re.ufl_shape, re.ufl_free_indices, re.ufl_index_dimensions)
    return re, im


def _negated(part: Any) -> Any:
    return None if part is None else -part


def _product(a: Pair, b: Pair) -> Pair:
    times = classes.Product  # The * operator would sum over indices that the factors share.
    return times(a[0], b[0]) - times(a[1], b[1]), times(a[0], b[1]) + times(a[1], b[0])


def _quotient(a: Pair, b: Pair) -> Pair:
    if isinstance(b[1], classes.Zero):
        return a[0] / b[0], a[1] / b[0]
    return _each(lambda part: part / _squared_modulus(b), _product(a, (b[0], -b[1])))


def _power(base: Pair, exponent: Pair) -> Pair:
    is_real = isinstance(exponent[0], classes.RealValue) and isinstance(exponent[1], classes.Zero)
    if is_real and float(exponent[0]).is_integer() and float(exponent[0]) > 0:
        return functools.reduce(_product, [base] * int(exponent[0]))
    return _exp(_product(exponent, _ln(base)))


def _squared_modulus(z: Pair) -> classes.Expr:
    return z[0] ** 2 + z[1] ** 2


def _exp(z: Pair) -> Pair:
    return ufl.exp(z[0]) * ufl.cos(z[1]), ufl.exp(z[0]) * ufl.sin(z[1])


def _ln(z: Pair) -> Pair:
    return ufl.ln(_squared_modulus(z)) / 2, ufl.atan2(z[1], z[0])


_FUNCTIONS: dict[type, Callable[..., Pair]] = {
    classes.Product: _product,
    classes.Division: _quotient,
    classes.Power: _power,
    classes.Exp: _exp,
    classes.Ln: _ln,
    classes.Sqrt: lambda z: _exp(_each(lambda part: part / 2, _ln(z))),
    classes.Abs: lambda z: (ufl.sqrt(_squared_modulus(z)), None),
    classes.Sin: lambda z: (ufl.sin(z[0]) * ufl.cosh(z[1]), ufl.cos(z[0]) * ufl.sinh(z[1])),
    classes.Cos: lambda z: (ufl.cos(z[0]) * ufl.cosh(z[1]), -ufl.sin(z[0]) * ufl.sinh(z[1])),
}
