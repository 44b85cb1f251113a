"""Giving each time derivative a coefficient, its rate, before anything is expanded.

UFL takes `Dt(u)` for another name of u. Once it has expanded a gradient, the mark is gone.
"""

from collections.abc import Mapping, Sequence

import basix.ufl
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.map_dag import map_expr_dag

from fe_opt.errors import ProblemError
from fe_opt.symbolic.derivatives import differentiate, expand, substitute
from fe_opt.symbolic.structure import arguments, domains, inputs, rebuilt
from fe_opt.symbolic.time_markers import time_derivatives

type Rates = Mapping[ufl.Coefficient, classes.Expr]


def name_rates(forms: Sequence[ufl.Form], mesh: ufl.Mesh) -> tuple[list[ufl.Form], Rates]:
    """The forms with a coefficient in place of each time derivative, and the operand of each.

    That of a second derivative holds the coefficient of the first.
    """
    rates: dict[ufl.Coefficient, classes.Expr] = {}
    names: dict[classes.Expr, ufl.Coefficient] = {}

    def named(node: classes.Expr, *operands: classes.Expr) -> classes.Expr:
        # Not ufl.replace, which first expands a form that holds a ufl.derivative.
        if node in names:
            return names[node]
        if type(node) is classes.CoefficientDerivative:
            return _varied(rates, *operands)
        return rebuilt(node, *operands)

    for node in dict.fromkeys(node for form in forms for node in time_derivatives(form)):
        operand = expand(map_expr_dag(named, node.expression()))
        names[node] = rate = _rate_of(operand, mesh)
        rates[rate] = operand
    return [map_integrands(lambda e: map_expr_dag(named, e), form) for form in forms], rates


def inner_rates(rates: Rates) -> Rates:
    """Those that are inside others."""
    return {each: rates[each] for e in rates.values() for each in inputs(e) if each in rates}


def by_chain_rule(
    expression: classes.Expr, slopes: Mapping[classes.Expr, classes.Expr]
) -> classes.Expr:
    """The time derivative of an expression, given those of the terminals that change."""
    terms = [differentiate(expression, w, slopes[w]) for w in inputs(expression) if w in slopes]
    return sum(terms, ufl.zero(expression.ufl_shape))


def _rate_of(operand: classes.Expr, mesh: ufl.Mesh) -> ufl.Coefficient:
    """It has the operand's degree, from which the quadrature is estimated."""
    if arguments(operand):
        raise ProblemError("In a residual, Dt takes an expression without test functions.")
    domain = [*domains(operand), mesh][0]
    degree = max(int(np.max(estimate_total_polynomial_degree(operand))), 1)
    element = basix.ufl.element(
        "DG", domain.ufl_cell().cellname, min(degree, 6), shape=operand.ufl_shape
    )
    return ufl.Coefficient(ufl.FunctionSpace(domain, element))


def _varied(rates: Rates, potential: classes.Expr, *variation: classes.Expr) -> classes.Expr:
    """A ufl.derivative, in which a rate varies as its operand does: think of a dissipation."""
    total = classes.CoefficientDerivative(potential, *variation)
    for rate in [each for each in inputs(potential) if each in rates]:
        stand_in = ufl.Coefficient(rate.ufl_function_space())
        change = expand(_varied(rates, rates[rate], *variation))
        total += substitute(differentiate(expand(potential), rate, stand_in), {stand_in: change})
    return total
