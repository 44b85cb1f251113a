"""Which stages read whose states, and so in what order they are solved."""

import graphlib
import warnings
from collections.abc import Iterable, Sequence

from mpi4py import MPI

from dolfinx import fem

from fe_opt.assembly.tracking import TrackedArray
from fe_opt.assembly.variables import Variable, as_variable
from fe_opt.errors import ProblemError
from fe_opt.pde.base import solved_from
from fe_opt.pde.stage import Stage


class StageGraph:
    """Stages that feed each other, or stand side by side.

    Attributes:
        stages: Each comes after those that it reads.
        upstream: For each, those whose states it reads.
    """

    def __init__(self, stages: Sequence[Stage]) -> None:
        owners: dict[int, Stage] = {}
        for stage in stages:
            if MPI.Comm.Compare(stage.layout.comm, stages[0].layout.comm) > MPI.CONGRUENT:
                raise ProblemError("All meshes of a problem must live on the same ranks.")
            for state in stage.layout.variables:
                if id(state.storage) in owners:
                    raise ProblemError(
                        f"Two of the stages solve for {state.label}. List each stage once, and "
                        "give each a state of its own."
                    )
                owners[id(state.storage)] = stage
        self.stages = list(stages)
        self.upstream = {
            stage: [each for each in self.read_by(stage.dependencies) if each is not stage]
            for stage in stages
        }
        self._earlier: dict[Stage, list[Stage]] = {stage: [] for stage in stages}
        self._sort(self.upstream)

    def read_by(self, dependencies: Sequence[TrackedArray]) -> list[Stage]:
        """The stages whose unknowns are among these."""
        return [
            stage
            for stage in self.stages
            if any(
                each.is_among(dependencies) for each in stage.overwritten if each is not stage.time
            )
            or any(state.is_among(dependencies) for state in stage.layout.variables)
        ]

    def ancestors(self, stage: Stage) -> list[Stage]:
        """Those that it reads, directly or not, in order."""
        found = set(self.upstream[stage])
        for each in reversed(self.stages):
            found.update(self.upstream[each] if each in found else ())
        return [each for each in self.stages if each in found]

    def require_before(self, earlier: list[Stage], stage: Stage) -> None:
        """Have some stages solved first, since a cost reads them throughout another's times."""
        self._sort({stage: earlier})

    def clocks(self, stage: Stage) -> dict[Variable, float]:
        """The times of other stages that it holds: the last if it follows them, or the first."""
        times, ancestors = {}, self.ancestors(stage)
        for other in [*self.stages[::-1], *ancestors]:
            time, timeline = other.time, other.timeline
            if time and timeline and time is not stage.time and time.is_among(stage.dependencies):
                times[time] = float(timeline.points[-1 if other in ancestors else 0])
        return times

    def warn_of_unlisted(
        self, dependencies: Iterable[TrackedArray], varying: Sequence[Variable], comm: MPI.Comm
    ) -> None:
        """Of those that another stage solves for, from any of `varying`. Collective."""
        known = {id(each.storage) for each in varying}
        listed = known | {id(v.storage) for stage in self.stages for v in stage.layout.variables}
        owners = (w.owner for w in dependencies if isinstance(w.owner, fem.Function | fem.Constant))
        held = {id(each.storage): each for each in map(as_variable, owners)}
        found = [v.label for key, v in held.items() if key not in listed and _follows(v, known)]
        for label in comm.bcast(found):
            warnings.warn(
                f"The problem reads {label}, the state of a stage that depends on a control or on "
                "scenarios, but is not in the list. It is not solved again, and derivatives leave "
                "it out. List that stage too, as in [first, second]; or, if these values "
                "are fixed data, use a copy of them.",
                stacklevel=5,
            )

    def _sort(self, more: dict[Stage, list[Stage]]) -> None:
        earlier = {stage: [*each, *more.get(stage, ())] for stage, each in self._earlier.items()}
        try:
            self.stages = list(graphlib.TopologicalSorter(earlier).static_order())
        except graphlib.CycleError as error:
            circle = " → ".join(stage.layout.variables[0].label for stage in error.args[1])
            raise ProblemError(
                f"The stages form a circle, in which each is read by the next: {circle}. Solve "
                "coupled equations as one stage: PDE([F1, F2], [u1, u2]). For values that are "
                "fixed data, use a copy."
            ) from None
        self._earlier = earlier


def _follows(variable: Variable, known: set[int]) -> bool:
    """Whether it is solved for from one of the storages `known`, directly or not."""
    seen, waiting = {id(variable.storage)}, [variable]
    while waiting:
        inputs = solved_from(waiting.pop())
        waiting += [each for each in inputs if id(each.storage) not in seen]
        seen.update(id(each.storage) for each in inputs)
    return bool(seen & known)
