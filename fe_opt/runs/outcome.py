"""One solve, for each kind of subject. Each notes its result and returns its history."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fe_opt.optimize.minimize import minimize
from fe_opt.optimize.result import Result
from fe_opt.parallel import Array
from fe_opt.pde.eigen.eigenproblem import Eigenproblem
from fe_opt.pde.newton import SolveReport
from fe_opt.pde.steady import PDE
from fe_opt.reduced.reduced_functional import (
    ReducedFunctional,
    problem_of,
)
from fe_opt.transient.transient_pde import TransientPDE, TransientReport

type SolveResult = SolveReport | TransientReport | Result
type History = list[dict[str, float]]


@dataclass
class Findings:
    """Quantities that a solve leaves for `measure`.

    Attributes:
        recorded: Those that it adds by itself, and those that a procedure returns.
        along: The values of those that are functionals of the trajectory.
    """

    recorded: dict[str, Any] = field(default_factory=dict)
    along: dict[str, float] = field(default_factory=dict)


@dataclass
class Outcome:
    """How solving a `Problem` went. With several solves, the last one decides `converged`.

    Attributes:
        series: Of a transient problem, arrays with an entry for each time; `time` is the first.
    """

    converged: bool = False
    reason: str = ""
    result: SolveResult | None = None
    history: History = field(default_factory=list)
    counts: dict[str, int] = field(default_factory=dict)
    _findings: Findings = field(default_factory=Findings)
    series: dict[str, Array] = field(default_factory=dict)


def findings_of(outcome: Outcome) -> Findings:
    """What is inside an outcome."""
    return outcome._findings  # noqa: SLF001


def solve_steady(pde: PDE, outcome: Outcome, options: Mapping[str, Any]) -> History:
    """Solve a steady PDE."""
    report = outcome.result = pde.solve(**options)
    outcome.converged, outcome.reason = True, "the residual met its tolerance"
    return [{"iteration": i, "residual_norm": norm} for i, norm in enumerate(report.residual_norms)]


def solve_eigenproblem(problem: Eigenproblem, outcome: Outcome) -> History:
    """Find an eigenvalue. There is no one iteration to have a history."""
    outcome.result = problem.solve()
    outcome.converged, outcome.reason = True, "the eigenvalue was found, and its index confirmed"
    findings_of(outcome).recorded["eigenvalue"] = float(problem.states[-1].value)
    return []


def solve_transient(pde: TransientPDE, outcome: Outcome, run: Callable[[], None]) -> History:
    """Step through time by calling `run`. There is no one iteration to have a history."""
    before, times = pde.counts["nonlinear_iterations"], pde.times
    run()
    outcome.result = TransientReport(len(times) - 1, pde.counts["nonlinear_iterations"] - before)
    outcome.converged, outcome.reason = True, f"every step up to t = {times[-1]:g} was solved"
    return []


def solve_optimum(
    reduced: ReducedFunctional, outcome: Outcome, options: Mapping[str, Any]
) -> History:
    """Minimise."""
    if options.get("method") == "kkt":
        # Its first iterate need not solve the PDE, as the initial objective has to.
        problem = problem_of(reduced)
        problem.refresh()
        problem.controls.write(np.clip(problem.controls.read(), *problem.controls.bounds()))
        reduced.value()
    result = outcome.result = minimize(reduced, **options)
    outcome.converged, outcome.reason = bool(result.converged), result.reason
    findings_of(outcome).recorded["objective"] = result.value
    findings_of(outcome).recorded.setdefault("initial_objective", result.history[0]["objective"])
    return result.history
