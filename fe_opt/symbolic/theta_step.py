"""From a residual with time derivatives to the residual of one θ-step.

With r the rates, F(u, r, t) = M(u, t)·r + A(u, t) and Δ the change of the rates' operands over a
step of length k, the step is

    (θM_new + (1−θ)M_old)·Δ + θk·A_new + (1−θ)k·A_old.

Terms marked implicit, and equations with no rate in them, are taken at the new time alone.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_indices

from fe_opt.symbolic.derivatives import differentiate, expand, is_zero, substitute
from fe_opt.symbolic.rates import Rates
from fe_opt.symbolic.structure import Symbolic, arguments, degrees, inputs, replace
from fe_opt.symbolic.time_markers import IMPLICIT
from fe_opt.upstream import Element

type Values = Mapping[classes.Terminal, classes.Expr]


@dataclass(frozen=True)
class StepWeights:
    """Constants for k, θ, θk and (1−θ)k. `new` or `old` is None if it is always zero."""

    length: ufl.Constant
    theta: ufl.Constant
    new: ufl.Constant | None
    old: ufl.Constant | None


def old_values(
    forms: Sequence[ufl.Form], rates: Rates, states: Sequence[ufl.Coefficient], earlier: Values
) -> Values:
    """What stands for states and time at the old end; `earlier` maps them to their old values.

    Components such as a pressure keep their new value. Those are in no time derivative and no
    algebraic equation. Averaged in time, they would be determined only through their mean over
    each step, and oscillate for ever.
    """
    old, algebraic = dict(earlier), [_by_kind_of_equation(form, rates)[1] for form in forms]
    if all(form.empty() for form in algebraic):
        return old
    # Dt(w)[0] makes no other component of w evolve.
    fixing = algebraic + [
        operand[index]
        for rate, operand in rates.items()
        for index, is_used in np.ndenumerate(appears(rate, forms))
        if is_used
    ]
    for state in states:
        if not (is_fixed := appears(state, fixing)).all():
            old[state] = _masked(earlier[state], is_fixed) + _masked(state, ~is_fixed)
    return old


def theta_step(
    forms: Sequence[ufl.Form],
    rates: Rates,
    earlier: Values,
    old: Values,
    weights: StepWeights,
    *,
    is_impulse: bool = False,
) -> list[ufl.Form]:
    """One form for each. With `is_impulse`, each is k times the mean of its residual."""
    changes = {rate: expand(e - replace(e, earlier)) for rate, e in rates.items()}
    quotients = {rate: change / weights.length for rate, change in changes.items()}
    differential, algebraic = zip(*(_by_kind_of_equation(f, rates) for f in forms), strict=True)
    is_impulse |= any(IMPLICIT in each.metadata() for f in forms for each in f.integrals())
    # To solve, any factor would do. θk keeps a saddle point symmetric, and the matrix unchanged.
    algebraic_weight = weights.length if is_impulse or weights.new is None else weights.new

    def step(integral: ufl.Integral) -> ufl.Form:
        form, total = ufl.Form([integral]), ufl.Form([])
        if IMPLICIT in integral.metadata():
            return _times(weights.length, substitute(form, quotients))
        if degrees(form, rates)[1] == 1:
            mass = sum((differentiate(form, rate, rate) for rate in rates), ufl.Form([]))
            total = substitute(_averaged(mass, old, weights), changes)
            form = _without(form, rates)
        for weight, values in ((weights.new, {}), (weights.old, old)):
            if weight is not None:
                total += _times(weight, substitute(substitute(form, values), quotients))
        return total

    return [
        sum(map(step, evolving.integrals()), _times(algebraic_weight, fixed))
        for evolving, fixed in zip(differential, algebraic, strict=True)
    ]


def _times(factor: classes.Expr, form: ufl.Form) -> ufl.Form:
    return ufl.Form([each.reconstruct(factor * each.integrand()) for each in form.integrals()])


def _without(form: ufl.Form, rates: Rates) -> ufl.Form:
    return substitute(form, {rate: ufl.zero(rate.ufl_shape) for rate in rates})


def _averaged(mass: ufl.Form, old: Values, weights: StepWeights) -> ufl.Form:
    if weights.old is None or not any(variable in old for variable in inputs(mass)):
        return mass
    if weights.new is None:
        return substitute(mass, old)
    return _times(weights.theta, mass) + _times(1 - weights.theta, substitute(mass, old))


def _by_kind_of_equation(form: ufl.Form, rates: Rates) -> tuple[ufl.Form, ufl.Form]:
    """The equations of a form in which there is a rate, and the others."""
    [test] = arguments(form)
    terms = [differentiate(form, rate, rate) for rate in rates]
    stand_in = ufl.Coefficient(test.ufl_function_space())

    def has_rate(part: classes.Expr) -> bool:
        return any(_varies(ufl.replace(t, {test: stand_in}), stand_in, part) for t in terms)

    evolving = _components(test, has_rate)
    if evolving.all() or not evolving.any():
        return (form, ufl.Form([])) if evolving.any() else (ufl.Form([]), form)
    tested = ufl.replace(form, {test: stand_in})
    parts = [differentiate(tested, stand_in, _masked(test, mask)) for mask in (evolving, ~evolving)]
    return parts[0], _without(parts[1], rates)


def appears(function: ufl.Coefficient, places: Sequence[Symbolic]) -> np.ndarray:
    """For each component, whether any of `places` depends on it."""
    holding = [place for place in places if function in inputs(place)]
    return _components(function, lambda part: any(_varies(x, function, part) for x in holding))


def _varies(symbolic: Symbolic, variable: ufl.Coefficient, part: classes.Expr) -> bool:
    # Writing out the sums over indices reveals the components that are multiplied by zero.
    return not is_zero(expand_indices(differentiate(symbolic, variable, part)))


def _components(function: classes.FormArgument, test: Callable[..., bool]) -> np.ndarray:
    """For each component, whether `test` holds of the function with all others masked.

    The components of an element such as Raviart–Thomas share their dofs, and so their answer.
    """
    groups = _groups(function.ufl_element(), function.ufl_domains()[0]).reshape(function.ufl_shape)
    answers = np.array([test(_masked(function, groups == g)) for g in range(groups.max() + 1)])
    return np.asarray(answers[groups])


def _groups(element: Element, domain: ufl.Mesh) -> np.ndarray:
    size = ufl.FunctionSpace(domain, element).value_size
    if not element.is_mixed:
        return np.arange(size) if element.block_size == size else np.zeros(size, dtype=int)
    groups = np.zeros(0, dtype=int)
    for part in element.sub_elements:
        groups = np.append(groups, _groups(part, domain) + groups.max(initial=-1) + 1)
    return groups


def _masked(function: classes.Expr, mask: np.ndarray) -> classes.Expr:
    if not mask.any():
        return ufl.zero(function.ufl_shape)
    if mask.all():
        return function
    return ufl.as_tensor([_masked(function[i, ...], row) for i, row in enumerate(mask)])
