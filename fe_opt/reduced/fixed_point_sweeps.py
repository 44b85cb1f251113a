"""Gradients for a state solve that is stopped early, by four kinds of adjoint iteration.

After T.-A. Albring, Optimal Control of PDEs solved by Fixed Point Iterations using Algorithmic
Differentiation (RWTH Aachen, 2012). The gradient is J_q + G_qᵀλ, where λ = J_y + G_yᵀλ.
"""

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from fe_opt.assembly.differentiable import BlockVector, accumulate
from fe_opt.assembly.tracking import Versions, versions
from fe_opt.errors import ConvergenceError, ProblemError
from fe_opt.parallel import Array, dot, norm
from fe_opt.pde.fixed_point import FixedPointMap, Pullback
from fe_opt.pde.monolithic import MonolithicSolver
from fe_opt.pde.steady import BoundedStage, SteadyStage
from fe_opt.reduced.cost import Cost
from fe_opt.reduced.simulation import Simulation
from fe_opt.reduced.sweeps import Sweeps

FIXED_POINT_ADJOINTS = ("reverse-accumulation", "piggy-back", "two-phase", "exact-dual")
_MOST_ITERATIONS = 500


class FixedPointSweeps(Sweeps):
    """Hessian actions are those of the direct adjoint, at the state that the iteration reached.

    Attributes:
        history: The norms of R in the latest state solve, and of the changes in the latest λ.
    """

    def __init__(
        self, simulation: Simulation, cost: Cost, kind: str, tolerance: Any, is_frozen: bool
    ) -> None:
        super().__init__(simulation, cost)
        if not (isinstance(tolerance, numbers.Real) and 0 < float(tolerance) < math.inf):
            raise ProblemError(f"tolerance must be a positive number, not {tolerance!r}.")
        self._kind, self._tolerance = kind, float(tolerance)
        if len(simulation.graph.stages) != 1 or any(each.scenario for each in cost.sums):
            raise ProblemError(f"The adjoint {kind!r} is for a single PDE, without scenarios.")
        if not isinstance(stage := simulation.graph.stages[0], SteadyStage):
            raise ProblemError(
                f"The adjoint {kind!r} is for steady problems only, stated as a PDE."
            )
        if isinstance(stage, BoundedStage):
            raise ProblemError(f"The adjoint {kind!r} does not support bounds on the state.")
        self._layout, self._summand = stage.layout, cost.sums[0].summand
        self._solution = simulation.solutions.of(stage)
        self._adjoints[self._solution] = stage.trajectory()
        if stage.options.nullspace is not None:
            raise ProblemError(
                f"The adjoint {kind!r} does not support a null space: pin a point instead."
            )
        solver = MonolithicSolver(stage.residual, stage.options)
        self._map = FixedPointMap(solver, self._layout.read(), is_frozen)
        self.history: dict[str, list[float]] = {"state": [], "adjoint": []}
        self._path: list[tuple[Array, Array]] = []
        self._solved_for: Versions | None = None
        self._solution.solve = lambda *_: self._solve()

    def value(self) -> float:
        # Unlike a converged state, the path to this one cannot be restored from a snapshot.
        if versions(self.cost.dependencies) != self._solved_for:
            self._solution.solved_for = None
        value = super().value()
        self._solved_for = versions(self.cost.dependencies)
        return value

    def defect_measure(self) -> Callable[[], float]:
        """Gives z·R at later states, for the present z."""
        adjoint = self.adjoint(self._solution)
        return lambda: dot(self._layout.comm, adjoint, self._map.residual(self._layout.read()))

    def derivative(self) -> Array:
        self.value()
        if self._derivative is None or self._derivative[0] != self._solved_for:
            self._derivative = None
            method = getattr(self, "_" + self._kind.replace("-", "_"))
            with self._workspace.sweeping():
                parts = self._summand.gradient()
                source = self._layout.join(parts)
                through_state, multiplier = method(self._layout.read(), source)
            self._adjoints[self._solution][0] = -multiplier
            result = np.zeros(self._controls.size)
            self._workspace.acting[None].add(result, None, accumulate(parts, through_state))
            self._counts["gradients"] += 1
            # Visiting earlier iterates has changed the state's version, but not its value.
            self._solved_for = versions(self.cost.dependencies)
            self._derivative = (self._solved_for, self._checked(result, "gradient"))
        return self._derivative[1]

    def _solve(self) -> Array:
        """Iterate from the fixed start, so that the result is a function of the controls."""
        self._solved_for = None
        self._map.begin()
        y, self._path, self._dual = self._map.start, [], np.zeros(self._layout.size)
        self.history = {"state": [], "adjoint": []}
        is_settled = False  # Without a first step, two-phase would find y independent of q.
        while not (self._note("state", self._map.residual(y)) and is_settled):
            correction = self._map.correction(y)
            is_settled = self._kind != "piggy-back" or self._update_dual(
                y, correction, self._layout.join(self._summand.gradient())
            )
            if self._kind == "two-phase":
                self._path.append((y, correction))
            y = y - correction
            self._counts["nonlinear_iterations"] += 1
        return y

    def _reverse_accumulation(self, y: Array, source: Array) -> tuple[BlockVector, Array]:
        correction, self._dual = self._map.correction(y), np.zeros_like(y)
        self.history["adjoint"] = []
        while not self._update_dual(y, correction, source):
            pass
        last = self._pull_back(y, correction, self._dual)
        return last.controls, last.multiplier

    def _piggy_back(self, y: Array, _: Array) -> tuple[BlockVector, Array]:
        last = self._pull_back(y, self._map.correction(y), self._dual)
        return last.controls, last.multiplier

    def _two_phase(self, _: Array, source: Array) -> tuple[BlockVector, Array]:
        """The exact derivative of the iterations that were made."""
        total: BlockVector = {}
        dual, multiplier = source, np.zeros_like(source)
        self.history["adjoint"] = [norm(self._layout.comm, dual)]
        for iterate, correction in reversed(self._path):
            step = self._pull_back(iterate, correction, dual)
            dual, multiplier = step.state, multiplier + step.multiplier
            accumulate(total, step.controls)
            self.history["adjoint"].append(norm(self._layout.comm, dual))
        return total, multiplier

    def _exact_dual(self, y: Array, source: Array) -> tuple[BlockVector, Array]:
        """Solve R_yᵀ·μ = J_y by the transposed iteration, with no derivative of P."""
        multiplier, defect = np.zeros_like(y), source
        self.history["adjoint"] = [norm(self._layout.comm, defect)]
        while True:
            multiplier = multiplier + self._map.precondition_transposed(y, defect)
            reached, parts = self._map.residual_transposed(y, multiplier, self._controls.in_forms)
            if self._note("adjoint", defect := source - reached):
                return accumulate({}, parts, -1.0), multiplier

    def _update_dual(self, y: Array, correction: Array, source: Array) -> bool:
        """λ ← J_y + G_yᵀλ; return whether it has settled. The first update is never the last."""
        previous, self._dual = self._dual, source + self._pull_back(y, correction, self._dual).state
        return self._note("adjoint", self._dual - previous) and len(self.history["adjoint"]) > 1

    def _pull_back(self, y: Array, correction: Array, dual: Array) -> Pullback:
        return self._map.pull_back(y, correction, dual, self._controls.in_forms)

    def _note(self, name: str, residual: Array) -> bool:
        norms = self.history[name]
        norms.append(norm(self._layout.comm, residual))
        if len(norms) > _MOST_ITERATIONS or not np.isfinite(norms[-1]):
            raise ConvergenceError(
                f"The fixed-point iteration for the {name} did not reach the tolerance "
                f"{self._tolerance:g}: its residual went from {norms[0]:.3g} to {norms[-1]:.3g}."
            )
        return norms[-1] <= self._tolerance
