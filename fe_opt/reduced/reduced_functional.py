"""The cost as a function of the controls alone."""

import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from mpi4py import MPI

from dolfinx import fem
from dolfinx.mesh import EntityMap

from fe_opt.assembly.tracking import merged
from fe_opt.controls.control import Control
from fe_opt.controls.variables import Controllable, Direction, Gradient, as_controls
from fe_opt.errors import ProblemError, unknown
from fe_opt.functionals.functional import Functional, FunctionalLike
from fe_opt.functionals.scenarios import scenarios_in
from fe_opt.interrupts import interruptible
from fe_opt.parallel import dot
from fe_opt.pde.base import BasePDE, listed_stages, stage_of
from fe_opt.reduced.fixed_point_sweeps import FIXED_POINT_ADJOINTS, FixedPointSweeps
from fe_opt.reduced.interface import SymbolicProblem
from fe_opt.reduced.simulated import SimulatedProblem
from fe_opt.reduced.simulation import Simulation
from fe_opt.reduced.sweeps import Sweeps


class ReducedFunctional:
    """Ĵ(q) = J(u(q), q), where u(q) solves the PDEs, with the derivatives of the discrete problem.

    Every call is collective and answers for the present values of all Functions, Constants and
    mesh coordinates, however they were changed. It solves only what those changes require, and
    leaves the solution in the states.

    Directions and results are dictionaries keyed by the user's `q`. They hold a Function for a
    Function, and an array for a Constant or a per-step control. A missing key is zero.

    Args:
        J: The cost: a `Functional`, or a form without test functions.
        pde: A `PDE`, a `TransientPDE`, an `Eigenproblem` or a `Map`; or a list of such stages, in
            any order. One may hold another's state, which for a transient one is that at its last
            time.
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
        J: FunctionalLike,
        pde: BasePDE | Sequence[BasePDE],
        controls: Controllable | Sequence[Controllable],
        *,
        adjoint: str = "direct",
        tolerance: float | None = None,
        frozen_jacobian: bool = False,
        entity_maps: Sequence[EntityMap] | None = None,
    ) -> None:
        stages = listed_stages(
            pde, "ReducedFunctional takes the cost, then a PDE or a list of them"
        )
        if adjoint not in (known := ("direct", *FIXED_POINT_ADJOINTS)):
            raise ProblemError(unknown("adjoint", adjoint, known))
        if adjoint == "direct" and (tolerance is not None or frozen_jacobian):
            raise ProblemError("tolerance and frozen_jacobian are for the fixed-point adjoints.")
        self._pde, cost = pde if isinstance(pde, BasePDE) else tuple(pde), Functional(J)
        if not (listed := as_controls(controls)):
            raise ProblemError("There are no controls.")
        simulation = Simulation(stages, listed, entity_maps or ())
        limit = 1e-10 if tolerance is None else tolerance
        options: dict[str, Any] = {
            "kind": adjoint,
            "tolerance": limit,
            "is_frozen": frozen_jacobian,
        }
        sweeps = Sweeps if adjoint == "direct" else partial(FixedPointSweeps, **options)
        self._problem = SimulatedProblem(simulation, cost, sweeps)
        self._space = simulation.controls
        simulation.show_for(self._problem.sweeps.cost.sums)
        self._check_inputs()
        self._space.bounds()

    @property
    def pde(self) -> BasePDE | tuple[BasePDE, ...]:
        """The PDE; or, if a list was given, the stages."""
        return self._pde

    @property
    def controls(self) -> tuple[Control, ...]:
        """The controls."""
        return self._space.controls

    @property
    def comm(self) -> MPI.Comm:
        """The communicator of the mesh."""
        return self._problem.comm

    @property
    def counts(self) -> dict[str, int]:
        """The stages' `counts` added up, and the numbers of `gradients` and `hessian_actions`."""
        return self._problem.work()

    @property
    def residual_history(self) -> dict[str, list[float]]:
        """For a fixed-point adjoint: the norms in the latest "state" and "adjoint" iterations."""
        if not isinstance(sweeps := self._problem.sweeps, FixedPointSweeps):
            raise ProblemError("Only the fixed-point adjoints have a residual history.")
        return {name: list(norms) for name, norms in sweeps.history.items()}

    @interruptible
    def value(self) -> float:
        """Ĵ(q).

        Raises:
            ConvergenceError: The state solve failed, or the cost is not finite.
        """
        self._problem.refresh()
        return self._problem.value()

    @interruptible
    def gradient(self) -> Gradient:
        """The Riesz representative g of the derivative: (g, δq) = Ĵ′(q)·δq in each `inner`."""
        self._problem.refresh()
        return self._space.to_user(self._space.metric.riesz(self._problem.derivative()))

    @interruptible
    def derivative(self, direction: Direction) -> float:
        """The number Ĵ′(q)·δq."""
        self._problem.refresh()
        return dot(self.comm, self._space.from_user(direction), self._problem.derivative())

    @interruptible
    def hessian(self, direction: Direction) -> Gradient:
        """The Riesz representative of Ĵ″(q)·δq."""
        self._problem.refresh()
        action = self._problem.hessian_action(self._space.from_user(direction))
        return self._space.to_user(self._space.metric.riesz(action))

    @interruptible
    def tangent(self, direction: Direction) -> Gradient:
        """For each state u, its change u′(q)·δq; that of a transient one at its last time.

        It is a Function, or an array for a Constant: an eigenvalue, or the target of a `Map`.
        """
        self._problem.refresh()
        parts = self._problem.tangent(self._space.from_user(direction)).items()
        return {state.terminal: state.to_user(owned) for state, owned in parts}

    @interruptible
    def adjoint(self) -> dict[fem.Function, fem.Function]:
        """For each state of a steady PDE, the p with which J − F(u; p) is stationary in u.

        It vanishes where Dirichlet conditions hold.
        """
        self._problem.refresh()
        parts = self._problem.adjoint().items()
        return {state.terminal: state.to_user(owned, "adjoint") for state, owned in parts}

    @interruptible
    def steps(self) -> Iterator[float]:
        """As `TransientPDE.steps`, with each per-step control holding its step's values.

        Of several transient stages it follows the last, and of scenarios the first. Nothing in the
        problem may be changed or solved until the loop ends.
        """
        stage = self._problem.simulation.workspace.main
        if stage is None or stage.timeline is None:
            raise ProblemError("The PDE is steady, and has no steps.")
        self._problem.refresh()
        return self._problem.simulation.steps(stage)

    def _check_inputs(self) -> None:
        simulation = self._problem.simulation
        used = [w for each in self._problem.sweeps.cost.sums for w in each.summand.dependencies]
        used += merged(*simulation.workspace.held.values())
        read = [*used, *self._problem.dependencies]
        scenarios = scenarios_in(self._problem.cost)
        varying = [*simulation.solutions.variables, *(d for s in scenarios for d in s.values)]
        simulation.graph.warn_of_unlisted(read, varying, self.comm)
        for data in dict.fromkeys(tuple(each.values) for each in scenarios):
            if not any(datum.is_among(used) for datum in data):
                warnings.warn(
                    f"Scenarios sets {data[0].label}, which appears nowhere in the stages or the "
                    "cost. Was a copy of it used, or its float value?",
                    stacklevel=4,
                )
        for variable in self._space.in_forms:
            if self._problem.cache.track(variable) not in used:
                raise ProblemError(
                    f"A control, {variable.label}, appears nowhere in the residual, the "
                    "conditions or the cost. Was a copy of it used, or its float value?"
                )


def problem_of(reduced: ReducedFunctional) -> SymbolicProblem:
    """What is inside a reduced functional."""
    return reduced._problem  # noqa: SLF001


def simulation_of(reduced: ReducedFunctional) -> Simulation:
    """What solves for its states."""
    return reduced._problem.simulation  # noqa: SLF001


def goal_problem(pde: BasePDE, goal: Functional) -> SymbolicProblem:
    """A functional of the solution of a PDE, as a reduced problem with no controls."""
    return SimulatedProblem(Simulation([stage_of(pde)], [], ()), goal)
