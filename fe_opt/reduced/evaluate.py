"""The value of a functional."""

import weakref
from collections.abc import Callable, Sequence
from typing import Any, overload

import numpy as np
from dolfinx.mesh import EntityMap

from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.dofs import comm_of
from fe_opt.errors import ProblemError
from fe_opt.functionals.functional import Functional, FunctionalLike, expression_of
from fe_opt.functionals.instantaneous import InstantaneousFunctional
from fe_opt.functionals.observations import PointValues
from fe_opt.functionals.outer import OuterFunction
from fe_opt.interrupts import check_signals, interruptible
from fe_opt.parallel import Array
from fe_opt.pde.base import BasePDE, listed_stages
from fe_opt.reduced.cost import as_cost
from fe_opt.reduced.reduced_functional import (
    ReducedFunctional,
    simulation_of,
)
from fe_opt.reduced.simulation import Simulation, SweepPosition
from fe_opt.symbolic.derivatives import space_of
from fe_opt.symbolic.structure import inputs
from fe_opt.transient.storage import ForwardOnly

_evaluators: weakref.WeakKeyDictionary[
    Functional, tuple[DependencyCache, InstantaneousFunctional]
] = weakref.WeakKeyDictionary()


type Along = BasePDE | Sequence[BasePDE] | ReducedFunctional | None
type Maps = Sequence[EntityMap] | None


@overload
def evaluate(f: FunctionalLike, *, along: Along = None, entity_maps: Maps = None) -> float: ...
@overload
def evaluate(
    f: Sequence[FunctionalLike], *, along: Along = None, entity_maps: Maps = None
) -> list[float]: ...
@interruptible
def evaluate(
    f: FunctionalLike | Sequence[FunctionalLike],
    *,
    along: BasePDE | Sequence[BasePDE] | ReducedFunctional | None = None,
    entity_maps: Sequence[EntityMap] | None = None,
) -> float | Array | list[float]:
    """The value of a functional or form for the present values of all in it. Collective.

    The result is a float, or an array for the `point_value` of a vector or of many points. It is
    the same on all ranks. A `Functional` keeps its compiled forms between calls.

    Args:
        f: The functional; or a list of them, for a list of values from one pass.
        along: For functionals in time or of scenarios: a PDE or a list of stages, which are
            solved; or a `ReducedFunctional`, whose controls and stored states are used. Without
            it, nothing is solved.
        entity_maps: For submeshes that were not made by `Domain.submesh`.
    """
    is_listed = isinstance(f, list | tuple)
    given: Any = f if is_listed else [f]
    functionals = [each if isinstance(each, Functional) else Functional(each) for each in given]
    if along is None:
        values = [_present_value(each, entity_maps) for each in functionals]
    elif any(isinstance(each, PointValues) for each in functionals):
        raise ProblemError(
            "An array of point values is taken from the present state, with no `along`. Solve "
            "first; or, in time, write [evaluate(values) for t in pde.steps()]."
        )
    else:
        values = evaluate_along(functionals, along, entity_maps or ()) if functionals else []
    return values if is_listed else values[0]


def _present_value(functional: Functional, entity_maps: Sequence[EntityMap] | None) -> Any:
    if isinstance(functional, PointValues):
        return functional.array()
    expression = expression_of(functional)
    if not inputs(expression):
        return OuterFunction(expression, ()).value(np.zeros(0))
    if functional not in _evaluators or entity_maps:
        cache = DependencyCache(comm_of(space_of(inputs(expression)[0])), entity_maps or ())
        _evaluators[functional] = (cache, InstantaneousFunctional(cache, expression))
    cache, instantaneous = _evaluators[functional]
    cache.refresh()
    value = instantaneous.value()
    check_signals(cache.comm)
    return value


def evaluate_along(
    functionals: Sequence[Functional],
    along: BasePDE | Sequence[BasePDE] | ReducedFunctional,
    entity_maps: Sequence[EntityMap] = (),
    *,
    at_each_time: Callable[[], None] | None = None,
    position: SweepPosition | None = None,
) -> list[float]:
    """The values of several functionals of a trajectory, from one pass along it."""
    if isinstance(along, ReducedFunctional):
        if entity_maps:
            raise ProblemError("Give the entity_maps to the ReducedFunctional instead.")
        simulation = simulation_of(along)
        simulation.cache.refresh()
    elif stages := listed_stages(along, "`along` is a ReducedFunctional, a PDE or a list of them"):
        simulation = Simulation(stages, [], entity_maps)
    else:
        return [evaluate(each, entity_maps=entity_maps) for each in functionals]
    with simulation.scope():
        costs = [as_cost(simulation, functional) for functional in functionals]
        sums = [each for cost in costs for each in cost.sums]
        if not isinstance(along, ReducedFunctional):
            data = [datum for each in sums if each.scenario for datum in each.scenario.values]
            read = [tracked for cost in costs for tracked in cost.dependencies]
            simulation.graph.warn_of_unlisted(read, data, simulation.cache.comm)
            simulation.show_for(sums, with_scenarios=False)
            for each in (s for s in simulation.solutions.known.values() if s.stage.timeline):
                done = position if position and not each.scenario else SweepPosition()
                each.trajectory = ForwardOnly(each.stage.levels, done.level, done.state)
        simulation.update(sums, at_each_time, position)
        return [cost.outer.value(cost.totals()) for cost in costs]
