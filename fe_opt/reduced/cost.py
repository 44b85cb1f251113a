"""A functional as an outer function of sums along the trajectory."""

from dataclasses import dataclass

import numpy as np
import ufl
from ufl.core.expr import Expr

from fe_opt.assembly.tracking import TrackedArray, merged
from fe_opt.assembly.variables import as_variable
from fe_opt.errors import ProblemError
from fe_opt.functionals.functional import (
    Functional,
    Placeholder,
    StepPlaceholder,
    expression_of,
    placeholders,
)
from fe_opt.functionals.in_time import TimePlaceholder
from fe_opt.functionals.instantaneous import InstantaneousFunctional
from fe_opt.functionals.outer import OuterFunction
from fe_opt.parallel import Array
from fe_opt.pde.timeline import Timeline
from fe_opt.reduced.simulation import Simulation
from fe_opt.reduced.sums import AtTimes, LevelSum, OverSteps, OverTime, TimeQuadrature
from fe_opt.symbolic.structure import degrees, inputs


@dataclass(frozen=True)
class Cost:
    """J = outer(totals of `sums`).

    Attributes:
        dependencies: All that users can change and J depends on.
        degree: A bound on its polynomial degree in states and controls.
    """

    outer: OuterFunction
    sums: list[LevelSum]
    dependencies: list[TrackedArray]
    degree: float

    def totals(self) -> Array:
        """The argument of `outer`."""
        return np.array([each.total for each in self.sums])


def as_cost(simulation: Simulation, functional: Functional) -> Cost:
    """Split a functional up. With a steady PDE, all of it is one sum with a single term."""
    expression, timeline = expression_of(functional), simulation.stage.timeline
    if timeline is None:
        sums = [_once(simulation, expression)]
        expression = ufl.Constant(simulation.stage.layout.spaces[0].ufl_domain())
        slots, others = [expression], []
    else:
        varying = [variable.terminal for variable in simulation.controls.variables]
        held = inputs(expression)
        slots = [each for each in held if isinstance(each, Placeholder) or each in varying]
        sums = [term for slot in slots for term in _sums_of(simulation, timeline, slot)]
        others = [simulation.cache.track(as_variable(c)) for c in held if c not in slots]
        _require_timeless(simulation, others)
    dependencies = merged(others, *(each.dependencies for each in sums))
    outer_degree = degrees(expression, slots)[1]
    inner_degree = max((each.summand.degree() for each in sums), default=0)
    degree = outer_degree and inner_degree and outer_degree * inner_degree
    return Cost(OuterFunction(expression, slots), sums, dependencies, degree)


def _sums_of(simulation: Simulation, timeline: Timeline, slot: ufl.Constant) -> list[LevelSum]:
    """One for each entry of a slot. Costs that share a placeholder share its sum."""

    def make() -> list[LevelSum]:
        if isinstance(slot, TimePlaceholder):
            return [_along(simulation, timeline, slot)]
        sums = [_once(simulation, slot[index]) for index in np.ndindex(slot.ufl_shape)]
        _require_timeless(simulation, sums[0].summand.dependencies)
        return sums

    return simulation.cache.lookup(("sums", slot), (), make)


def _once(simulation: Simulation, expression: Expr) -> LevelSum:
    summand = InstantaneousFunctional(simulation.cache, expression, simulation.variables)
    return LevelSum(summand, TimeQuadrature(), (), simulation.inputs(summand.dependencies))


def _along(simulation: Simulation, timeline: Timeline, placeholder: TimePlaceholder) -> LevelSum:
    cache = simulation.cache
    summand = InstantaneousFunctional(cache, placeholder.expression, simulation.variables)
    if placeholder.times is None:
        stepped = [cache.track(variable.in_forms) for variable in simulation.controls.stepwise]
        is_stepped = any(tracked in stepped for tracked in summand.dependencies)
        quadrature: TimeQuadrature = OverTime(simulation.stage, is_stepped)
        if any(isinstance(each, StepPlaceholder) for each in placeholders(placeholder.expression)):
            quadrature = OverSteps(timeline)
    else:
        quadrature = AtTimes(timeline, placeholder.times)
    loaded = [cache.track(each.in_forms) for each in placeholder.series]
    dependencies = [each for each in simulation.inputs(summand.dependencies) if each not in loaded]
    dependencies += map(cache.track, placeholder.series)
    return LevelSum(summand, quadrature, placeholder.series, dependencies)


def _require_timeless(simulation: Simulation, dependencies: list[TrackedArray]) -> None:
    if any(tracked in simulation.overwritten for tracked in dependencies):
        raise ProblemError(
            "A term of the cost holds the state, the time or a per-step control, but does not say "
            "when. Put it in time_integral(...) or at_time(..., t)."
        )
