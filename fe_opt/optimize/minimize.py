"""The one entry point to all optimisers."""

import contextlib
import math
import numbers
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fe_opt.errors import ProblemError
from fe_opt.functionals.functional import Constraint
from fe_opt.functionals.state_bounds import StateBounds
from fe_opt.interrupts import interruptible, stopping_on_sigterm
from fe_opt.optimize.checkpoint import Checkpoint
from fe_opt.optimize.constraints.augmented_lagrangian import AugmentedLagrangian
from fe_opt.optimize.constraints.box import Box
from fe_opt.optimize.drivers import Driver, driver_for
from fe_opt.optimize.kinks import ADVICE, is_at_kink, may_have_kinks
from fe_opt.optimize.monitor import Callback, CostSettled, Monitor, Stop, Tolerance
from fe_opt.optimize.objective import Objective
from fe_opt.optimize.result import Result
from fe_opt.reduced.interface import ReducedProblem, SymbolicProblem
from fe_opt.reduced.reduced_functional import (
    ReducedFunctional,
    problem_of,
)
from fe_opt.solvers.options import Options


@interruptible
def minimize(
    reduced: ReducedFunctional | ReducedProblem,
    *,
    method: str = "auto",
    constraints: Sequence[Constraint | StateBounds] = (),
    rtol: float = 1e-6,
    atol: float = 0.0,
    max_iterations: int = 1000,
    callback: Callback | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    petsc_options: Options | None = None,
    ftol: float | None = None,
) -> Result:
    """Minimise from the present controls, and leave the optimum in controls and states.

    It has converged when the projected gradient has fallen by `rtol` or below `atol`, constraints
    are met to `rtol` (at worst 1e-4) of their size, and a Newton step from there would hardly move
    any control. None of that but `atol` depends on units. Stopping short warns, and leaves the last
    iterate. If the state solve fails at a trial point, the step is shortened. Collective.

    Args:
        reduced: The functional. Controls that start outside their bounds are moved onto them.
        method: "auto", "newton", "trust-region", "lbfgs", "projected-gradient", "kkt", "mma",
            "ipopt", "tao:<type>" or "scipy:<name>".
        constraints: Such as `f <= b`, `f >= b`, `f.equals(b)` and `StateBounds`.
        rtol: The reduction of the projected gradient at which to stop.
        atol: The size of the projected gradient, in the controls' norm, at which to stop.
        max_iterations: The most steps to take.
        callback: Called on every rank with each new row of the history, while controls and
            states hold that iterate.
        checkpoint: A file in which each iterate is saved. If it exists, the run goes on from it,
            on any number of ranks. SIGTERM and Ctrl-C then stop all ranks together.
        progress: Whether rank 0 prints a line for each iterate.
        petsc_options: Options for TAO, such as `tao_ls_type`; with "kkt", for its linear solver.
        ftol: Also stop, converged, at a feasible point where the cost has changed by less than this
            share of its value over five iterations. At a kink of the cost, that is not converged.

    Raises:
        ProblemError: An argument is faulty.
        InputError: The checkpoint is damaged, or is of another problem.
        ConvergenceError: The state cannot be solved at the starting point.
    """
    problem = problem_of(reduced) if isinstance(reduced, ReducedFunctional) else reduced
    if not isinstance(problem, ReducedProblem):
        raise ProblemError(f"minimize takes a ReducedFunctional, not a {type(reduced).__name__}.")
    _check_settings(rtol, atol, ftol, max_iterations, callback)
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise ProblemError(f"checkpoint is the path of a file, not {checkpoint!r}.")
    listed = _as_constraints(constraints)
    tolerance, controls = Tolerance(rtol, atol), problem.controls
    problem.refresh()
    with contextlib.ExitStack() as stack:
        if listed:
            stack.enter_context(problem.scope())
        box = Box(controls)
        monitor = Monitor(problem, max_iterations, callback, progress, ftol)
        file = None
        if checkpoint is not None:
            if not isinstance(problem, SymbolicProblem):
                raise ProblemError("Only a problem of Functions and Constants has checkpoints.")
            stack.enter_context(stopping_on_sigterm())
            file = Checkpoint(Path(checkpoint), problem, box, len(listed), monitor, tolerance)
            file.resume()
            monitor.save = file.save
        name, driver = driver_for(problem, method, box, listed, petsc_options, monitor)
        if file and isinstance(driver, AugmentedLagrangian):
            file.extras, driver.resumed = driver.estimates, file.stored(driver.estimates())
        controls.write(box.clip(controls.read()))
        converged, reason = _run(driver, tolerance, problem, box)
        value, multipliers = driver.value(), driver.multipliers()
    if not converged:
        violation = monitor.history[-1].get("infeasibility", 0.0)
        if violation > tolerance.feasibility:
            reason += f"; the last iterate is infeasible, by {violation:.2g} of a constraint's size"
        if may_have_kinks(problem):
            reason += f". {ADVICE}"
        warnings.warn(f"minimize stopped short: {reason}", stacklevel=3)
    return Result(
        value=value,
        converged=converged,
        reason=reason,
        iterations=len(monitor.history) - 1,
        history=monitor.history,
        counts=monitor.counts,
        multipliers=multipliers,
        method=name,
    )


def _run(
    driver: Driver, tolerance: Tolerance, problem: ReducedProblem, box: Box
) -> tuple[bool, str]:
    try:
        if driver.run(tolerance):
            return True, "the projected gradient met the tolerance"
        return True, "the projected gradient is as small as round-off allows"
    except CostSettled as stop:
        driver.restore()
        if may_have_kinks(problem) and is_at_kink(Objective(problem, box)):
            return False, f"{stop}, but at a kink, which may be far from the minimum"
        return True, str(stop)
    except Stop as stop:
        return False, str(stop)
    finally:
        driver.restore()


def _as_constraints(given: Any) -> list[Constraint | StateBounds]:
    listed = list(given) if isinstance(given, list | tuple) else [given]
    for each in listed:
        if not isinstance(each, Constraint | StateBounds):
            raise ProblemError(
                "A constraint is Functional(form) <= b, >= b or .equals(b), or StateBounds; "
                f"not a {type(each).__name__}."
            )
    return listed


def _check_settings(rtol: Any, atol: Any, ftol: Any, max_iterations: Any, callback: Any) -> None:
    for name, value in (("rtol", rtol), ("atol", atol), ("ftol", 0 if ftol is None else ftol)):
        if not (isinstance(value, numbers.Real) and 0 <= float(value) < math.inf):
            raise ProblemError(f"{name} must be a number that is not negative, not {value!r}.")
    if not isinstance(max_iterations, numbers.Integral) or int(max_iterations) < 0:
        raise ProblemError(f"max_iterations must be a whole number, not {max_iterations!r}.")
    if callback is not None and not callable(callback):
        raise ProblemError(f"callback must be a function, not {callback!r}.")
