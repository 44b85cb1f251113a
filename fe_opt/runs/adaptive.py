"""A problem that refines its own mesh."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

from fe_opt.adaptivity.loop import Adaptation, adapt
from fe_opt.domain.domain import Domain
from fe_opt.errors import ProblemError, unknown
from fe_opt.runs.entries import Value, check_entries, is_readable, kind_of
from fe_opt.runs.outcome import Findings, Outcome
from fe_opt.runs.problem import Problem
from fe_opt.runs.reference import Reference


class AdaptiveProblem:
    """A `Problem` that is stated anew on each mesh of `adapt`. Collective.

    It has the attributes of the `Problem` on its latest mesh. To that one's quantities it adds
    `error_estimate`, `unknowns` and, given a `reference`, `effectivity`.

    Args:
        build: Takes the domain, or the domains, and returns a steady `Problem`.
        domain: As for `adapt`.
        goal: The name of the quantity whose error is estimated. An optimisation's is its cost.
        references: Further ones, for the added quantities too.
        settings: The other keywords of `adapt`, such as `tolerance`.
    """

    def __init__(
        self,
        build: Callable[..., Problem],
        domain: Domain | Sequence[Domain],
        *,
        goal: str | None = None,
        references: Mapping[str, Reference] | None = None,
        **settings: float | str | None,
    ) -> None:
        known = [*inspect.signature(adapt).parameters][2:]
        known = [name for name in known if name not in ("options", "callback", "progress")]
        for name in settings:
            if name not in known:
                raise ProblemError(unknown("setting of an AdaptiveProblem", name, known))
        if "tolerance" not in settings:
            raise ProblemError("An AdaptiveProblem needs a `tolerance`.")
        self._own = references or {}
        check_entries("references", self._own, "a Reference", lambda e: isinstance(e, Reference))
        self._build, self._goal = build, goal
        self._settings: dict[str, Any] = settings
        self._domains = tuple(domain) if isinstance(domain, list | tuple) else (domain,)
        self._latest = self._stated(*self._domains)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._latest, name)

    @property
    def references(self) -> dict[str, Reference]:
        """Those of the problem on the latest mesh, and its own."""
        return {**self._latest.references, **self._own}

    @property
    def orders(self) -> dict[str, Reference]:
        """There are none: the mesh depends on the tolerance, not on `refine`."""
        return {}

    def solve(
        self, *, progress: bool = True, at_each_level: Callable[[Adaptation], None] | None = None
    ) -> Outcome:
        """Adapt, and leave the solution in the functions of the last level."""
        newest, counts = [self._latest], dict.fromkeys(self._latest.subject.counts, 0)
        recorded: dict[str, Any] = {}

        def build(*domains: Domain) -> Any:
            if domains != self._domains:
                newest[0] = self._stated(*domains)
            subject = newest[0].subject
            return (subject, newest[0].quantities[self._goal]) if self._goal else subject

        def note(state: Adaptation) -> None:
            self._latest, self._domains = newest[0], cast(tuple[Domain, ...], state.domain)
            for name, count in state.subject.counts.items():
                counts[name] += count
            if self._latest.optimises:
                recorded["objective"] = state.value
            if at_each_level:
                at_each_level(state)

        first = self._latest
        options = (
            {"method": first.method, "constraints": first.constraints} if first.optimises else {}
        )
        found = adapt(
            build,
            self._domains,
            **self._settings,
            options=options | dict(first.options),
            callback=note,
            progress=progress,
        )
        last = found.history[-1]
        recorded["error_estimate"] = last["estimate"]
        recorded |= {name: last[name] for name in ("unknowns", "effectivity") if name in last}
        return Outcome(
            found.converged, found.reason, found.result, found.history, counts, Findings(recorded)
        )

    def measure(self, outcome: Outcome) -> dict[str, Value]:
        """As `Problem.measure`."""
        found = self._latest.measure(outcome)
        for name in self._own:
            if name not in found:
                raise ProblemError(f"In `references`: {unknown('quantity', name, found)}")
        return found

    def _stated(self, *domains: Domain) -> Problem:
        problem = self._build(*domains)
        if not isinstance(problem, Problem) or problem.procedure is not None:
            raise ProblemError(
                "An AdaptiveProblem takes a function that returns a Problem without a procedure; "
                f"it returned {kind_of(problem)}."
            )
        goals = [name for name, entry in problem.quantities.items() if is_readable(entry)]
        if self._goal is not None and self._goal not in goals:
            raise ProblemError(unknown("goal", self._goal, goals))
        return problem


type AnyProblem = Problem | AdaptiveProblem
