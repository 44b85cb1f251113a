"""A functional of the variables' present values: the chain rule through its placeholders."""

from collections.abc import Sequence

import numpy as np
from ufl.core.expr import Expr

from fe_opt.assembly.assembled import prepare
from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.differentiable import BlockVector, ScalarForm, accumulate
from fe_opt.assembly.variables import Variable, as_variable
from fe_opt.errors import ProblemError
from fe_opt.functionals.functional import (
    FormPlaceholder,
    Placeholder,
    RatePlaceholder,
    placeholders,
)
from fe_opt.functionals.outer import OuterFunction
from fe_opt.functionals.rates import RateNames
from fe_opt.functionals.scenarios import ScenarioPlaceholder
from fe_opt.parallel import Array, local_dot, total
from fe_opt.symbolic.derivatives import substitute
from fe_opt.symbolic.structure import degrees, inputs


class InstantaneousFunctional:
    """f(a₁(x), …, aₖ(x), c) and its derivatives with respect to `variables`. Collective.

    Its Hessian is Σ fᵢ aᵢ″ + Σ fᵢⱼ aᵢ′ ⊗ aⱼ′, and the second sum is never formed. It may hold `Dt`
    of the variables that are `evolving`.

    Attributes:
        given: The expression, with its `Dt`.
        rates: By variable, what stands for its `Dt`. Derivatives are taken by these too.
        dependencies: All that it reads; in the place of a rate, the variable whose rate it is.
    """

    def __init__(
        self,
        cache: DependencyCache,
        expression: Expr,
        variables: Sequence[Variable] = (),
        evolving: Sequence[Variable] | None = None,
    ) -> None:
        self.given, names = expression, RateNames(cache, evolving)
        marked = [each for each in placeholders(expression) if isinstance(each, RatePlaceholder)]
        expression = substitute(expression, {p: names.named(p.derivative) for p in marked})
        self._forms = {each: _form_of(cache, each, names) for each in placeholders(expression)}
        self.rates = names.rates
        variables = [*variables, *(rate for v, rate in self.rates.items() if v in variables)]
        self._cache, self._variables, self._expression = cache, variables, expression
        constants = [as_variable(c) for c in inputs(expression) if not isinstance(c, Placeholder)]
        self._constants = [each for each in constants if each in variables]
        self._slots = [each.terminal for each in self._constants]
        self._outer = OuterFunction(expression, [*self._forms, *self._slots])
        self.is_sum_of_forms = self._outer.is_linear
        read = [w for form in self._forms.values() for w in form.number.dependencies]
        read += map(cache.track, constants)
        sources = {cache.track(rate): cache.track(v) for v, rate in self.rates.items()}
        self.dependencies = [sources.get(each, each) for each in read]

    def degree(self) -> float:
        """A bound on the polynomial degree in the variables."""
        inner = [form.degree_in(self._variables) for form in self._forms.values()]
        varying = [each for each, degree in zip(self._forms, inner, strict=True) if degree > 0]
        outer = degrees(self._expression, [*varying, *self._slots])[1]
        return outer and outer * max([1, *inner])

    def compile(self, order: int) -> None:
        """Compile now the derivative of one order, rather than at its first use."""
        for form in self._forms.values():
            form.compile(self._variables, order)

    def value(self) -> float:
        """The value."""
        return self._outer.value(self._point())

    def gradient(self) -> BlockVector:
        """The derivative, as dual vectors."""
        return self._combine(self._outer_gradient())

    def weighted_forms(self) -> list[tuple[float, ScalarForm]]:
        """The pairs (fᵢ, aᵢ) that count in the first sum of the Hessian."""
        pairs = zip(self._outer_gradient(), self._forms.values(), strict=False)
        return [(factor, form) for factor, form in pairs if factor != 0]

    def hessian_action(self, direction: BlockVector) -> BlockVector:
        """The derivative of `gradient` along `direction`."""
        action: BlockVector = {}
        for factor, form in self.weighted_forms():
            accumulate(action, form.hessian_action(self._variables, direction), factor)
        if self._outer.is_linear:
            return action
        change = np.zeros(self._outer.size)
        for index, form in enumerate(self._forms.values()):
            change[index] = local_product(form.gradient(self._variables), direction)
        for constant in self._constants:
            if len(direction.get(constant, ())):
                change[self._outer.slices[constant.terminal]] = direction[constant]
        change = total(self._cache.comm, change)
        return accumulate(action, self._combine(self._outer.hessian_action(self._point(), change)))

    def _point(self) -> Array:
        values = [form.number.value() for form in self._forms.values()]
        return np.concatenate([values, *(constant.values.ravel() for constant in self._constants)])

    def _outer_gradient(self) -> Array:
        # The slopes of a linear function need no integrals.
        is_linear = self._outer.is_linear
        return self._outer.gradient(np.zeros(self._outer.size) if is_linear else self._point())

    def _combine(self, weights: Array) -> BlockVector:
        """The derivative of weights·(placeholders, constants)."""
        result: BlockVector = {}
        for weight, form in zip(weights, self._forms.values(), strict=False):
            if weight != 0:
                accumulate(result, form.gradient(self._variables), weight)
        for constant in self._constants:
            part = weights[self._outer.slices[constant.terminal]]
            accumulate(result, {constant: part if self._cache.comm.rank == 0 else part[:0]})
        return result


def local_product(dual: BlockVector, direction: BlockVector) -> float:
    """This rank's share of a derivative applied to a direction."""
    return sum(local_dot(part, direction[v]) for v, part in dual.items() if v in direction)


def _form_of(cache: DependencyCache, placeholder: Placeholder, names: RateNames) -> ScalarForm:
    if isinstance(placeholder, ScenarioPlaceholder):
        raise ProblemError(
            "A functional of scenarios needs a solve for each. For its value, use "
            "evaluate(f, along=...) with the PDE or the ReducedFunctional."
        )
    if not isinstance(placeholder, FormPlaceholder):
        raise ProblemError(
            "time_integral, at_time and time series need the trajectory of a TransientPDE. "
            "For their value, use evaluate(f, along=pde)."
        )
    form = names.named(placeholder.form)
    return cache.lookup(placeholder, (), lambda: ScalarForm(cache, prepare(cache, form)))
