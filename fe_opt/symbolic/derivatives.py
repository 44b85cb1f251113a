"""Gateaux derivatives with respect to functions and constants, with zeros removed."""

from collections.abc import Mapping

import basix.ufl
import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_restrictions import apply_restrictions
from ufl.algorithms.map_integrands import map_integrands

from fe_opt.errors import ProblemError
from fe_opt.symbolic.powers import square_without_abs
from fe_opt.symbolic.structure import (
    Symbolic,
    arguments,
    cell_of,
    expressions,
    find,
    nodes,
    rebuilt,
    replace,
    rewrite,
)

_COMPOUND = (
    classes.CompoundTensorOperator,
    classes.Div,
    classes.NablaDiv,
    classes.NablaGrad,
    classes.Curl,
)


class ConstantSpace(ufl.FunctionSpace):
    """The space of a constant's values, for the arguments that its derivatives bring."""

    def __init__(self, domain: ufl.Mesh, shape: tuple[int, ...]) -> None:
        super().__init__(domain, basix.ufl.real_element(cell_of(domain).cellname, shape))


def space_of(variable: classes.Terminal) -> ufl.FunctionSpace:
    """The space in which a function or a constant varies."""
    if isinstance(variable, ufl.Constant):
        return ConstantSpace(variable.ufl_domain(), variable.ufl_shape)
    return variable.ufl_function_space()


def expand(symbolic: Symbolic) -> Symbolic:
    """Write out tensor algebra and derivatives; integrals that vanish drop out."""
    special = find(symbolic, (classes.ComplexValue, classes.Abs))
    if any(isinstance(node, classes.ComplexValue) for node in special):
        raise ProblemError(
            "A form or value holds a complex number. Wrap it in fo.real_part(...): for a residual "
            "tested with fo.as_complex(v), that is the whole equation."
        )
    # Most of what comes here needs few of these passes, and each is dear even if it does nothing.
    if find(symbolic, _COMPOUND):
        symbolic = apply_algebra_lowering(symbolic)
    if find(symbolic, (classes.Conj, classes.Real, classes.Imag)):
        symbolic = rewrite(symbolic, _as_real)
    if special:
        symbolic = square_without_abs(symbolic)
    if any(map(_is_pending, nodes(symbolic))):
        return apply_derivatives(symbolic)
    return _without_zeros(symbolic)


def _as_real(node: classes.Expr, *operands: classes.Expr) -> classes.Expr:
    if isinstance(node, classes.Imag):
        raise ValueError("Unexpected imag in real expression.")
    return (
        operands[0] if isinstance(node, classes.Conj | classes.Real) else rebuilt(node, *operands)
    )


def _is_pending(node: classes.Expr) -> bool:
    """Whether it is a derivative that can be written out further."""
    if isinstance(node, classes.Grad):
        return not isinstance(node.ufl_operands[0], classes.FormArgument)
    return isinstance(node, classes.Derivative)


def _without_zeros(symbolic: Symbolic) -> Symbolic:
    has_zeros = any(map(is_zero, expressions(symbolic)))
    return map_integrands(lambda integrand: integrand, symbolic) if has_zeros else symbolic


def is_zero(symbolic: Symbolic) -> bool:
    """Whether an expanded form or expression vanishes identically."""
    if isinstance(symbolic, ufl.Form):
        return symbolic.empty()
    return isinstance(symbolic, classes.Zero)


def substitute(symbolic: Symbolic, mapping: Mapping[classes.Expr, classes.Expr]) -> Symbolic:
    """Replace terminals, and expand what the replacements bring."""
    return expand(replace(symbolic, mapping)) if mapping else symbolic


def differentiate(
    symbolic: Symbolic, variable: classes.Terminal, direction: classes.Expr | None = None
) -> Symbolic:
    """The derivative of an expanded form or expression; by default it has one more argument."""
    if direction is None:
        direction = ufl.Argument(space_of(variable), len(arguments(symbolic)))
    if not isinstance(symbolic, ufl.Form):
        return _differentiate_expression(symbolic, variable, direction)
    integrals = []
    for integral in symbolic.integrals():
        seen_from = direction
        if isinstance(variable, ufl.Constant) and integral.integral_type() == "interior_facet":
            # A constant needs no side, but the argument that takes its place does.
            integral, seen_from = apply_restrictions(integral), direction("+")
        derivative = _differentiate_expression(integral.integrand(), variable, seen_from)
        integrals.append(integral.reconstruct(derivative))
    return _without_zeros(ufl.Form(integrals))


def _differentiate_expression(
    expression: classes.Expr, variable: classes.Terminal, direction: classes.Expr
) -> classes.Expr:
    if not isinstance(variable, ufl.Constant):
        return expand(ufl.derivative(expression, variable, direction))
    # UFL differentiates only with respect to coefficients.
    stand_in = ufl.Coefficient(space_of(variable))
    derivative = ufl.derivative(replace(expression, {variable: stand_in}), stand_in, direction)
    return replace(expand(derivative), {stand_in: variable})
