"""A functional as an outer function of sums, each in one scenario and along at most one stage."""

from dataclasses import dataclass

import numpy as np
import ufl
from ufl.core.expr import Expr

from fe_opt.assembly.series import require_clock
from fe_opt.assembly.tracking import TrackedArray, merged
from fe_opt.assembly.variables import Variable, as_variable
from fe_opt.errors import ProblemError
from fe_opt.functionals.functional import (
    FormPlaceholder,
    Functional,
    Placeholder,
    StepPlaceholder,
    expression_of,
    placeholders,
)
from fe_opt.functionals.in_time import TimePlaceholder
from fe_opt.functionals.instantaneous import InstantaneousFunctional
from fe_opt.functionals.outer import OuterFunction
from fe_opt.functionals.scenarios import Scenario, ScenarioPlaceholder, scenarios_in
from fe_opt.parallel import Array
from fe_opt.pde.stage import Stage
from fe_opt.reduced.simulation import Simulation
from fe_opt.reduced.sums import LevelSum
from fe_opt.reduced.time_quadrature import (
    AtTimes,
    OverBothEnds,
    OverSteps,
    OverTime,
    TimeQuadrature,
)
from fe_opt.symbolic.derivatives import substitute
from fe_opt.symbolic.structure import degrees, inputs


@dataclass(frozen=True)
class Cost:
    """J = outer(totals of `sums`).

    Attributes:
        dependencies: All that users can change and J depends on.
        constants: Those that `outer` reads by itself.
        degree: A bound on its polynomial degree in states and controls.
    """

    outer: OuterFunction
    sums: list[LevelSum]
    dependencies: list[TrackedArray]
    constants: list[TrackedArray]
    degree: float

    def totals(self) -> Array:
        """The argument of `outer`."""
        return np.array([each.total for each in self.sums])


def as_cost(simulation: Simulation, functional: Functional) -> Cost:
    """Split a functional up. Without times or scenarios, all of it is one sum of one term."""
    scenarios = list(dict.fromkeys(scenarios_in(functional)))
    for scenario in scenarios:
        simulation.solutions.admit(scenario)
        simulation.groups.join(scenario.across)
    splitter = _Splitter(simulation)
    expression, slots = splitter.split(expression_of(functional), None), list(splitter.slots)
    sums = [each for same in splitter.slots.values() for each in same]
    solutions = simulation.needed_by(sums)
    written = simulation.workspace.written
    dependencies = merged(
        splitter.others,
        *(each.dependencies for each in sums),
        *([*each.controls, *each.data] for each in solutions),
        *(written[each.stage] for each in solutions if not (each.scenario or each.stage.timeline)),
    )
    outer_degree = degrees(expression, slots)[1]
    inner_degree = max((each.degree() for each in {s.summand for s in sums}), default=0)
    degree = outer_degree and inner_degree and outer_degree * inner_degree
    return Cost(OuterFunction(expression, slots), sums, dependencies, splitter.others, degree)


def stage_in_time(simulation: Simulation, dependencies: list[TrackedArray]) -> Stage:
    """The transient stage over whose times something with these dependencies is taken."""
    graph, blocks = simulation.graph, simulation.controls.blocks
    if read := [stage for stage in graph.read_by(dependencies) if stage.timeline]:
        if not {*read[:-1]} <= {*graph.ancestors(read[-1])}:
            raise ProblemError(
                "A term in time holds the states of two transient stages that run side by side. "
                "Give each a time_integral or at_time of its own; or solve them as one stage: "
                "TransientPDE([F1, F2], [u1, u2])."
            )
        return read[-1]
    stepped = [b.stage for b in blocks if b.per_step and b.variable.in_forms.is_among(dependencies)]
    transient = [stage for stage in graph.stages if stage.timeline]
    timed = [stage for stage in transient if stage.time and stage.time.is_among(dependencies)]
    stages = [*filter(None, stepped)] or timed or transient
    if len({stage.timeline.points.tobytes() for stage in stages if stage.timeline}) > 1:
        raise ProblemError(
            "A term in time holds no transient state, and the stages have different times, so it "
            "is not clear over which it is taken."
        )
    return stages[-1]


class _Splitter:
    """Puts a slot in place of each part of an expression that is one sum, or an array of them.

    Attributes:
        others: The Constants that stay in the outer function.
    """

    def __init__(self, simulation: Simulation) -> None:
        self._simulation, self._cache = simulation, simulation.cache
        self._workspace, self._solutions = simulation.workspace, simulation.solutions
        self.slots: dict[ufl.Constant, list[LevelSum]] = {}
        self.others: list[TrackedArray] = []

    def split(self, expression: Expr, scenario: Scenario | None) -> Expr:
        """The outer function."""
        main = self._workspace.main
        kinds = (ScenarioPlaceholder, *([TimePlaceholder] if main and main.timeline else []))
        if not any(isinstance(each, kinds) for each in placeholders(expression)):
            return self._slot(expression, scenario)
        varying = [*self._workspace.controls.in_forms, *(scenario.values if scenario else ())]
        varying += [v for stage in self._workspace.held for v in stage.layout.variables]
        parts = {}
        for each in inputs(expression):
            if isinstance(each, ScenarioPlaceholder):
                parts[each] = self.split(each.expression, each.scenario)
            elif isinstance(each, Placeholder) or as_variable(each) in varying:
                parts[each] = self._slot(each, scenario)
            else:
                self.others.append(self._cache.track(as_variable(each)))
        self._require_timeless(self.others)
        return substitute(expression, parts)

    def _slot(self, part: Expr, scenario: Scenario | None) -> ufl.Constant:
        """Costs that share a part share its sums."""

        def make() -> tuple[Expr, ufl.Constant, list[LevelSum]]:
            main = self._workspace.main
            if isinstance(part, TimePlaceholder) and main and main.timeline:
                sums = [self._along(part, scenario)]
            else:
                entries = (
                    [part[i] for i in np.ndindex(part.ufl_shape)] if part.ufl_shape else [part]
                )
                sums = [self._once(entry, scenario) for entry in entries]
            variable = (main.layout if main else self._workspace.controls).variables[0]
            return part, ufl.Constant(variable.space.ufl_domain(), part.ufl_shape), sums

        _, slot, self.slots[slot] = self._cache.lookup(("sums", id(part), scenario), (), make)
        return slot

    def _summand(
        self, expression: Expr, evolving: list[Variable] | None = None
    ) -> InstantaneousFunctional:
        """All scenarios share it. It keeps the expression alive."""
        cache, variables = self._cache, self._solutions.variables
        return cache.lookup(
            ("summand", id(expression), evolving is None),
            (),
            lambda: InstantaneousFunctional(cache, expression, variables, evolving),
        )

    def _once(self, expression: Expr, scenario: Scenario | None) -> LevelSum:
        summand, solutions = self._summand(expression), self._solutions
        self._require_timeless(summand.dependencies)
        stages = self._simulation.graph.read_by(summand.dependencies)
        reads = [solutions.of(stage, scenario) for stage in stages]
        dependencies = solutions.inputs(summand.dependencies, scenario)
        return LevelSum(summand, TimeQuadrature(), (), dependencies, scenario, None, reads)

    def _along(self, placeholder: TimePlaceholder, scenario: Scenario | None) -> LevelSum:
        cache, graph, solutions = self._cache, self._simulation.graph, self._solutions
        evolving = [u for each in graph.stages if each.timeline for u in each.layout.variables]
        evolving += [each.in_forms for each in self._workspace.controls.stepwise]
        summand = self._summand(placeholder.expression, evolving)
        held = summand.dependencies
        stage = stage_in_time(self._simulation, held)
        assert stage.timeline is not None
        require_clock((w.owner for w in held), [s.time.terminal for s in graph.stages if s.time])
        others = [each for each in graph.read_by(held) if each is not stage]
        stepped = [cache.track(each.in_forms) for each in self._workspace.acting[stage].stepwise]
        handed_on = [cache.track(v) for each in others for v in each.layout.variables]
        foreign = {*self._workspace.overwritten} - {*self._workspace.written[stage], *stepped}
        if foreign.difference(handed_on).intersection(held):
            raise ProblemError(
                "A term in time holds the state of one transient stage, and the time or a per-step "
                "control of another. Give each a time_integral or at_time of its own."
            )
        for state in (each for each in summand.rates if cache.track(each) in handed_on):
            raise ProblemError(
                f"A term in time holds Dt of {state.label}, but is taken along a later stage, in "
                "which that is fixed. Give each stage a time_integral or at_time of its own."
            )
        graph.require_before(others, stage)

        quadrature = _quadrature(stage, summand, placeholder.times, not {*held}.isdisjoint(stepped))
        loaded = [cache.track(each.in_forms) for each in placeholder.series]
        dependencies = [each for each in solutions.inputs(held, scenario) if each not in loaded]
        dependencies += map(cache.track, placeholder.series)
        reads = [solutions.of(each, scenario) for each in others]
        is_felt = any(each.scenario for each in reads) or any(
            datum.is_among(held) for datum in (scenario.values if scenario else ())
        )
        along = solutions.of(stage, scenario, is_apart=is_felt)
        return LevelSum(
            summand, quadrature, placeholder.series, dependencies, scenario, along, reads
        )

    def _require_timeless(self, dependencies: list[TrackedArray]) -> None:
        if any(tracked in self._workspace.overwritten for tracked in dependencies):
            raise ProblemError(
                "A term of the cost holds the state, the time or a per-step control, but does not "
                "say when. Put it in time_integral(...) or at_time(..., t)."
            )


def _quadrature(
    stage: Stage, summand: InstantaneousFunctional, times: Array | None, is_stepped: bool
) -> TimeQuadrature:
    parts = inputs(summand.given)
    has_reaction = any(isinstance(each, StepPlaceholder) for each in parts)
    if times is None:
        if has_reaction:
            return OverSteps(stage, summand)
        if any(state in summand.rates for state in stage.layout.variables):
            return OverBothEnds(stage, summand)
        return OverTime(stage, summand, is_stepped)
    quadrature = AtTimes(stage, summand, times)
    if not (has_reaction and quadrature.is_between):
        return quadrature
    others = [each for each in parts if not isinstance(each, StepPlaceholder)]
    others = [each.form if isinstance(each, FormPlaceholder) else each for each in others]
    if any(
        v.occurs_in(each) for v in (*stage.layout.variables, stage.time) if v for each in others
    ):
        raise ProblemError(
            "A reaction is a mean over a step, so between the PDE's times it cannot share an "
            "at_time with the state or the time. Give it its own, and combine the results: "
            "at_time(force, t) - at_time(f, t)."
        )
    return AtTimes(stage, summand, times, interpolates=False)
