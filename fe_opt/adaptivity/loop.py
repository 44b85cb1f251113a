"""Solve, estimate, mark, refine."""

import math
import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from fe_opt.adaptivity.estimate import Estimate
from fe_opt.adaptivity.estimators import estimate_error
from fe_opt.adaptivity.marking import Marking
from fe_opt.adaptivity.mesh_level import MeshLevel
from fe_opt.adaptivity.transfer import carry_over
from fe_opt.assembly.dofs import owned_size
from fe_opt.domain.domain import Domain
from fe_opt.domain.refinement import require_local_refinement
from fe_opt.errors import ProblemError
from fe_opt.functionals.functional import FunctionalLike
from fe_opt.interrupts import interruptible
from fe_opt.markup import html_history, html_table
from fe_opt.optimize.result import Result
from fe_opt.pde.newton import SolveReport
from fe_opt.pde.steady import PDE
from fe_opt.reduced.reduced_functional import ReducedFunctional
from fe_opt.stopping import calling_user

type Built = PDE | ReducedFunctional | tuple[PDE, FunctionalLike]


@dataclass(frozen=True)
class Adaptation:
    """The outcome of `adapt`, or its state after a level. Numbers are equal on all ranks.

    Attributes:
        converged: Whether the estimate has met the tolerance.
        reason: Why it stopped, in words.
        history: For each level: `level`, `cells`, `unknowns`, `estimate` with its parts; given a
            goal, `value`; and given a reference, `error` and `effectivity`.
        estimate: That of the last level, with its indicators.
        domain: The last domain, or a tuple of them.
        subject: The PDE or reduced functional on it, which holds the solution.
        result: What solving or minimising it returned.
    """

    converged: bool
    reason: str
    history: list[dict[str, float]] = field(repr=False)
    estimate: Estimate
    domain: Domain | tuple[Domain, ...]
    subject: PDE | ReducedFunctional = field(repr=False)
    result: SolveReport | Result = field(repr=False)

    @property
    def value(self) -> float | None:
        """The goal or the optimal cost on the last mesh."""
        return self.estimate.value

    def _repr_html_(self) -> str:
        rows = [(name, getattr(self, name)) for name in ("value", "converged", "reason")]
        return html_table(rows) + html_history(self.history)


@interruptible
def adapt(
    build: Callable[..., Built],
    domain: Domain | Sequence[Domain],
    *,
    tolerance: float,
    indicator: str = "auto",
    marking: str = "bulk",
    amount: float | None = None,
    max_unknowns: int = 500_000,
    max_levels: int = 50,
    reference: float | None = None,
    options: Mapping[str, object] | None = None,
    callback: Callable[[Adaptation], object] | None = None,
    progress: bool = True,
) -> Adaptation:
    """Refine the mesh where it matters, until the estimated error is at most `tolerance`.

    States and controls start each level from their last values. Stopping short warns. Collective.

    Args:
        build: Takes a domain, and returns `(pde, goal)`, a `ReducedFunctional`, or a `PDE` alone.
        domain: The first. If there are several, `build` takes them all, and each is refined apart.
        tolerance: On the size of the estimate, in the units of the goal.
        indicator: As for `estimate_error`.
        marking: "bulk", "fixed-fraction", "fixed-number", "optimised" or "uniform".
        amount: In that order: the share of the indicators' sum to mark (0.5); of the cells (0.2);
            how many cells (100); or the order at which a cell's indicator falls (2).
        max_unknowns: No level with more states and controls is solved, but for the first.
        max_levels: The most levels to solve.
        reference: The exact value of the goal, if it is known.
        options: Keywords for `minimize`.
        callback: Called on every rank after each level.
        progress: Whether rank 0 prints a line for each level.
    """
    is_several = isinstance(domain, list | tuple)
    domains = tuple(domain) if isinstance(domain, list | tuple) else (domain,)
    strategy = Marking(marking, amount)
    history: list[dict[str, float]] = []
    _check_settings(build, domains, strategy, tolerance, max_unknowns, max_levels, reference)
    level, comm = MeshLevel(build, domains, indicator), domains[0].mesh.comm
    while True:
        result = level.solve(options or {})
        estimate = estimate_error(level.subject, level.goal, indicator=indicator)
        is_signed = estimate.value is not None and indicator in ("auto", "dwr")
        history.append({"level": len(history)} | level.describe(estimate, reference, is_signed))
        if progress and comm.rank == 0:
            print("  ".join(map(_shown, history[-1].items())), flush=True)
        is_met = abs(estimate.error) <= tolerance and (
            not is_signed or _is_settled(history, tolerance) or _bound(estimate) <= tolerance
        )
        reason = "the estimate met the tolerance" if is_met else ""
        shown = level.domains if is_several else level.domains[0]
        state = Adaptation(is_met, reason, list(history), estimate, shown, level.subject, result)
        if callback is not None:
            with calling_user(comm):
                callback(state)
        if is_met:
            return state
        if len(history) >= max_levels:
            return _stopped(state, f"it reached the limit of {max_levels} levels (max_levels)")
        finer = MeshLevel(build, level.refined(estimate, strategy), indicator)
        if finer.unknowns > max_unknowns:
            return _stopped(
                state,
                f"the next level has {finer.unknowns} unknowns, over the limit of {max_unknowns} "
                "(max_unknowns)",
            )
        carry_over(level.variables, finer.variables)
        level = finer


def _is_settled(history: list[dict[str, float]], tolerance: float) -> bool:
    """Errors of both signs can cancel by chance. Then value + estimate still moves."""
    corrected = [row["value"] + row["estimate"] for row in history[-2:]]
    return len(corrected) == 2 and abs(corrected[1] - corrected[0]) <= tolerance


def _bound(estimate: Estimate) -> float:
    """The estimate if nothing cancelled."""
    owned = [f.x.array[: owned_size(f.function_space)].sum() for f in estimate.indicators]
    return estimate.indicators[0].function_space.mesh.comm.allreduce(float(sum(owned)))


def _stopped(state: Adaptation, cause: str) -> Adaptation:
    reason = f"{cause}, with an estimate of {state.estimate.error:.3g}"
    warnings.warn(f"adapt stopped short: {reason}", stacklevel=4)
    return replace(state, reason=reason)


def _shown(entry: tuple[str, float]) -> str:
    name, value = entry
    style = (
        "6" if isinstance(value, int) else {"value": ".10e", "effectivity": ".3f"}.get(name, " .2e")
    )
    return f"{name} {value:{style}}"


def _check_settings(
    build: Any, domains: Sequence[Any], strategy: Marking, tolerance: Any, *limits: Any
) -> None:
    max_unknowns, max_levels, reference = limits
    if not callable(build) or not domains or not all(isinstance(d, Domain) for d in domains):
        raise ProblemError("adapt takes a function that builds the problem, then a Domain.")
    for domain in domains if strategy.is_local else ():
        require_local_refinement(domain)
    for name, value in (
        ("tolerance", tolerance),
        ("max_unknowns", max_unknowns),
        ("max_levels", max_levels),
    ):
        if not (isinstance(value, numbers.Real) and float(value) >= 0):
            raise ProblemError(f"{name} must be a number that is not negative, not {value!r}.")
    if not (
        reference is None or (isinstance(reference, numbers.Real) and math.isfinite(reference))
    ):
        raise ProblemError(f"reference must be a finite number, not {reference!r}.")
