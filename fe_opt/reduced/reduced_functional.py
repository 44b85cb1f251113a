"""The cost as a function of the controls alone."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import EntityMap

from fe_opt.assembly.variables import label
from fe_opt.controls.bounds import read_bounds
from fe_opt.controls.control import Control
from fe_opt.controls.metric import Metric
from fe_opt.errors import ProblemError, unknown
from fe_opt.functionals.functional import Functional
from fe_opt.interrupts import interruptible
from fe_opt.parallel import dot
from fe_opt.pde.base import BasePDE
from fe_opt.reduced.cost import as_cost
from fe_opt.reduced.fixed_point_sweeps import FIXED_POINT_ADJOINTS, FixedPointSweeps
from fe_opt.reduced.simulation import Simulation
from fe_opt.reduced.sweeps import Sweeps

type Controllable = Control | fem.Function | fem.Constant


class ReducedFunctional:
    """Ĵ(q) = J(u(q), q), where u(q) solves the PDE, with the derivatives of the discrete problem.

    Every call is collective and answers for the present values of all Functions, Constants and
    mesh coordinates, however they were changed. It solves only what those changes require, and
    leaves the solution in the states.

    Directions and results are dictionaries keyed by the user's `q`. They hold a Function for a
    Function, and an array for a Constant or a per-step control. A missing key is zero.

    Args:
        J: The cost: a `Functional`, or a form without test functions.
        pde: A `PDE` or `TransientPDE`.
        controls: A `Control`, a bare Function or Constant, or a list of these.
        adjoint: "direct" solves the state to round-off, and the adjoint equation with its
            Jacobian. The others are for a steady state solve that is stopped early, and take it as
            the iteration y ← y − P·R(y, q): "reverse-accumulation", "piggy-back", "two-phase" and
            "exact-dual". That iteration always starts from the values that the states have now.
        tolerance: For those, the Euclidean norm of R, and of the change in the adjoint, at which
            to stop. By default, 1e-10.
        frozen_jacobian: For those, whether P is the inverse Jacobian at the start rather than at y.
        entity_maps: For submeshes that only the cost uses, unless made by `Domain.submesh`.

    Raises:
        ProblemError: The statement is faulty.
    """

    @interruptible
    def __init__(
        self,
        J: Any,
        pde: BasePDE,
        controls: Controllable | Sequence[Controllable],
        *,
        adjoint: str = "direct",
        tolerance: float | None = None,
        frozen_jacobian: bool = False,
        entity_maps: Sequence[EntityMap] | None = None,
    ) -> None:
        if not isinstance(pde, BasePDE):
            raise ProblemError(
                f"ReducedFunctional takes the cost, then a PDE; it got a {type(pde).__name__}."
            )
        if adjoint not in (known := ("direct", *FIXED_POINT_ADJOINTS)):
            raise ProblemError(unknown("adjoint", adjoint, known))
        if adjoint == "direct" and (tolerance is not None or frozen_jacobian):
            raise ProblemError("tolerance and frozen_jacobian are for the fixed-point adjoints.")
        self._pde, self._functional = pde, Functional(J)
        self._simulation = simulation = Simulation(pde._stage, controls, entity_maps or ())
        self._space = simulation.controls
        if not self._space.controls:
            raise ProblemError("There are no controls.")
        cost, limit = (
            as_cost(simulation, self._functional),
            1e-10 if tolerance is None else tolerance,
        )
        self._sweeps = (
            Sweeps(simulation, cost)
            if adjoint == "direct"
            else FixedPointSweeps(simulation, cost, adjoint, limit, frozen_jacobian)
        )
        self._metric = Metric(self._space)
        self._check_controls_appear()
        read_bounds(self._space)

    @property
    def pde(self) -> BasePDE:
        """The PDE."""
        return self._pde

    @property
    def controls(self) -> tuple[Control, ...]:
        """The controls."""
        return self._space.controls

    @property
    def comm(self) -> MPI.Comm:
        """The communicator of the mesh."""
        return self._pde.comm

    @property
    def counts(self) -> dict[str, int]:
        """The PDE's `counts`, with the numbers of `gradients` and `hessian_actions` through it."""
        work = self._simulation.stage.counts
        return self._pde.counts | {name: work[name] for name in ("gradients", "hessian_actions")}

    @property
    def residual_history(self) -> dict[str, list[float]]:
        """For a fixed-point adjoint: the norms in the latest "state" and "adjoint" iterations."""
        if not isinstance(self._sweeps, FixedPointSweeps):
            raise ProblemError("Only the fixed-point adjoints have a residual history.")
        return {name: list(norms) for name, norms in self._sweeps.history.items()}

    @interruptible
    def value(self) -> float:
        """Ĵ(q).

        Raises:
            ConvergenceError: The state solve failed, or the cost is not finite.
        """
        self._simulation.cache.refresh()
        return self._sweeps.value()

    @interruptible
    def gradient(self) -> dict[Any, Any]:
        """The Riesz representative g of the derivative: (g, δq) = Ĵ′(q)·δq in each `inner`."""
        self._simulation.cache.refresh()
        return self._space.to_user(self._metric.riesz(self._sweeps.derivative()))

    @interruptible
    def derivative(self, direction: Mapping[Any, Any]) -> float:
        """The number Ĵ′(q)·δq."""
        self._simulation.cache.refresh()
        return dot(self.comm, self._space.from_user(direction), self._sweeps.derivative())

    @interruptible
    def hessian(self, direction: Mapping[Any, Any]) -> dict[Any, Any]:
        """The Riesz representative of Ĵ″(q)·δq."""
        self._simulation.cache.refresh()
        action = self._sweeps.hessian_action(self._space.from_user(direction))
        return self._space.to_user(self._metric.riesz(action))

    @interruptible
    def adjoint(self) -> dict[fem.Function, fem.Function]:
        """For each state of a steady PDE, the p with which J − F(u; p) is stationary in u.

        It vanishes where Dirichlet conditions hold.
        """
        stage = self._simulation.stage
        if stage.timeline is not None:
            raise ProblemError("Only the adjoint of a steady PDE is available as a Function.")
        self._simulation.cache.refresh()
        residual = stage.equations[0].residual
        values = residual.ties.prolong(np.where(residual.free, -self._sweeps.adjoint(), 0.0))
        result = {}
        for state, owned in stage.layout.split(values).items():
            result[state] = function = fem.Function(state.function_space, name="adjoint")
            function.x.array[: len(owned)] = owned
            function.x.scatter_forward()
        return result

    @interruptible
    def steps(self) -> Iterator[float]:
        """As `TransientPDE.steps`, with each per-step control holding its step's values.

        Nothing in the problem may be changed or solved until the loop ends.
        """
        if self._simulation.stage.timeline is None:
            raise ProblemError("The PDE is steady, and has no steps.")
        self._simulation.cache.refresh()
        times = map(self._simulation.time_of, self._simulation.visit())
        return (time for time in times if time is not None)

    def _check_controls_appear(self) -> None:
        used = [w for each in self._simulation.stage.equations for w in each.dependencies]
        used += [w for each in self._sweeps.cost.sums for w in each.summand.dependencies]
        for variable in self._space.variables:
            if self._simulation.cache.track(variable) not in used:
                raise ProblemError(
                    f"A control, {label(variable)}, appears nowhere in the residual, the "
                    "conditions or the cost. Was a copy of it used, or its float value?"
                )
