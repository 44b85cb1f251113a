"""Time derivatives in costs: a variable of its own stands for the rate of each that evolves."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from dolfinx import fem
from ufl import classes

from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.variables import Variable, as_variable, without_views
from fe_opt.errors import ProblemError
from fe_opt.symbolic.derivatives import expand
from fe_opt.symbolic.marked_rates import replace_time_derivatives
from fe_opt.symbolic.structure import Symbolic, degrees, inputs


class RateNames:
    """Puts rates in the place of `Dt`. Whoever evaluates the result gives them values. Collective.

    Attributes:
        rates: For each of the `evolving` variables that was met in a `Dt`, its rate.
    """

    def __init__(self, cache: DependencyCache, evolving: Sequence[Variable] | None) -> None:
        """`evolving` is None for a functional that is not taken in time."""
        self._cache, self._evolving = cache, evolving
        self.rates: dict[Variable, Variable] = {}

    def named(self, symbolic: Symbolic) -> Symbolic:
        """A form or expression without its `Dt`."""
        return replace_time_derivatives(symbolic, self._rate_of)

    def _rate_of(self, node: classes.Variable) -> classes.Expr:
        if self._evolving is None:
            raise ProblemError(
                "Dt can be used only in the residual of a TransientPDE, or in a functional of its "
                "trajectory: within time_integral, at_time, or a point_misfit with times."
            )
        operand = expand(without_views(expand(node.expression()), self._evolving))
        held = [each for each in self._evolving if each.occurs_in(operand)]
        terminals = [each.terminal for each in held]
        if not held or len(held) < len(inputs(operand)):
            raise ProblemError(
                "Dt in a cost takes only transient states, and the per-step controls of a "
                "ReducedFunctional. Keep other Functions, Constants and the time outside it: "
                "write rho * Dt(u), not Dt(rho * u)."
            )
        if degrees(operand, terminals)[1] > 1:
            raise ProblemError(
                "Dt in a cost takes only linear expressions. Use the chain rule: write "
                "2 * q * Dt(q), not Dt(q**2)."
            )
        for each in held:
            self.rates[each] = self._cache.lookup(("rate", each), (), partial(self._new, each))
        first, *others = (v.differentiate(operand, self.rates[v].terminal) for v in held)
        return sum(others, first)

    def _new(self, variable: Variable) -> Variable:
        if variable.is_distributed:
            terminal = fem.Function(variable.space, name=f"Dt({variable.terminal.name})")
        else:
            terminal = fem.Constant(variable.space.ufl_domain(), np.zeros_like(variable.values))
        self._cache.expect_changes([rate := as_variable(terminal)])
        return rate
