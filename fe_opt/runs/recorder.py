"""One pass through the times of a run, which takes all that a problem reports of it."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.variables import as_variable
from fe_opt.functionals.functional import Functional, expression_of
from fe_opt.functionals.instantaneous import InstantaneousFunctional
from fe_opt.interrupts import check_signals
from fe_opt.parallel import Array
from fe_opt.reduced.evaluate import evaluate_along
from fe_opt.reduced.reduced_functional import ReducedFunctional, problem_of
from fe_opt.reduced.simulation import SweepPosition
from fe_opt.runs.entries import Value
from fe_opt.runs.subject import Subject, followed_stage, named_variables, per_step_controls
from fe_opt.runs.time_checkpoint import TimeCheckpoint
from fe_opt.stopping import calling_user
from fe_opt.transient.stage import TransientStage

TIME = "time"

type Observer = Callable[[dict[str, Value]], None]


class TimeSeriesRecorder:
    """Series, and functionals of the trajectory, of a transient subject. Collective.

    It is made before the solve, so that a mistake in them does not cost an optimisation.
    """

    def __init__(
        self, subject: Subject, series: Mapping[str, Any], functionals: Mapping[str, Functional]
    ) -> None:
        self._subject, self._functionals = subject, functionals
        stage = followed_stage(subject)
        assert stage is not None
        assert stage.timeline is not None
        self._stage, self._timeline = stage, stage.timeline
        problem = problem_of(subject) if isinstance(subject, ReducedFunctional) else None
        self._cache = (problem or stage).cache.fork()
        self._cache.refresh()
        self._series = {**series, **_unlisted_controls(subject, series)}
        self._readers = {name: _reader(self._cache, s) for name, s in self._series.items()}
        if problem:
            with problem.scope():
                for functional in functionals.values():
                    problem.with_cost(functional)

    def follow(
        self, observe: Observer | None, checkpoint: Path | None = None
    ) -> tuple[dict[str, Array], dict[str, float]]:
        """The series, `time` among them, and the functionals. Only what is not stored is solved.

        A forward run can keep a `checkpoint`, and goes on from it if it exists.
        """
        stage, series = self._stage, {TIME: self._timeline.points.copy()}
        for name, entry in self._series.items():
            series[name] = np.zeros((len(series[TIME]), *getattr(entry, "ufl_shape", ())))
        self._cache.refresh()
        file = None
        if checkpoint and isinstance(stage, TransientStage):
            entries = [*self._series.values(), *self._functionals.values()]
            reports = [e if isinstance(e, fem.Constant) else expression_of(e) for e in entries]
            file = TimeCheckpoint(checkpoint, stage, series, reports)
        position = file.resume() if file else SweepPosition()

        def note() -> None:
            index = position.level // self._timeline.substeps
            for name, read in self._readers.items():
                series[name][index] = read()
            if observe:
                with calling_user(stage.layout.comm):
                    observe({name: values[index].tolist() for name, values in series.items()})
            if file:
                file.note(position.level, position.totals)
            check_signals(stage.layout.comm)

        functionals = [*self._functionals.values()]
        try:
            values = evaluate_along(
                functionals, self._subject, at_each_time=note, position=position
            )
        except (KeyboardInterrupt, SystemExit):
            if file:
                file.save()
            raise
        # All that is read afterwards belongs to the final time.
        for variable, control in per_step_controls(self._subject).items():
            as_variable(variable).values[...] = control.values[-1]
        return series, dict(zip(self._functionals, values, strict=True))


def changes_in_time(subject: Subject, expression: Any) -> bool:
    """Whether it holds a transient state, the time or a per-step control."""
    changing = [*stage.overwritten] if (stage := followed_stage(subject)) else []
    changing += map(as_variable, per_step_controls(subject))
    return any(variable.occurs_in(expression) for variable in changing)


def _unlisted_controls(subject: Subject, series: Mapping[str, Any]) -> dict[str, fem.Constant]:
    """The per-step controls that no field shows, nor any of the user's series."""
    found, stepped = {}, per_step_controls(subject)
    for name, variable in named_variables(subject).items():
        is_listed = any(variable is entry for entry in series.values())
        if isinstance(variable, fem.Constant) and variable in stepped and not is_listed:
            while name in series:
                name += "_"
            found[name] = variable
    return found


def _reader(cache: DependencyCache, entry: Any) -> Callable[[], Any]:
    if isinstance(entry, fem.Constant):
        return lambda: entry.value
    instantaneous = InstantaneousFunctional(cache, expression_of(entry))
    instantaneous.compile(0)
    return instantaneous.value
