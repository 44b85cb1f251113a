"""The same stages for several values of their data, and the functionals that combine them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.dofs import has_same_dofs
from fe_opt.assembly.variables import StepwiseVariable, Variable, as_variable
from fe_opt.conditions.interpolant import Expression, Interpolant, as_expression
from fe_opt.errors import ProblemError
from fe_opt.functionals.functional import (
    Functional,
    FunctionalLike,
    Placeholder,
    expression_of,
    placeholders,
)
from fe_opt.functionals.rank_groups import checked_groups, require_same_in_groups
from fe_opt.interrupts import interruptible
from fe_opt.parallel import Array, anywhere, fail_together
from fe_opt.symbolic.derivatives import expand
from fe_opt.symbolic.numeric import Program, constant_entry
from fe_opt.symbolic.plain_numbers import as_floats
from fe_opt.symbolic.structure import Tabulated, domains, find, inputs


@dataclass(frozen=True, eq=False)
class Scenario:
    """One value for each of some data.

    Attributes:
        values: By datum, the variable whose entries it takes.
        sources: Likewise, the user's variables that those are, or are computed from.
        name: How a message names it.
        across: The communicator between groups of ranks; `is_own`, whether this group solves it.
    """

    values: dict[Variable, Variable]
    sources: dict[Variable, list[Variable]] = field(repr=False)
    name: str
    across: MPI.Comm
    is_own: bool

    def renew(self) -> None:
        """Compute again the values that are expressions. Collective."""
        for value in self.values.values():
            if isinstance(value, _Formula):
                value.renew()


class _Formula(StepwiseVariable):
    """A value of a datum that is computed from Functions and Constants."""

    def __init__(self, datum: Variable, compute: Callable[[], Array]) -> None:
        super().__init__(datum, compute()[None].copy())
        self._compute = compute

    def renew(self) -> None:
        self.values[0] = self._compute()


class ScenarioPlaceholder(Placeholder):
    """The value of a functional in one scenario."""

    def __init__(self, expression: Expr, scenario: Scenario) -> None:
        super().__init__(next(iter(scenario.values)).space.ufl_domain())
        self.expression, self.scenario = expression, scenario


def scenarios_in(functional: FunctionalLike) -> list[Scenario]:
    """Those in which a functional takes terms."""
    found = placeholders(expression_of(functional))
    return [each.scenario for each in found if isinstance(each, ScenarioPlaceholder)]


class Scenarios:
    """Load cases, experiments or samples: the same stages, solved for each value of some data.

    Its functionals go into costs and constraints. Scenarios of a linear PDE that differ only in
    their loads share one factorisation. Every call is collective.

    Args:
        data: For each Constant or Function, a list with its value in each scenario. Numbers and
            arrays are copied. Functions and Constants, alone or in expressions, are read at each
            solve.
        weights: One number for each scenario, none negative. By default, all are 1.
        across: The second communicator of `split_ranks`. Each group then solves its share.

    Raises:
        ProblemError: The statement is faulty.
    """

    @interruptible
    def __init__(
        self,
        data: Mapping[fem.Function | fem.Constant, Sequence[Expression] | ArrayLike],
        *,
        weights: ArrayLike | None = None,
        across: MPI.Comm | None = None,
    ) -> None:
        listed = _listed(data)
        comm, count = next(iter(listed)).comm, len(next(iter(listed.values())))
        across = checked_groups(comm, across)
        self._scenarios = []
        with fail_together(across):
            self._weights = _checked_weights(comm, weights, count)
            for index in range(count):
                name, given = (
                    f"scenario {index + 1} of {count}",
                    [v[index] for v in listed.values()],
                )
                values = {d: _value(d, v, name) for d, v in zip(listed, given, strict=True)}
                sources = {
                    d: [*map(as_variable, inputs(v))] if isinstance(v, Expr) else []
                    for d, v in zip(listed, given, strict=True)
                }
                is_own = index % across.size == across.rank
                self._scenarios.append(Scenario(values, sources, name, across, is_own))
        arrays = [value.values for each in self._scenarios for value in each.values.values()]
        require_same_in_groups(comm, across, [self._weights, *arrays], "scenarios")

    def sum(self, J: FunctionalLike | Sequence[FunctionalLike]) -> Functional:
        """Σ wᵢ Jᵢ, where Jᵢ is the value of `J`, or of the i-th in a list, in scenario i."""
        return _weighted(self._weights, self._each(J))

    def mean(self, J: FunctionalLike | Sequence[FunctionalLike]) -> Functional:
        """Σ wᵢ Jᵢ / Σ wᵢ."""
        return _weighted(self._weights / self._weights.sum(), self._each(J))

    def variance(self, J: FunctionalLike | Sequence[FunctionalLike]) -> Functional:
        """Σ wᵢ (Jᵢ − mean)² / Σ wᵢ."""
        shares, values = self._weights / self._weights.sum(), self._each(J)
        mean = _weighted(shares, values)
        return _weighted(shares, [(value - mean) ** 2 for value in values])

    def _each(self, J: Any) -> list[Functional]:
        count = len(self._scenarios)
        listed = J if isinstance(J, list | tuple) else [Functional(J)] * count
        if len(listed) != count:
            raise ProblemError(f"There are {len(listed)} functionals for {count} scenarios.")
        if any(map(scenarios_in, listed)):
            raise ProblemError(
                "Functionals of scenarios cannot be nested. List each combination of the data as "
                "a scenario of its own."
            )
        pairs = zip(map(expression_of, listed), self._scenarios, strict=True)
        return [Functional(ScenarioPlaceholder(e, s) if inputs(e) else e) for e, s in pairs]


def _weighted(weights: Array, values: list[Functional]) -> Functional:
    terms = [weight * value for weight, value in zip(weights.tolist(), values, strict=True)]
    return sum(terms, Functional(0))


def _listed(data: Any) -> dict[Variable, list[Any]]:
    kinds = fem.Function | fem.Constant
    if not (isinstance(data, Mapping) and data and all(isinstance(key, kinds) for key in data)):
        raise ProblemError(
            "Scenarios takes a dictionary such as {load: [first, second]}, whose keys are "
            "Functions or Constants."
        )
    listed = {}
    for datum, values in zip(map(as_variable, data), data.values(), strict=True):
        is_list = isinstance(values, list | tuple | range) or getattr(values, "ndim", 0) > 0
        if not is_list or len(values) == 0:
            raise ProblemError(f"Give {datum.label} a list of values, one for each scenario.")
        if datum.is_distributed and len(datum.space.component()):
            raise ProblemError(f"Scenarios takes whole Functions, but {datum.label} is a part.")
        listed[datum] = list(values)
    counts = [len(values) for values in listed.values()]
    if len(set(np.ravel(datum.comm.allgather(counts)))) > 1:
        raise ProblemError(
            f"All data need the same number of values, on every rank; here they have {counts}."
        )
    return listed


def _checked_weights(comm: MPI.Comm, weights: Any, count: int) -> Array:
    try:
        array = np.ones(count) if weights is None else as_floats(weights)
    except (TypeError, ValueError):
        array = np.zeros(0)
    fits = array.shape == (count,) and np.isfinite(array).all() and array.min() >= 0 < array.max()
    if anywhere(comm, not fits) or len(set(comm.allgather(array.tobytes()))) > 1:
        raise ProblemError(
            f"The weights are {count} numbers, one for each scenario and the same on all ranks. "
            "None may be negative, and not all zero."
        )
    return array


def _value(datum: Variable, given: Any, name: str) -> Variable:
    """The user's own variable, if its array fits the datum; or else one that holds a copy."""
    role, shape = f"The value of {datum.label} in {name}", datum.values.shape
    if isinstance(given, Expr) and find(given, Tabulated):
        raise ProblemError(
            f"{role} is a TimeSeries, but must not change in time. Give each scenario a column of "
            "one series: dot(choice, series), with Scenarios({choice: np.eye(count)})."
        )
    if isinstance(given, fem.Function | fem.Constant):
        variable = as_variable(given)
        if variable.is_distributed:
            fits = has_same_dofs(given, datum.space)
        else:
            fits = not datum.is_distributed and variable.values.shape == shape
        if fits and variable.storage is not datum.storage:
            return variable
    is_dofs = isinstance(given, np.ndarray) and given.shape == shape
    interpolant = None
    if datum.is_distributed and anywhere(datum.comm, not is_dofs):
        cache = DependencyCache(datum.comm)
        interpolant = Interpolant(cache, datum.space, as_expression(datum.space, given, role))

    def compute() -> Array:
        if interpolant:
            cache.refresh()
            values = datum.with_ghosts(interpolant.array()[None])[0]
        else:
            with fail_together(datum.comm):
                values = _numbers(given, shape, role)
        if anywhere(datum.comm, not np.isfinite(values).all()):
            raise ProblemError(f"{role} holds NaN or infinity.")
        return values

    if isinstance(given, Expr) and inputs(given):
        return _Formula(datum, compute)
    return StepwiseVariable(datum, compute()[None].copy())


def _numbers(given: Any, shape: tuple[int, ...], role: str) -> Array:
    if isinstance(given, Expr) and not domains(given) and given.ufl_shape == shape:
        entries = [Program(expand(given[i] if shape else given)) for i in np.ndindex(shape)]
        return np.reshape([each(constant_entry) for each in entries], shape).astype(float)
    try:
        values = as_floats(given)
        if values.shape in ((), shape):
            return np.broadcast_to(values, shape)
    except (TypeError, ValueError):
        pass
    raise ProblemError(f"{role} must be numbers of shape {shape}.")
