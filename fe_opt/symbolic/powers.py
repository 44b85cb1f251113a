"""Small whole powers as products: compilers call the slow `pow` for anything above a square."""

import functools

from ufl import classes
from ufl.corealg.map_dag import map_expr_dag

from fe_opt import shortcuts
from fe_opt.symbolic.structure import rebuilt

_HIGHEST = 8


def multiply_out_powers(expression: classes.Expr) -> classes.Expr:
    """The same expression, with no power from 3 to 8."""
    return map_expr_dag(_multiplied, expression) if shortcuts.allowed() else expression


def _multiplied(node: classes.Expr, *operands: classes.Expr) -> classes.Expr:
    if isinstance(node, classes.Power) and isinstance(operands[1], classes.RealValue):
        exponent = float(operands[1])
        if exponent.is_integer() and 2 < exponent <= _HIGHEST:
            return functools.reduce(classes.Product, [operands[0]] * int(exponent))
    return rebuilt(node, *operands)
