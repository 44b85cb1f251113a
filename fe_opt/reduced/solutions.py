"""Which solutions a problem has: one for each stage, and for each scenario that it feels."""

from collections.abc import Iterable, Sequence

from fe_opt.assembly.series import NO_DERIVATIVE, TrackedSeries
from fe_opt.assembly.tracking import TrackedArray, merged
from fe_opt.assembly.variables import Variable, as_variable
from fe_opt.errors import ProblemError
from fe_opt.functionals.scenarios import Scenario
from fe_opt.pde.stage import Stage
from fe_opt.reduced.graph import StageGraph
from fe_opt.reduced.solution import Solution
from fe_opt.reduced.workspace import Workspace

_MANY_LEVELS = 16


class Solutions:
    """Each is made when it is first asked for, and not yet solved.

    Attributes:
        known: All so far.
        active: The stages that depend on controls, and so are differentiated.
        variables: Their unknowns, and the controls.
    """

    def __init__(self, graph: StageGraph, workspace: Workspace) -> None:
        self._graph, self._workspace, self._cache = graph, workspace, workspace.cache
        self.known: dict[tuple[Stage, Scenario | None], Solution] = {}
        in_forms = workspace.controls.in_forms
        self.active = [s for s in graph.stages if len(graph.stages) == 1 or self.feels(s, in_forms)]
        self.variables = [*(v for stage in self.active for v in stage.layout.variables), *in_forms]
        self.variables += [v for s in self.active if s.previous for v in s.previous.variables]
        for variable in (v for v in self.variables if not self._lasts(v)):
            for tracked in workspace.trackers(variable):
                tracked.varies = True
        self._internal = {*workspace.overwritten, *merged(*workspace.written.values())}
        # What tables read, and what they must not: nothing is differentiated through them.
        self._tabulated: set[TrackedArray] = set()
        self._of_scenarios: set[TrackedArray] = set()
        self._changing = {*map(self._cache.track, in_forms)}
        self._changing.update(
            self._cache.track(v) for s in graph.stages for v in s.layout.variables
        )

    def feels(self, stage: Stage, variables: Iterable[Variable]) -> bool:
        """Whether it holds one of them, or reads a stage that does."""
        held = merged(*(self._workspace.held[s] for s in (stage, *self._graph.ancestors(stage))))
        return any(self._cache.track(variable) in held for variable in variables)

    def of(
        self, stage: Stage, scenario: Scenario | None = None, is_apart: bool = False
    ) -> Solution:
        """Scenarios that the stage does not feel share one, unless they are to be kept apart."""
        if scenario and not (is_apart or self.feels(stage, scenario.values)):
            scenario = None
        if (stage, scenario) not in self.known:
            self.known[stage, scenario] = self._new(stage, scenario)
        return self.known[stage, scenario]

    def ordered(self, solutions: Iterable[Solution]) -> list[Solution]:
        """With all that they read, each after its own upstream."""
        found = dict.fromkeys(solutions)
        by_stage = []
        for stage in reversed(self._graph.stages):
            by_stage.append([each for each in found if each.stage is stage])
            found.update(dict.fromkeys(read for each in by_stage[-1] for read in each.upstream))
        return [each for same in reversed(by_stage) for each in same]

    def inputs(
        self, dependencies: Sequence[TrackedArray], scenario: Scenario | None
    ) -> list[TrackedArray]:
        """What users may change, in place of what is solved for or set by steps and scenarios."""
        track, stepwise = self._cache.track, self._workspace.controls.stepwise
        given = {track(each.in_forms): [track(each)] for each in stepwise}
        for datum, sources in scenario.sources.items() if scenario else ():
            given[track(datum)] = [*map(track, sources)]
        for series in (each for each in dependencies if isinstance(each, TrackedSeries)):
            given[series] = [track(as_variable(each)) for each in series.owner.samples]
            self._tabulated.update(given[series])
            if track(as_variable(series.owner.time)) in self._changing:
                raise ProblemError(NO_DERIVATIVE)
        self._require_fixed_tables()
        return merged(*(given.get(w, [] if w in self._internal else [w]) for w in dependencies))

    def admit(self, scenario: Scenario) -> None:
        """Refuse data that cannot be given scenario by scenario."""
        controls = map(self._cache.track, self._workspace.controls.in_forms)
        taken = self._internal.union(controls)
        sources = [source for each in scenario.sources.values() for source in each]
        for variables, role in ((scenario.values, "sets"), (sources, "takes values from")):
            for variable in variables:
                if self._cache.track(variable) in taken:
                    raise ProblemError(
                        f"Scenarios {role} {variable.label}, which is a control, a state or the "
                        "time. Its data are plain Functions and Constants: put those into the "
                        "forms beside the control, as a factor or a term."
                    )
        self._of_scenarios.update(map(self._cache.track, scenario.values))
        self._require_fixed_tables()
        for tracked in (each for v in scenario.values for each in self._workspace.trackers(v)):
            tracked.varies = tracked.is_fleeting = True

    def _lasts(self, variable: Variable) -> bool:
        """Whether it is a coefficient for so many time steps that matrices with it pay."""
        stages = [s for s in self._graph.stages if variable.is_among(s.dependencies)]
        long = [s for s in stages if s.levels > _MANY_LEVELS and variable not in s.overwritten]
        is_stepwise = any(each.in_forms is variable for each in self._workspace.controls.stepwise)
        is_factor = any(s.degree_in(self.variables) > 1 for s in long)
        return variable.is_distributed and is_factor and not is_stepwise

    def _require_fixed_tables(self) -> None:
        if self._tabulated & (self._changing | self._of_scenarios):
            raise ProblemError(
                "A sample of a TimeSeries of more than 8 Functions is a control, a state or a "
                "datum of scenarios. Use a copy of it, fewer samples, or a control with "
                "per_step=True."
            )

    def _new(self, stage: Stage, scenario: Scenario | None) -> Solution:
        workspace, places = self._workspace, []
        upstream = [self.of(each, scenario) for each in self._graph.upstream[stage]]
        inputs = self.inputs(workspace.held[stage], scenario)
        controls = [w for w in map(self._cache.track, workspace.controls.variables) if w in inputs]
        if len(self._graph.stages) > 1:
            places.append(f"the stage of {stage.layout.variables[0].label}")
        keeps_operator = True
        if scenario:
            places.append(scenario.name)
            changing = [
                v for each in upstream if each.scenario for v in each.stage.layout.variables
            ]
            changing += [*scenario.values, *stage.layout.variables]
            keeps_operator = not any(v.is_among(stage.operator_dependencies) for v in changing)
            for state in () if stage.timeline else stage.layout.variables:
                for tracked in workspace.trackers(state):
                    tracked.is_fleeting = True
        return Solution(
            stage,
            scenario,
            upstream,
            controls,
            [each for each in inputs if each not in controls],
            f"In {', '.join(places)}: " if places else "",
            lambda level, before: stage.solve(level, before),
            stage.trajectory(),
            keeps_operator,
        )
