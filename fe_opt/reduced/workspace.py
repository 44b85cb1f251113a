"""The users' variables, as the place in which one solution after another is worked on."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from dolfinx.mesh import EntityMap

from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.differentiable import BlockVector
from fe_opt.assembly.tracking import TrackedArray, Versions, merged, versions
from fe_opt.assembly.variables import Variable, as_variable
from fe_opt.controls.block import ActingControls
from fe_opt.controls.control import Control
from fe_opt.controls.variables import ControlVariables
from fe_opt.functionals.scenarios import Scenario
from fe_opt.parallel import Array
from fe_opt.pde.stage import Stage
from fe_opt.reduced.graph import StageGraph
from fe_opt.reduced.samples import Sample
from fe_opt.reduced.solution import Solution
from fe_opt.reduced.sums import LevelSum


class Workspace:
    """Each stage has a cache of its own, which is kept in step with `cache`. Collective.

    Attributes:
        main: The last transient stage, or else the last. `cache` is a fork of its own.
        held: By stage, all that it depends on, as `cache` tracks it; `written`, all that it sets.
        acting: By stage, its controls. Under None are those that do not change in time.
        overwritten: What is set anew at each time, so that users' values play no part.
    """

    def __init__(
        self, graph: StageGraph, controls: Sequence[Control], entity_maps: Sequence[EntityMap]
    ) -> None:
        stages = graph.stages
        self.main = next(reversed([each for each in stages if each.timeline] or stages), None)
        for stage in stages:
            stage.cache.refresh()
        maps = [m for each in stages if each is not self.main for m in each.cache.entity_maps]
        if self.main:
            self.cache = cache = self.main.cache.fork([*maps, *entity_maps])
        else:
            self.cache = cache = DependencyCache(
                as_variable(controls[0].variable).comm, entity_maps
            )
        self.controls = ControlVariables(cache, controls, stages)
        self.held = {stage: merged(map(cache.adopt, stage.dependencies)) for stage in stages}
        self.written = {
            stage: merged(map(cache.track, [*stage.layout.variables, *stage.overwritten]))
            for stage in stages
        }
        self.acting = {s: ActingControls(self.controls.blocks, s, cache) for s in (None, *stages)}
        self._stepped = [variable.in_forms for variable in self.controls.stepwise]
        timed = [*(v for stage in stages for v in stage.overwritten), *self._stepped]
        self.overwritten = merged(map(cache.track, timed))
        self._clocks = {stage: graph.clocks(stage) for stage in stages}
        self._users: dict[Variable, tuple[Array, Hashable]] = {}
        self._left: dict[Stage, Versions] = {}

    def trackers(self, variable: Variable) -> list[TrackedArray]:
        """Those of the stages that hold it, and our own."""
        holding = [stage for stage in self.held if variable.is_among(stage.dependencies)]
        return [cache.track(variable) for cache in (self.cache, *(s.cache for s in holding))]

    def was_changed(self, stage: Stage) -> bool:
        """Whether its states have been written to since `note_states`."""
        return versions(self.written[stage]) != self._left.get(stage)

    def note_states(self, stages: Iterable[Stage]) -> None:
        """Take their present values as our own doing."""
        self._left.update({stage: versions(self.written[stage]) for stage in stages})

    def restore(self, stage: Stage, snapshot: Any) -> None:
        """Put a snapshot of a stage in place."""
        stage.restore(snapshot)
        self._notice(stage)

    def show(self, scenario: Scenario | None, solutions: Iterable[Solution] = ()) -> None:
        """Put the data of a scenario in place, and the last states of some solutions."""
        given = scenario.values if scenario else {}
        values = {
            d: self._users[v][0] if v in self._users else v.read().copy() for d, v in given.items()
        }
        for datum in [each for each in self._users if each not in given]:
            own, version = self._users.pop(datum)
            self.cache.assign({datum: own})
            self.cache.track(datum).version = version
        for datum in (each for each in given if each not in self._users):
            self._users[datum] = datum.read().copy(), self.cache.track(datum).version
        self.cache.assign(values)
        for each in solutions:
            self.restore(each.stage, each.final)

    def enter(self, solution: Solution, sums: Iterable[LevelSum] = ()) -> None:
        """Put in place all that a solution reads, and that its own among `sums` do."""
        reads = [read for each in sums if each.along is solution for read in each.reads]
        self.show(solution.scenario, dict.fromkeys([*solution.upstream, *reads]))
        for time, value in self._clocks[solution.stage].items():
            self.cache.set_constant(time, value)

    def prepare(self, stage: Stage, level: int) -> None:
        """Have a stage see the entered values, and the controls of a level."""
        self.acting[stage].enter(stage.step_of(level))
        if stage is not self.main:
            stage.cache.refresh()

    def advance(self, solution: Solution, level: int, before: Array | None) -> Array:
        """Solve one level of the entered solution."""
        self.prepare(solution.stage, level)
        after = solution.solve(level, before)
        self._notice(solution.stage)
        return after

    def load(self, stage: Stage, level: int, before: Array | None, after: Array) -> None:
        """Give all variables their values at a solved level."""
        self.prepare(stage, level)
        stage.load(level, before, after)
        self._notice(stage)

    def each_of(self, batch: Sequence[Solution]) -> Iterator[Solution]:
        """Load the solutions of a steady batch in turn. One that is alone is loaded already."""
        for each in batch:
            if len(batch) > 1:
                self.enter(each)
                self.load(each.stage, 0, None, each.trajectory[0])
            yield each

    def samples(self, of: LevelSum, level: int) -> Iterator[Sample]:
        """Those of a sum at a loaded level, each with all that it reads in place."""
        stage = of.along.stage if of.along else None
        for sample in of.quadrature.samples(level):
            for series in of.series:
                self.cache.assign(series.row(sample.row))
            self.acting[stage].enter(sample.step)
            if stage and (sample.combined or sample.time is not None):
                yield from self._between_levels(stage, sample)
            else:
                yield sample
            self.acting[stage].enter(stage.step_of(level) if stage else None)

    @contextmanager
    def sweeping(self, shown: Iterable[Solution] = ()) -> Iterator[Mapping[Stage, Any]]:
        """Leave all as it was; or, unless it fails, with the states of `shown`.

        It gives the snapshots from which it starts.
        """
        stepped = {variable: variable.read().copy() for variable in self._stepped}
        left = start = {stage: stage.snapshot() for stage in self.held}
        try:
            yield start
            left = start | {each.stage: each.final for each in shown}
        finally:
            self.show(None)
            self.cache.assign(stepped)
            for stage, snapshot in left.items():
                self.restore(stage, snapshot)
            self.note_states(left)

    def _between_levels(self, stage: Stage, sample: Sample) -> Iterator[Sample]:
        """The states get their versions back too, so that the level's factors stay valid."""
        cache, stepwise = self.cache, self.acting[stage].stepwise
        unknowns = [*stage.layout.variables, *(stage.previous.variables if stage.previous else ())]

        def values(step: int | None) -> BlockVector:
            rows = {q: row for each in stepwise for q, row in each.row(step or 0).items()}
            return rows | {u: u.read() for u in unknowns}

        own = {
            u: (u.read().copy(), cache.track(u).version) for u in unknowns if u in sample.combined
        }
        cache.assign({v: np.zeros(v.size) for v in sample.combined} | sample.combine(values))
        if stage.time and sample.time is not None:
            now = float(stage.time)
            cache.set_constant(stage.time, sample.time)
            yield sample
            cache.set_constant(stage.time, now)
        else:
            yield sample
        for u, (array, version) in own.items():
            cache.assign({u: array})
            cache.track(u).version = version

    def _notice(self, stage: Stage) -> None:
        if stage is not self.main:
            self.cache.refresh(self.written[stage])
