"""Taking `Dt` out of costs and inner products, before an expansion loses its mark."""

from collections.abc import Callable

import ufl
from ufl import classes

from fe_opt.errors import ProblemError
from fe_opt.symbolic.derivatives import differentiate, expand, substitute
from fe_opt.symbolic.structure import Symbolic, arguments, degrees, find, inputs, replace
from fe_opt.symbolic.time_markers import time_derivatives


def replace_time_derivatives(
    symbolic: Symbolic, rule: Callable[[classes.Variable], classes.Expr]
) -> Symbolic:
    """With `rule(node)` in the place of each result of `Dt`."""
    marked = time_derivatives(symbolic)
    if any(time_derivatives(node.expression()) for node in marked):
        raise ProblemError("Dt cannot be nested in a cost or an inner product.")
    if marked and find(symbolic, (classes.CoefficientDerivative, classes.VariableDerivative)):
        raise ProblemError(
            "A cost or an inner product cannot hold Dt together with ufl.derivative or ufl.diff. "
            "Write that derivative out."
        )
    return replace(symbolic, {node: rule(node) for node in marked})


def split_by_rates(product: ufl.Form) -> tuple[ufl.Form, ufl.Form]:
    """The bilinear forms a and b for which product(p, v) = a(p, v) + b(Dt(p), Dt(v))."""
    test, trial = tags = [ufl.Constant(product.integrals()[0].ufl_domain()) for _ in range(2)]

    def tagged(node: classes.Variable) -> classes.Expr:
        held = arguments(node)
        if len(held) != 1 or inputs(node) or degrees(expand(node.expression()), held) != (1, 1):
            raise ProblemError("In an inner product, Dt takes only the trial or the test function.")
        return tags[held[0].number()] * node.expression()

    form = expand(replace_time_derivatives(product, tagged))
    for one, other in (tags, tags[::-1]):
        if not substitute(differentiate(form, one, one), {other: 0}).empty():
            raise ProblemError(
                "A term of an inner product has Dt of both the trial and the test function, or "
                "of neither."
            )
    rates = differentiate(differentiate(form, test, test), trial, trial)
    return substitute(form, dict.fromkeys(tags, 0)), substitute(rates, dict.fromkeys(tags, 1))
