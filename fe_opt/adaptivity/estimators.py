"""The one entry point to all estimators."""

from typing import Any

from fe_opt.adaptivity.dual_weighted import cost_error, goal_error
from fe_opt.adaptivity.estimate import Estimate
from fe_opt.adaptivity.norm_indicators import kelly, residual_norm
from fe_opt.errors import ProblemError, unknown
from fe_opt.functionals.functional import Functional, FunctionalLike
from fe_opt.functionals.scenarios import scenarios_in
from fe_opt.interrupts import interruptible
from fe_opt.pde.base import BasePDE, stage_of
from fe_opt.pde.steady import PDE, BoundedStage
from fe_opt.reduced.evaluate import evaluate
from fe_opt.reduced.reduced_functional import ReducedFunctional, problem_of

_NORMS = {"kelly": kelly, "residual": residual_norm}


@interruptible
def estimate_error(
    subject: BasePDE | ReducedFunctional,
    goal: FunctionalLike | None = None,
    *,
    indicator: str = "auto",
) -> Estimate:
    """Estimate the error that the mesh causes, from the weak form alone. Collective.

    The PDE is solved if it is not already. States and controls are left at that solution.
    Data in a Function count as exact, so give formulas as UFL expressions.

    Args:
        subject: A steady PDE; or a reduced functional whose controls are optimal, for the error in
            its optimal cost.
        goal: For a PDE, the functional whose error is wanted.
        indicator: "dwr", the dual-weighted residual, which solves the problem and its adjoint
            with one degree more; or "kelly" or "residual", which solve nothing more and estimate
            an energy norm up to a constant. "auto" is "dwr" with a goal, and else "residual".
    """
    pde = steady_pde_of(subject, goal, indicator)
    functional = None if goal is None else Functional(goal)
    if isinstance(subject, ReducedFunctional):
        if indicator not in _NORMS:
            return cost_error(subject)
        value: float | None = subject.value()
    elif functional is not None and indicator not in _NORMS:
        return goal_error(pde, functional)
    else:
        pde.solve()
        value = None if functional is None else evaluate(functional)
    found = _NORMS.get(indicator, residual_norm)(pde)
    return Estimate(value, found.error, found.parts, found.indicators)


def steady_pde_of(subject: Any, goal: Any, indicator: Any) -> PDE:
    """The PDE, once the arguments of `estimate_error` are seen to make sense."""
    if indicator not in (known := ("auto", "dwr", *_NORMS)):
        raise ProblemError(unknown("indicator", indicator, known))
    is_reduced = isinstance(subject, ReducedFunctional)
    pde = subject.pde if is_reduced else subject
    cost = problem_of(subject).cost if is_reduced else goal
    if isinstance(pde, list | tuple) or (isinstance(cost, Functional) and scenarios_in(cost)):
        raise ProblemError(
            "Errors are estimated for one PDE, not for a list of stages or scenarios."
        )
    if not isinstance(pde, PDE):
        name = type(pde).__name__
        kind = f"{'an' if name[0] in 'AEIOU' else 'a'} {name}"
        kind = "a transient one" if isinstance(pde, BasePDE) and stage_of(pde).timeline else kind
        raise ProblemError(f"Errors are estimated for a steady PDE or its optimum, not for {kind}.")
    if isinstance(stage_of(pde), BoundedStage):
        raise ProblemError("Errors are not estimated for a PDE with bounds on its state.")
    if is_reduced and goal is not None:
        raise ProblemError("The goal of a ReducedFunctional is its cost; give no other.")
    if indicator == "dwr" and goal is None and not is_reduced:
        raise ProblemError('indicator="dwr" needs a goal.')
    return pde
