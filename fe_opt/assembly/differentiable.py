"""Forms together with their derivatives, each derived and compiled when first needed.

Derivatives are dual vectors, in dictionaries keyed by variable; a missing key is zero.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

import ufl
from dolfinx import fem

from fe_opt.assembly.assembled import AssembledMatrix, AssembledScalar, AssembledVector
from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.dofs import PointField, PointSpace
from fe_opt.assembly.variables import Variable, as_variable, without_views
from fe_opt.parallel import Array
from fe_opt.symbolic.derivatives import is_zero, substitute
from fe_opt.symbolic.structure import arguments, degrees

type BlockVector = dict[Variable, Array]


def accumulate(
    total: BlockVector, parts: Mapping[Variable, Array], factor: float = 1.0
) -> BlockVector:
    """Add `factor` times `parts` to `total`, changing no array, and return `total`."""
    for variable, part in parts.items():
        scaled = part if factor == 1.0 else factor * part
        total[variable] = total[variable] + scaled if variable in total else scaled
    return total


class _Differentiable:
    def __init__(self, cache: DependencyCache, form: ufl.Form) -> None:
        self.form = form
        self._cache = cache
        self._degrees: dict[frozenset[Variable], float] = {}

    def degree_in(self, variables: Iterable[Variable]) -> float:
        """The polynomial degree, jointly in `variables`; infinite if it is no polynomial."""
        key = frozenset(variables)
        if key not in self._degrees:
            form = without_views(self.form, key)
            degree = degrees(form, [each.terminal for each in key])[1]
            is_hidden = any(not each.is_coefficient and each.occurs_in(form) for each in key)
            self._degrees[key] = math.inf if is_hidden else degree
        return self._degrees[key]

    def _derivative(self, variable: Variable) -> ufl.Form | None:
        if self.degree_in([variable]) == 0:
            return None
        derivative = variable.differentiate(self.form)
        return None if is_zero(derivative) else derivative


class LinearForm(_Differentiable):
    """A vector r(x) that depends on some variables x. Every method is collective."""

    def __init__(self, cache: DependencyCache, form: ufl.Form) -> None:
        super().__init__(cache, form)
        self.vector = AssembledVector(cache, form)
        self._jacobians: dict[Variable, AssembledMatrix | None] = {}

    def jacobian(self, variable: Variable) -> AssembledMatrix | None:
        """∂r/∂x for one variable, or None if that is zero."""
        if variable not in self._jacobians:
            form = self._derivative(variable)
            self._jacobians[variable] = None if form is None else AssembledMatrix(self._cache, form)
        return self._jacobians[variable]

    def at_zero(self, variables: Sequence[Variable]) -> AssembledVector | None:
        """The vector without its terms in some variables, unless nothing is left."""
        zeros = {each.terminal: ufl.zero(each.terminal.ufl_shape) for each in variables}
        form = substitute(without_views(self.form, variables), zeros)
        return None if form.empty() else AssembledVector(self._cache, form)

    def weighted(self, weights: Array) -> "ScalarForm":
        """The scalar weights·r(x), for its second derivatives. The next call changes it."""
        multiplier, form = self._weighted
        self._cache.assign({multiplier: weights})
        self._cache.track(multiplier).is_fleeting = any(
            w.is_fleeting for w in self.vector.dependencies
        )
        return form

    def compile(self, variables: Sequence[Variable], order: int) -> None:
        """Compile now what would otherwise be compiled at first use."""
        self.vector.compile()
        for variable in variables if order == 1 else ():
            if jacobian := self.jacobian(variable):
                jacobian.compile()
        if order == 2 and self.degree_in(variables) > 1:
            self._weighted[1].compile(variables, 2)

    @functools.cached_property
    def _weighted(self) -> tuple[Variable, "ScalarForm"]:
        [test] = arguments(self.form)
        space = test.ufl_function_space()
        field = PointField(space) if isinstance(space, PointSpace) else fem.Function(space)
        self._cache.expect_changes([multiplier := as_variable(field)])
        return multiplier, ScalarForm(self._cache, ufl.replace(self.form, {test: field}))


class ScalarForm(_Differentiable):
    """A number f(x) that depends on some variables x. Every method is collective."""

    def __init__(self, cache: DependencyCache, form: ufl.Form) -> None:
        super().__init__(cache, form)
        self.number = AssembledScalar(cache, form)
        self._gradients: dict[Variable, LinearForm | None] = {}

    def gradient(self, variables: Iterable[Variable]) -> BlockVector:
        """∂f/∂x for each of `variables`."""
        return {v: form.vector.array() for v in variables if (form := self._gradient(v))}

    def hessian_action(self, variables: Iterable[Variable], direction: BlockVector) -> BlockVector:
        """The derivative of `gradient(variables)` along `direction`."""
        action: BlockVector = {}
        for row in variables:
            for column, step in direction.items():
                if block := self._block(row, column):
                    is_upright = _constants_last(row) <= _constants_last(column)
                    apply = block.apply if is_upright else block.apply_transposed
                    accumulate(action, {row: apply(step)})
        return action

    def compile(self, variables: Sequence[Variable], order: int) -> None:
        """Compile now the derivative of one order, rather than at its first use."""
        if order == 0:
            self.number.compile()
        for variable in variables if order == 1 else ():
            if gradient := self._gradient(variable):
                gradient.vector.compile()
        for *_, block in self.hessian_blocks(variables) if order == 2 else ():
            block.compile()

    def hessian_blocks(
        self, variables: Sequence[Variable]
    ) -> Iterator[tuple[Variable, Variable, AssembledMatrix]]:
        """The blocks that are not zero, one of each mirrored pair, with constants last."""
        ordered = sorted(variables, key=_constants_last)
        for row, column in itertools.combinations_with_replacement(ordered, 2):
            if block := self._block(row, column):
                yield row, column, block

    def _block(self, row: Variable, column: Variable) -> AssembledMatrix | None:
        """One matrix serves a block and its mirror image. A constant's rows would be dense."""
        first, second = sorted((row, column), key=_constants_last)
        gradient = self._gradient(first)
        return gradient.jacobian(second) if gradient else None

    def _gradient(self, variable: Variable) -> LinearForm | None:
        if variable not in self._gradients:
            form = self._derivative(variable)
            self._gradients[variable] = None if form is None else LinearForm(self._cache, form)
        return self._gradients[variable]


def _constants_last(variable: Variable) -> tuple[bool, int]:
    return not variable.is_distributed, variable.terminal.count()
