"""The value of a functional."""

import weakref
from collections.abc import Callable, Sequence

import numpy as np
from dolfinx.mesh import EntityMap

from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.dofs import comm_of
from fe_opt.errors import ProblemError
from fe_opt.functionals.functional import Functional, FunctionalLike, expression_of
from fe_opt.functionals.instantaneous import InstantaneousFunctional
from fe_opt.functionals.outer import OuterFunction
from fe_opt.interrupts import check_signals, interruptible
from fe_opt.pde.base import BasePDE, stage_of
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


@interruptible
def evaluate(
    f: FunctionalLike,
    *,
    along: BasePDE | ReducedFunctional | None = None,
    entity_maps: Sequence[EntityMap] | None = None,
) -> float:
    """The value of a functional or form for the present values of all in it. Collective.

    The result is the same on all ranks. A `Functional` keeps its compiled forms between calls.

    Args:
        f: The functional.
        along: For `time_integral` and `at_time`: a `TransientPDE`, which is solved; or a
            `ReducedFunctional`, whose controls and stored states are used. Without it, nothing is
            solved.
        entity_maps: For submeshes that were not made by `Domain.submesh`.
    """
    functional = f if isinstance(f, Functional) else Functional(f)
    if along is not None:
        return evaluate_along([functional], along, entity_maps or ())[0]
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
    along: BasePDE | ReducedFunctional,
    entity_maps: Sequence[EntityMap] = (),
    *,
    at_each_time: Callable[[], None] | None = None,
    position: SweepPosition | None = None,
) -> list[float]:
    """The values of several functionals of a trajectory, from one pass along it."""
    position = position or SweepPosition()
    if isinstance(along, ReducedFunctional):
        if entity_maps:
            raise ProblemError("Give the entity_maps to the ReducedFunctional instead.")
        simulation = simulation_of(along)
        simulation.cache.refresh()
    elif isinstance(along, BasePDE):
        simulation = Simulation(stage_of(along), [], entity_maps)
        simulation.trajectory = ForwardOnly(stage_of(along).levels, position.level, position.state)
    else:
        raise ProblemError(f"`along` is a PDE or ReducedFunctional, not a {type(along).__name__}.")
    with simulation.cache.scope():
        costs = [as_cost(simulation, functional) for functional in functionals]
        simulation.update([each for cost in costs for each in cost.sums], at_each_time, position)
        return [cost.outer.value(cost.totals()) for cost in costs]
