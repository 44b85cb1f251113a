"""The reduced problem of a cost along a stage."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence

from fe_opt.assembly.tracking import TrackedArray
from fe_opt.functionals.functional import Functional
from fe_opt.parallel import Array
from fe_opt.pde.steady import SteadyStage
from fe_opt.reduced.cost import Cost, as_cost
from fe_opt.reduced.fixed_point_sweeps import FixedPointSweeps
from fe_opt.reduced.interface import ReducedProblem, SymbolicProblem
from fe_opt.reduced.lagrangian import Lagrangian
from fe_opt.reduced.simulation import Simulation, Snapshot
from fe_opt.reduced.steady_lagrangian import SteadyLagrangian
from fe_opt.reduced.sweeps import Sweeps


class SimulatedProblem(SymbolicProblem):
    """Values come from a simulation, which costs may share; and derivatives from sweeps."""

    def __init__(
        self,
        simulation: Simulation,
        cost: Functional,
        sweeps: Callable[[Simulation, Cost], Sweeps] = Sweeps,
    ) -> None:
        super().__init__(simulation.controls)
        self.simulation, self.cost, stage = simulation, cost, simulation.stage
        self.sweeps = sweeps(simulation, as_cost(simulation, cost))
        self.states, self.timeline, self.counts = stage.states, stage.timeline, stage.counts
        self.cache, self.dependencies = simulation.cache, self.sweeps.cost.dependencies
        self.is_quadratic = self.sweeps.is_quadratic
        self.is_exact = not isinstance(self.sweeps, FixedPointSweeps)
        # Hessian actions are cheap beside a state solve, unless they have to repeat it.
        self.has_cheap_hessian = self.is_exact and simulation.trajectory.keeps_all

    def value(self) -> float:
        return self.sweeps.value()

    def derivative(self) -> Array:
        return self.sweeps.derivative()

    def hessian_action(self, direction: Array) -> Array:
        return self.sweeps.hessian_action(direction)

    def snapshot(self) -> Snapshot:
        return self.simulation.snapshot()

    def restore(self, snapshot: Snapshot) -> None:
        self.simulation.restore(snapshot)

    def defect_measure(self) -> Callable[[], float]:
        if isinstance(self.sweeps, FixedPointSweeps):
            return self.sweeps.defect_measure()
        return super().defect_measure()

    def lagrangian(self) -> Lagrangian | None:
        return self._lagrangian

    def with_cost(self, functional: Functional) -> SimulatedProblem:
        return SimulatedProblem(self.simulation, functional)

    def solve_for(self, others: Sequence[ReducedProblem]) -> None:
        every = [each for each in (self, *others) if isinstance(each, SimulatedProblem)]
        self.simulation.update([term for each in every for term in each.sweeps.cost.sums])

    def data(self) -> list[TrackedArray]:
        own = [*map(self.cache.track, [*self.simulation.variables, *self.controls.variables])]
        return [tracked for tracked in self.dependencies if tracked not in own]

    def steps(self) -> Iterator[float | None]:
        times = map(self.simulation.time_of, self.simulation.visit())
        return (time for time in times if time is not None or not self.timeline)

    @functools.cached_property
    def _lagrangian(self) -> Lagrangian | None:
        stage = self.simulation.stage
        return SteadyLagrangian(stage, self.sweeps) if isinstance(stage, SteadyStage) else None
