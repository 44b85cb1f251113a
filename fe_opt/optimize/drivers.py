"""Choosing what runs an optimisation, for a user's method and constraints."""

from collections.abc import Sequence
from typing import Any, Protocol

from fe_opt.errors import ProblemError
from fe_opt.functionals.functional import Constraint
from fe_opt.optimize.choice import choose_method
from fe_opt.optimize.constraints.augmented_lagrangian import AugmentedLagrangian
from fe_opt.optimize.constraints.box import Box
from fe_opt.optimize.constraints.general import Constraints
from fe_opt.optimize.descent import Descent, Method
from fe_opt.optimize.kkt.newton import AllAtOnce
from fe_opt.optimize.methods.table import find_optimiser, uses_tao
from fe_opt.optimize.monitor import Monitor, Tolerance
from fe_opt.optimize.objective import Objective
from fe_opt.optimize.result import Multiplier
from fe_opt.reduced.interface import ReducedProblem, SymbolicProblem
from fe_opt.solvers.options import Options, user_options


class Driver(Protocol):
    """An optimisation that is ready to start from the present controls. Collective."""

    def run(self, tolerance: Tolerance) -> bool:
        """Return whether the tolerance was met, rather than round-off; or raise `Stop`."""

    def restore(self) -> None:
        """Leave the last iterate in the states and controls."""

    def value(self) -> float:
        """The cost there."""

    def multipliers(self) -> list[Multiplier]:
        """One for each constraint."""


def driver_for(
    problem: ReducedProblem,
    method: str,
    box: Box,
    constraints: Sequence[Any],
    petsc_options: Options | None,
    monitor: Monitor,
) -> tuple[str, Driver]:
    """The method's proper name, and its driver."""
    if not problem.is_exact and (constraints or method == "kkt"):
        raise ProblemError('Constraints and method="kkt" need adjoint="direct".')
    if method == "auto":
        method = choose_method(problem, box, constraints, bool(petsc_options))
    if method == "kkt":
        if constraints:
            raise ProblemError('method="kkt" takes bounds, but no other constraints. Use "auto".')
        if (lagrangian := problem.lagrangian()) is None:
            raise ProblemError(
                'method="kkt" is for steady problems only, with one PDE and no scenarios, and '
                "without `lower` or `upper` on its state; not for a Map or an Eigenproblem."
            )
        if lagrangian.has_null_space:
            raise ProblemError('method="kkt" does not support a null space: pin a point instead.')
        options = user_options(petsc_options, ("",), "kkt_")
        return method, AllAtOnce(problem, lagrangian, box, options, monitor)

    optimiser = find_optimiser(method, user_options(petsc_options, ("tao_",)), problem.comm)
    if petsc_options and not uses_tao(optimiser.name):
        raise ProblemError(f"petsc_options are for TAO, which {optimiser.name} does not use.")
    if box.is_bounded and not optimiser.bounds:
        raise ProblemError(f"The method {optimiser.name} cannot keep to bounds on the controls.")
    if all(optimiser.constraints and isinstance(c, Constraint) for c in constraints):
        return optimiser.name, _NativeDriver(problem, box, constraints, optimiser.run, monitor)
    if not isinstance(problem, SymbolicProblem):
        raise ProblemError(f"{optimiser.name} meets constraints only of a problem stated in UFL.")
    return optimiser.name, AugmentedLagrangian(problem, box, constraints, optimiser.run, monitor)


class _NativeDriver:
    """A problem whose constraints, if it has any, the method meets by itself."""

    def __init__(
        self,
        problem: ReducedProblem,
        box: Box,
        constraints: Sequence[Constraint],
        method: Method,
        monitor: Monitor,
    ) -> None:
        self._objective = Objective(problem, box, Constraints(problem, constraints))
        self._method, self._monitor = method, monitor

    def run(self, tolerance: Tolerance) -> bool:
        self._objective.accept()
        self._objective.rescale()
        descent = Descent(self._objective, tolerance, self._record, self._check_limit)
        self._feasibility = tolerance.feasibility
        descent.start()
        return descent.run(self._method)

    def restore(self) -> None:
        self._objective.restore()

    def value(self) -> float:
        return self._objective.problem.value()

    def multipliers(self) -> list[Multiplier]:
        return self._objective.current.multipliers.tolist()

    def _record(self) -> None:
        here = self._objective.current
        more = {"infeasibility": here.infeasibility} if len(self._objective.constraints) else {}
        self._monitor.record(here.value, here.plain_norm, **more)

    def _check_limit(self) -> None:
        self._monitor.check_limit(self._objective.current.infeasibility <= self._feasibility)
