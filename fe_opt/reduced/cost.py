"""A functional as an outer function of sums along the trajectory."""

from dataclasses import dataclass

import numpy as np
import ufl
from ufl.core.expr import Expr

from fe_opt.assembly.dependency_cache import Watch
from fe_opt.errors import ProblemError
from fe_opt.functionals.functional import Atom, Functional, StepAtom, atoms
from fe_opt.functionals.in_time import TimeAtom
from fe_opt.functionals.instantaneous import Instant
from fe_opt.functionals.outer import Outer
from fe_opt.parallel import Array
from fe_opt.pde.timeline import Timeline
from fe_opt.reduced.simulation import Simulation
from fe_opt.reduced.sums import AtTimes, OverSteps, OverTime, Schedule, Sum
from fe_opt.symbolic.structure import degrees, inputs


@dataclass(frozen=True)
class Cost:
    """J = outer(totals of `sums`).

    Attributes:
        watches: All that users can change and J depends on.
        degree: A bound on its polynomial degree in states and controls.
    """

    outer: Outer
    sums: list[Sum]
    watches: list[Watch]
    degree: float

    def totals(self) -> Array:
        """The argument of `outer`."""
        return np.array([each.total for each in self.sums])


def as_cost(simulation: Simulation, functional: Functional) -> Cost:
    """Split a functional up. With a steady PDE, all of it is one sum with a single term."""
    expression, timeline = functional._expression, simulation.chain.timeline
    if timeline is None:
        sums = [_once(simulation, expression)]
        expression = ufl.Constant(simulation.chain.layout.spaces[0].ufl_domain())
        slots, others = [expression], []
    else:
        varying = simulation.controls.variables
        slots = [each for each in inputs(expression) if isinstance(each, Atom) or each in varying]
        sums = [term for slot in slots for term in _sums_of(simulation, timeline, slot)]
        others = [simulation.workspace.watch(c) for c in inputs(expression) if c not in slots]
        _require_timeless(simulation, others)
    watches = list(dict.fromkeys(others + [watch for each in sums for watch in each.watches]))
    outer_degree = degrees(expression, slots)[1]
    inner_degree = max((each.instant.degree() for each in sums), default=0)
    degree = outer_degree and inner_degree and outer_degree * inner_degree
    return Cost(Outer(expression, slots), sums, watches, degree)


def _sums_of(simulation: Simulation, timeline: Timeline, slot: ufl.Constant) -> list[Sum]:
    """One for each entry of a slot. Costs that share an atom share its sum."""

    def make() -> list[Sum]:
        if isinstance(slot, TimeAtom):
            return [_along(simulation, timeline, slot)]
        sums = [_once(simulation, slot[index]) for index in np.ndindex(slot.ufl_shape)]
        _require_timeless(simulation, sums[0].instant.watches)
        return sums

    return simulation.workspace.cached(("sums", slot), (), make)


def _once(simulation: Simulation, expression: Expr) -> Sum:
    instant = Instant(simulation.workspace, expression, simulation.variables)
    return Sum(instant, Schedule(), (), simulation.inputs(instant.watches))


def _along(simulation: Simulation, timeline: Timeline, atom: TimeAtom) -> Sum:
    workspace = simulation.workspace
    instant = Instant(workspace, atom.expression, simulation.variables)
    if atom.times is None:
        is_stepped = any(watch in simulation.controls.driven for watch in instant.watches)
        schedule: Schedule = OverTime(timeline, is_stepped)
        if any(isinstance(each, StepAtom) for each in atoms(atom.expression)):
            schedule = OverSteps(timeline)
    else:
        schedule = AtTimes(timeline, atom.times)
    loaded = [workspace.watch(each.field) for each in atom.series]
    watches = [watch for watch in simulation.inputs(instant.watches) if watch not in loaded]
    watches += [workspace.watch_array(each.rows) for each in atom.series]
    return Sum(instant, schedule, atom.series, watches)


def _require_timeless(simulation: Simulation, watches: list[Watch]) -> None:
    if any(watch in simulation.driven for watch in watches):
        raise ProblemError(
            "A term of the cost holds the state, the time or a per-step control, but does not say "
            "when. Put it in time_integral(...) or at_time(..., t)."
        )
