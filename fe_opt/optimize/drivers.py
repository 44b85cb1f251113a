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
from fe_opt.reduced.fixed_point_sweeps import FixedPointSweeps
from fe_opt.reduced.reduced_functional import ReducedFunctional
from fe_opt.solvers.options import Options, user_options


class Driver(Protocol):
    """An optimisation that is ready to start from the present controls. Collective."""

    def run(self, tolerance: Tolerance) -> bool:
        """Return whether the tolerance was met, rather than round-off; or raise `Stop`."""

    def restore(self) -> None:
        """Leave the last iterate in the states and controls."""

    def value(self) -> float:
        """The cost there."""

    def multipliers(self) -> list[Any]:
        """One for each constraint."""


def driver_for(
    reduced: ReducedFunctional,
    method: Any,
    box: Box,
    constraints: Sequence[Any],
    petsc_options: Options | None,
    monitor: Monitor,
) -> tuple[str, Driver]:
    """The method's proper name, and its driver."""
    is_fixed_point = isinstance(reduced._sweeps, FixedPointSweeps)
    if is_fixed_point and (constraints or method == "kkt"):
        raise ProblemError('Constraints and method="kkt" need adjoint="direct".')
    if method == "auto":
        method = choose_method(reduced, not (box.is_bounded or constraints or petsc_options))
    if method == "kkt":
        if constraints:
            raise ProblemError('method="kkt" takes bounds, but no other constraints. Use "auto".')
        reduced._simulation.stage.require_regular_and_steady('method="kkt"')
        options = user_options(petsc_options, ("",), "kkt_")
        return method, AllAtOnce(reduced, box, options, monitor)

    optimiser = find_optimiser(method, user_options(petsc_options, ("tao_",)), reduced.comm)
    if petsc_options and not uses_tao(optimiser.name):
        raise ProblemError(f"petsc_options are for TAO, which {optimiser.name} does not use.")
    if box.is_bounded and not optimiser.bounds:
        raise ProblemError(f"The method {optimiser.name} cannot keep to bounds on the controls.")
    is_native = all(optimiser.constraints and isinstance(c, Constraint) for c in constraints)
    kind = _NativeDriver if is_native else AugmentedLagrangian
    return optimiser.name, kind(reduced, box, constraints, optimiser.run, monitor)


class _NativeDriver:
    """A problem whose constraints, if it has any, the method meets by itself."""

    def __init__(
        self,
        reduced: ReducedFunctional,
        box: Box,
        constraints: Sequence[Constraint],
        method: Method,
        monitor: Monitor,
    ) -> None:
        native = Constraints(reduced._simulation, constraints)
        self._objective = Objective(reduced._sweeps, reduced._metric, box, native)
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
        return self._objective.sweeps.value()

    def multipliers(self) -> list[Any]:
        return self._objective.current.multipliers.tolist()

    def _record(self) -> None:
        here = self._objective.current
        more = {"infeasibility": here.infeasibility} if len(self._objective.constraints) else {}
        self._monitor.record(here.value, here.plain_norm, **more)

    def _check_limit(self) -> None:
        self._monitor.check_limit(self._objective.current.infeasibility <= self._feasibility)
