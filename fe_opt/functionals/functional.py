"""Functionals: smooth functions of integrals, point values and constants."""

from __future__ import annotations

import functools
import math
import numbers
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import ufl
from ufl import classes

from fe_opt.errors import ProblemError
from fe_opt.symbolic.derivatives import expand
from fe_opt.symbolic.marked_rates import replace_time_derivatives
from fe_opt.symbolic.structure import arguments, balanced_sum, find, inputs
from fe_opt.symbolic.time_markers import reject_time_derivatives

type FunctionalLike = Functional | ufl.Form | classes.Expr | float


class Placeholder(ufl.Constant):
    """A placeholder for a number that has to be computed. The outer function is UFL in these."""


class FormPlaceholder(Placeholder):
    """The value of a form."""

    def __init__(self, form: ufl.Form) -> None:
        super().__init__(form.integrals()[0].ufl_domain())
        self.form = form


class StepPlaceholder(FormPlaceholder):
    """The value of a form that belongs to a whole time step, rather than to its end."""


class RatePlaceholder(Placeholder):
    """A `Dt` of Constants. Its mark would not survive the expansion of the outer function."""

    def __init__(self, derivative: classes.Variable) -> None:
        if not inputs(derivative):
            raise ProblemError("Dt in a cost takes a state or a per-step control, not a number.")
        super().__init__(inputs(derivative)[0].ufl_domain(), derivative.ufl_shape)
        self.derivative = derivative


def placeholders(expression: classes.Expr) -> list[Placeholder]:
    """The placeholders of an outer function."""
    return [terminal for terminal in inputs(expression) if isinstance(terminal, Placeholder)]


class _Terms(list[classes.Expr]):
    @functools.cached_property
    def total(self) -> classes.Expr:
        return balanced_sum(self)


def _terms_of(given: FunctionalLike) -> _Terms:
    if isinstance(given, Functional):
        return given._terms  # noqa: SLF001
    return given if isinstance(given, _Terms) else _Terms([_outer_expression(given)])


def expression_of(functional: FunctionalLike) -> classes.Expr:
    """The outer function of a functional, in its placeholders."""
    return _terms_of(functional).total


def _binary(
    operation: Callable[..., classes.Expr], reflected: bool = False
) -> Callable[[Functional, FunctionalLike], Functional]:
    def method(self: Functional, other: FunctionalLike) -> Functional:
        operands = (expression_of(self), expression_of(other))
        return Functional(operation(*(reversed(operands) if reflected else operands)))

    return method


class Functional:
    """A number that depends on states and controls, with exact first and second derivatives.

    Functionals combine by `+ - * / **` with each other, and with forms, numbers and Constants.
    `f <= b`, `f >= b` and `f.equals(b)` are constraints for `minimize`.

    Args:
        form: A UFL form without test functions, or a scalar expression of Constants.
    """

    __array_ufunc__ = None  # Makes NumPy scalars defer to our operators.

    def __init__(self, form: FunctionalLike) -> None:
        self._terms = _terms_of(form)

    def __add__(self, other: FunctionalLike) -> Functional:
        return Functional(_Terms(self._terms + _terms_of(other)))

    def __sub__(self, other: FunctionalLike) -> Functional:
        return self + -Functional(other)

    def __rsub__(self, other: FunctionalLike) -> Functional:
        return -self + other

    __radd__ = __add__
    __mul__, __rmul__ = _binary(operator.mul), _binary(operator.mul, True)
    __truediv__, __rtruediv__ = _binary(operator.truediv), _binary(operator.truediv, True)
    __pow__, __rpow__ = _binary(operator.pow), _binary(operator.pow, True)

    def __neg__(self) -> Functional:
        return Functional(-expression_of(self))

    def __abs__(self) -> Functional:
        return self.apply(abs)

    def apply(self, function: Callable[[classes.Expr], classes.Expr]) -> Functional:
        """function(self), for a function written in UFL, such as `ufl.sqrt`."""
        return Functional(function(expression_of(self)))

    def __le__(self, bound: FunctionalLike) -> Constraint:
        return _constraint(self, bound, 1, is_equality=False)

    def __ge__(self, bound: FunctionalLike) -> Constraint:
        return _constraint(self, bound, -1, is_equality=False)

    def equals(self, value: FunctionalLike) -> Constraint:
        """The constraint that the functional has this value."""
        return _constraint(self, value, 1, is_equality=True)


@dataclass(frozen=True, eq=False)
class Constraint:
    """`function` ≤ 0, or `function` = 0. `size` is that of the bound, if that is a number."""

    function: Functional
    is_equality: bool
    size: float

    def __bool__(self) -> bool:
        raise ProblemError(
            "A constraint is not true or false. Write a <= f <= b as two constraints, and use "
            "evaluate(f) to compare the present value."
        )


def _constraint(
    functional: Functional, bound: FunctionalLike, sign: int, is_equality: bool
) -> Constraint:
    size = abs(float(bound)) if isinstance(bound, numbers.Real) else 0.0
    return Constraint(sign * (functional - bound), is_equality, size)


def _outer_expression(given: Any) -> classes.Expr:
    if isinstance(given, ufl.Form):
        if arguments(given):
            raise ProblemError(
                "A cost or functional must be a scalar, but this form has a test function."
            )
        return classes.Zero() if given.empty() else FormPlaceholder(given)
    if isinstance(given, numbers.Real):
        if not math.isfinite(given):
            raise ProblemError(f"A functional cannot hold the number {given}.")
        return ufl.as_ufl(int(given) if isinstance(given, numbers.Integral) else float(given))
    if not isinstance(given, classes.Expr):
        raise ProblemError(
            "A cost or functional must be a scalar: a UFL form, a Functional, or an expression "
            f"of Constants. This is a {type(given).__name__}."
        )
    if given.ufl_shape or given.ufl_free_indices:
        raise ProblemError(
            f"A cost or functional must be a scalar, not of shape {given.ufl_shape}."
        )
    if find(given, (classes.FormArgument, classes.GeometricQuantity)):
        raise ProblemError(
            "A cost or functional must be a scalar, but this expression varies in space. "
            "Multiply it by a measure such as ufl.dx, or use point_value."
        )
    named = replace_time_derivatives(given, RatePlaceholder)
    reject_time_derivatives(named)  # No other mark of a residual may be left.
    return expand(named)
