"""The reduced problem of a cost of some stages."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager

from mpi4py import MPI

import numpy as np
from ufl.core.expr import Expr

from fe_opt import shortcuts
from fe_opt.assembly.differentiable import BlockVector
from fe_opt.assembly.tracking import TrackedArray, merged
from fe_opt.assembly.variables import Layout, Variable
from fe_opt.errors import ProblemError
from fe_opt.functionals.functional import Functional
from fe_opt.functionals.scenarios import scenarios_in
from fe_opt.parallel import Array, Flags, Operator
from fe_opt.pde.monolithic import MonolithicSolver
from fe_opt.pde.stage import Stage
from fe_opt.pde.steady import BoundedStage, SteadyStage
from fe_opt.pde.timeline import Timeline
from fe_opt.reduced.cost import Cost, as_cost, stage_in_time
from fe_opt.reduced.fixed_point_sweeps import FixedPointSweeps
from fe_opt.reduced.interface import ReducedProblem, SymbolicProblem
from fe_opt.reduced.lagrangian import Lagrangian
from fe_opt.reduced.matching import Matching
from fe_opt.reduced.simulation import Simulation, Snapshot
from fe_opt.reduced.solution import Solution
from fe_opt.reduced.steady_lagrangian import SteadyLagrangian
from fe_opt.reduced.sweeps import Sweeps, require_tangents
from fe_opt.reduced.tangent import TangentSweep


class SimulatedProblem(SymbolicProblem):
    """Values come from a simulation, which costs may share; and derivatives from sweeps."""

    _has_iterated = False

    def __init__(
        self,
        simulation: Simulation,
        cost: Functional,
        sweeps: Callable[[Simulation, Cost], Sweeps] = Sweeps,
    ) -> None:
        super().__init__(simulation.controls)
        self.simulation, self.cost, stages = simulation, cost, simulation.graph.stages
        self.sweeps = sweeps(simulation, as_cost(simulation, cost))
        self.states = Layout(state for stage in stages for state in stage.states.variables)
        self.steady_states = [v for s in stages if not s.timeline for v in s.states.variables]
        self.cache, self.dependencies = simulation.cache, self.sweeps.cost.dependencies
        self.counts, self.is_quadratic = simulation.counts, self.sweeps.is_quadratic
        self.is_exact = not isinstance(self.sweeps, FixedPointSweeps)
        active, variables = simulation.solutions.active, simulation.solutions.variables
        self.has_hessian = all(stage.has_tangent for stage in active)
        # Hessian actions are cheap beside a state solve, unless they repeat it or its factorising.
        self.has_cheap_hessian = (self.is_exact and self.has_hessian) and all(
            each.trajectory.keeps_all and each.keeps_operator
            for each in simulation.needed_by(self.sweeps.cost.sums)
        )
        self.has_controlled_operator = any(_is_in_operator(v, s) for s in active for v in variables)

    @property
    def across(self) -> MPI.Comm:
        return self.simulation.groups.across

    def value(self) -> float:
        return self.sweeps.value()

    def derivative(self) -> Array:
        return self.sweeps.derivative()

    def hessian_action(self, direction: Array) -> Array:
        return self.sweeps.hessian_action(direction)

    def rough_hessian_action(self, direction: Array, rtol: float) -> Array:
        return self.sweeps.hessian_action(direction, rtol if self.has_cheap_hessian else 0.0)

    def hessian_preconditioner(self, riesz: Operator, free: Flags) -> Operator:
        self._has_iterated |= self.may_relax  # Factors may take over later.
        matching = self._has_iterated and shortcuts.allowed() and self._matching
        return matching.around(riesz, free) if matching else riesz

    def relax(self, rtol: float) -> None:
        self.simulation.tolerance = rtol

    def tangent(self, direction: Array) -> BlockVector:
        """The change of each state."""
        simulation, solutions = self.simulation, self._solutions("tangent")
        active = [each for each in solutions if each.stage in simulation.solutions.active]
        require_tangents([each.stage for each in active])
        self.value()
        tangent = TangentSweep(simulation.workspace, (), direction)
        with simulation.workspace.sweeping():
            for each in active:
                for _ in tangent.forward([each]):
                    pass
        changes = tangent.at(None, None, active)
        return {v: changes.get(v, np.zeros(v.size)) for v in self.states.variables}

    def adjoint(self) -> BlockVector:
        """For each state of a steady PDE, −z on the free dofs."""
        parts: BlockVector = {}
        for each in self._solutions("adjoint"):
            if isinstance(stage := each.stage, SteadyStage):
                z = self.sweeps.adjoint(each)
                values = np.where(stage.free_dofs(), -z, 0.0)
                parts |= stage.states.split(stage.residual.ties.prolong(values))
        if not parts:
            raise ProblemError("Only the adjoint of a steady PDE is available as a Function.")
        return parts

    def snapshot(self) -> Snapshot:
        return self.simulation.snapshot()

    def restore(self, snapshot: Snapshot) -> None:
        self.simulation.restore(snapshot)

    def work(self) -> dict[str, int]:
        others = [s.counts for s in self.simulation.graph.stages if s.counts is not self.counts]
        sweeps = "gradients", "hessian_actions"  # Another problem may have counted those there.
        own = super().work()
        return {
            k: n if k in sweeps else n + sum(each[k] for each in others) for k, n in own.items()
        }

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

    def scope(self) -> AbstractContextManager[None]:
        return self.simulation.scope()

    def data(self) -> list[TrackedArray]:
        own = merged(
            map(self.cache.track, self.controls.variables),
            *self.simulation.workspace.written.values(),
        )
        return [tracked for tracked in self.dependencies if tracked not in own]

    def timeline_of(self, expression: Expr) -> Timeline | None:
        stage = self._stage_of(expression)
        return stage.timeline if stage else None

    def steps(self, expression: Expr) -> Iterator[float | None]:
        stage = self._stage_of(expression)
        if stage is None:
            self.simulation.update([])
            yield None
            return
        others = self.simulation.graph.read_by(self.cache.dependencies(expression))
        yield from self.simulation.steps(stage, [each for each in others if each is not stage])

    def _stage_of(self, expression: Expr) -> Stage | None:
        simulation, held = self.simulation, self.cache.dependencies(expression)
        read = simulation.graph.read_by(held)
        if any(simulation.shown.get(stage) is not simulation.solutions.of(stage) for stage in read):
            raise ProblemError(
                "StateBounds cannot bound a state that has a value in each scenario. Constrain a "
                "functional of it instead, such as scenarios.sum(max_value(u - upper, 0)**2 * dx)."
            )
        is_timed = any(tracked in simulation.workspace.overwritten for tracked in held)
        if is_timed or (not read and any(stage.timeline for stage in simulation.graph.stages)):
            return stage_in_time(simulation, held)
        return None

    def _solutions(self, wanted: str) -> list[Solution]:
        """One for each stage."""
        solutions = [*map(self.simulation.solutions.of, self.simulation.graph.stages)]
        if any(each.scenario for each in self.simulation.needed_by(self.sweeps.cost.sums)):
            raise ProblemError(
                f"Each scenario has its own {wanted}. For one of them, give the data its values, "
                "and use a ReducedFunctional without Scenarios."
            )
        return solutions

    @property
    def may_relax(self) -> bool:
        # Groups of ranks might not agree on it.
        stages = self.simulation.graph.stages
        return (
            self.is_exact and self.across.size == 1 and any(stage.is_iterative for stage in stages)
        )

    @functools.cached_property
    def _matching(self) -> Matching | None:
        lagrangian, stage = self._lagrangian, self.simulation.workspace.main
        if not (lagrangian and lagrangian.has_default_solver and lagrangian.is_explicit):
            return None
        assert isinstance(stage, SteadyStage)
        [solver], [control, *others] = stage.solvers, self.controls.variables
        if others or lagrangian.has_coupled_conditions or not isinstance(solver, MonolithicSolver):
            return None
        return Matching.of(solver, self.sweeps.cost.sums[0].summand, control)

    @functools.cached_property
    def _lagrangian(self) -> Lagrangian | None:
        stage, count = self.simulation.workspace.main, len(self.simulation.graph.stages)
        if count > 1 or not isinstance(stage, SteadyStage) or scenarios_in(self.cost):
            return None
        return None if isinstance(stage, BoundedStage) else SteadyLagrangian(stage, self.sweeps)


def _is_in_operator(variable: Variable, stage: Stage) -> bool:
    """Whether it is a field in K other than the state; of several states, one may be a filter's."""
    own = (
        stage.overwritten
        if len(stage.layout.variables) > 1
        else [*stage.layout.variables, *stage.overwritten]
    )
    return (
        variable.is_distributed
        and variable not in own
        and variable.is_among(stage.operator_dependencies)
    )
