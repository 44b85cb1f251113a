"""Functionals of a trajectory."""

import numbers

import numpy as np
import ufl
from ufl.core.expr import Expr

from fe_opt.assembly.variables import StepwiseVariable
from fe_opt.errors import ProblemError
from fe_opt.functionals.functional import (
    Functional,
    FunctionalLike,
    Placeholder,
    expression_of,
    placeholders,
)
from fe_opt.functionals.scenarios import scenarios_in
from fe_opt.parallel import Array
from fe_opt.symbolic.structure import inputs


class TimePlaceholder(Placeholder):
    """The sum of a functional over `times`; or, if that is None, its integral over time.

    Each of `series` has a row for each of the times.
    """

    def __init__(
        self,
        domain: ufl.Mesh,
        expression: Expr,
        times: Array | None,
        series: tuple[StepwiseVariable, ...] = (),
    ) -> None:
        super().__init__(domain)
        self.expression, self.times, self.series = expression, times, series


def over_times(
    f: FunctionalLike, times: Array | None, series: tuple[StepwiseVariable, ...] = ()
) -> Functional:
    """The functional of a `TimePlaceholder`."""
    expression = expression_of(f)
    if any(isinstance(placeholder, TimePlaceholder) for placeholder in placeholders(expression)):
        raise ProblemError("time_integral, at_time and time series cannot be nested.")
    if scenarios_in(expression):
        raise ProblemError(
            "A functional of scenarios cannot be taken in time. Put time_integral or at_time "
            "inside it: scenarios.sum(time_integral(f))."
        )
    if not inputs(expression):
        raise ProblemError("A functional of a trajectory must hold a form or a Constant.")
    return Functional(
        TimePlaceholder(inputs(expression)[0].ufl_domain(), expression, times, series)
    )


def time_integral(f: FunctionalLike) -> Functional:
    """∫ f dt over the whole run, for a form, a functional or an expression of Constants.

    The rule is the scheme's own: the right end for backward Euler, the trapezoid for
    Crank–Nicolson, and weights θ and 1 − θ in general. A per-step control has its step's value
    at both ends.

    f may hold `Dt` of states and per-step controls. That of a state is its difference quotient
    over each step. That of a control is the one between the middles of neighbouring steps, and
    zero in the first and the last half step.
    """
    return over_times(f, None)


def at_time(f: FunctionalLike, t: float) -> Functional:
    """The value of f at any time `t` of the run. Between two steps, states are interpolated.

    A per-step control has the value of the step that holds t or ends there, or at first of the
    first step. f may hold `Dt`, as in `time_integral`.
    """
    if not isinstance(t, numbers.Real) or not np.isfinite(t):
        raise ProblemError(f"at_time takes a functional, then a time as a number; not {t!r}.")
    return over_times(f, np.array([float(t)]))
