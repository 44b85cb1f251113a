"""Powers in other forms of the same value."""

import functools

import ufl
from ufl import classes

from fe_opt import shortcuts
from fe_opt.symbolic.structure import Symbolic, find, rebuilt, rewrite

_HIGHEST = 8


def multiply_out_powers(expression: classes.Expr) -> classes.Expr:
    """With no power from 3 to 8: compilers call the slow `pow` for anything above a square."""
    is_wanted = shortcuts.allowed() and find(expression, classes.Power)
    return rewrite(expression, _multiplied) if is_wanted else expression


def square_without_abs(symbolic: Symbolic, *, any_exponent: bool = False) -> Symbolic:
    """With a² for |a|², whose second derivative UFL takes to be zero at a = 0.

    `any_exponent` covers those that turn out to be 2, but changes the estimated degree.
    """

    def rewritten(node: classes.Expr, *operands: classes.Expr) -> classes.Expr:
        if isinstance(node, classes.Power | classes.Product) and type(operands[0]) is classes.Abs:
            [inside], second = operands[0].ufl_operands, operands[1]
            if isinstance(node, classes.Product):
                if second == operands[0]:
                    return classes.Product(inside, inside)
            elif isinstance(second, classes.RealValue):
                if float(second) == 2:
                    return inside**second
            elif any_exponent:
                is_square_at_rest = ufl.And(ufl.eq(second, 2), ufl.eq(inside, 0))
                return ufl.conditional(is_square_at_rest, inside**2, operands[0] ** second)
        return rebuilt(node, *operands)

    if not find(symbolic, classes.Abs):
        return symbolic
    return rewrite(symbolic, rewritten)


def _multiplied(node: classes.Expr, *operands: classes.Expr) -> classes.Expr:
    if isinstance(node, classes.Power) and isinstance(operands[1], classes.RealValue):
        exponent = float(operands[1])
        if exponent.is_integer() and 2 < exponent <= _HIGHEST:
            return functools.reduce(classes.Product, [operands[0]] * int(exponent))
    return rebuilt(node, *operands)
