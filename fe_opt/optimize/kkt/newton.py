"""Newton's method on the optimality system, with an active set for bounds and a line search.

The iterates need not solve the PDE. Steps are judged by the merit J + ν‖R‖; and the control's
block of the Hessian is shifted whenever the step shows that the model has no minimum.
"""

import contextlib
from typing import Any

import numpy as np

from fe_opt.algebra.options import Options
from fe_opt.algebra.workspace import stamp
from fe_opt.errors import ConvergenceError
from fe_opt.optimize.box import Box
from fe_opt.optimize.kkt.linear import LinearSolver
from fe_opt.optimize.kkt.system import Point, System
from fe_opt.optimize.monitor import Monitor, Stop, Tolerance
from fe_opt.parallel import Array, anywhere, dot
from fe_opt.reduced.reduced_functional import ReducedFunctional

_SHIFTS, _ACTIVE_SETS, _HALVINGS = 15, 60, 30


class AllAtOnce:
    """Every method is collective."""

    def __init__(
        self, reduced: ReducedFunctional, box: Box, options: Options, monitor: Monitor
    ) -> None:
        self._system = system = System(reduced)
        inners = [control._inner for control in reduced.controls]
        has_mass_metric = all(isinstance(inner, str) and inner == "L2" for inner in inners)
        self._linear = LinearSolver(system, options, has_mass_metric)
        self._box, self._monitor, self._comm = box, monitor, system.comm
        self._inputs, self._solve_state = reduced._sweeps.cost.watches, reduced.value
        self._side = np.zeros(len(box.lower), dtype=int)  # −1 at the lower bound, 1 at the upper
        self._penalty = 0.0
        self._point: Point | None = None

    def value(self) -> float:
        """The cost at the last iterate."""
        assert self._point is not None
        return self._point.cost

    def multipliers(self) -> list[Any]:
        """There are no constraints."""
        return []

    def go_back(self) -> None:
        """Leave the last iterate in the states and controls."""
        if self._point is not None:
            self._system.move_to(self._point.x)

    def run(self, tolerance: Tolerance) -> bool:
        """As `Descent.run`."""
        system = self._system
        if not system.is_quadratic:
            # A solved state is the better start, but this method can do without.
            with contextlib.suppress(ConvergenceError):
                self._solve_state()
        point, is_exact, is_round_off = system.move_to(system.start()), False, False
        if not np.isfinite(point.cost + dot(self._comm, point.gradient, point.gradient)):
            raise ConvergenceError("The cost or the residual is not finite at the starting point.")
        while True:
            self._point, (sizes, scales), before = point, self._errors(point), stamp(self._inputs)
            relative = sizes / np.where(scales > 0, scales, 1.0)
            self._monitor.record(point.cost, sizes[1], residual_norm=float(relative.max()))
            if stamp(self._inputs) != before:  # The callback has changed the problem.
                self._point = point = system.move_to(
                    np.append(system.start()[: system.control.stop], point.x[system.adjoint])
                )
            elif (
                is_exact
                or (sizes <= np.maximum(tolerance.relative * scales, tolerance.absolute)).all()
            ):
                return True
            elif is_round_off:
                return False
            self._monitor.check_limit()
            step, curvature, is_shifted = self._step(point)
            is_round_off = not is_shifted and self._is_short(point, step, 1e-9)
            is_exact = system.is_quadratic and not is_shifted
            if is_exact or is_round_off:
                point = self._moved(point, step, 1.0)
            else:
                point = self._search(point, step, curvature, sizes, scales)

    def _is_short(self, point: Point, step: Array, share: float) -> bool:
        """Whether state and control hardly move. The adjoint may, as it starts from zero."""
        system = self._system
        return all(
            system.norm(step, part) <= share * system.norm(point.x, part)
            for part in (system.state, system.control)
        )

    def _errors(self, point: Point) -> tuple[Array, Array]:
        """The norms of ∂L/∂u, the projected ∂L/∂q and R; and of the terms that cancel in each."""
        system, gradient = self._system, point.gradient.copy()
        gradient[system.control] = self._box.projected(
            point.x[system.control], gradient[system.control]
        )
        parts = (system.state, system.control, system.adjoint)
        terms = np.maximum(
            np.abs(point.cost_gradient), np.abs(point.gradient - point.cost_gradient)
        )
        terms[system.adjoint] = np.abs(system.state_force(point.x)) + np.abs(
            gradient[system.adjoint]
        )
        sizes, scales = (
            np.array([system.dual_norm(array[part], part) for part in parts])
            for array in (gradient, ~system.pinned * terms)
        )
        return sizes, scales

    def _step(self, point: Point) -> tuple[Array, float, bool]:
        """The minimiser of the quadratic model, its curvature there, and whether it was shifted."""
        system, shift = self._system, 0.0
        matrix, weights = system.matrix(), np.zeros(system.size)
        weights[system.control] = system.weights[system.control]
        for _ in range(_SHIFTS):
            step = self._bounded_step(point, matrix, shift * weights)
            if step is None:
                diagonal = np.abs(matrix.getDiagonal().array_r)[system.control]
                ones = np.ones_like(diagonal)
                typical = dot(self._comm, diagonal, ones) / dot(
                    self._comm, weights[system.control], ones
                )
                shift = 10 * shift or typical or 1e-6
                continue
            primal, size = step.copy(), system.norm(step, system.control) ** 2
            primal[system.adjoint] = 0.0
            curvature = dot(self._comm, primal, system.apply(primal)) + shift * size
            # Restoring the state equation may bend the cost either way.
            adjoint = (point.x + step)[system.adjoint]
            if (
                curvature >= -abs(dot(self._comm, adjoint, point.gradient[system.adjoint]))
                or not size
            ):
                return step, curvature, shift > 0
            shift = max(10 * shift, -2 * curvature / size)
        raise Stop("the optimality system could not be solved; it may be singular")

    def _bounded_step(self, point: Point, matrix: Any, shift: Array) -> Array | None:
        """The primal-dual active set method. None if a solve fails or the sets do not settle."""
        system, box, control = self._system, self._box, point.x[self._system.control]
        side, seen = self._side, []
        for _ in range(_ACTIVE_SETS):
            known, fixed = np.zeros(system.size), system.pinned.copy()
            fixed[system.control] = side != 0
            known[system.control] = (
                np.select([side < 0, side > 0], [box.lower, box.upper], control) - control
            )
            load = point.gradient + system.apply(known) if box.is_bounded else point.gradient
            if (rest := self._linear.solve(matrix, shift, fixed, -load)) is None:
                return None
            step = known + rest
            if not box.is_bounded:
                return step
            push = (point.gradient + system.apply(step) + shift * step)[system.control]
            target, slack = (
                control + step[system.control],
                1e-12 * np.abs(control + step[system.control]),
            )
            beyond = 1 * (target > box.upper + slack) - 1 * (target < box.lower - slack)
            stays = (side * push <= 0) | (box.lower == box.upper)
            seen.append(side)
            side = np.where(side == 0, beyond, side * stays)
            repeats = [not anywhere(self._comm, (side != earlier).any()) for earlier in seen]
            if repeats[-1]:
                self._side = side
                return step
            if any(repeats):
                break
        return None

    def _search(
        self, point: Point, step: Array, curvature: float, sizes: Array, scales: Array
    ) -> Point:
        system, rows = self._system, self._system.adjoint
        violation = system.dual_norm(point.gradient[rows], rows)
        slope = dot(self._comm, point.cost_gradient, step)
        needed = (2 * slope + max(curvature, 0.0)) / violation if violation else 0.0
        self._penalty = max(needed, 1.1 * system.norm(point.x + step, rows), self._penalty / 2)
        slope -= self._penalty * violation
        weights = 1 / np.where(scales > 0, scales, np.inf)
        is_near = bool(scales.all() and (sizes * weights).max() < 0.1)
        is_near = is_near or self._is_short(point, step, 1e-3)
        for halvings in range(_HALVINGS):
            length = 0.5**halvings
            trial = self._moved(point, step, length)
            change = trial.cost - point.cost
            change += self._penalty * (system.dual_norm(trial.gradient[rows], rows) - violation)
            if not np.isfinite(change + dot(self._comm, trial.gradient, trial.gradient)):
                continue
            if change <= 1e-4 * length * slope:
                return trial
            # Near the optimum the merit may rise in a good step, or be lost in round-off.
            goal = (sizes * weights).max() / 2
            if is_near and not halvings and (self._errors(trial)[0] * weights).max() <= goal:
                return trial
        raise Stop("no step along the Newton direction lowers the merit function")

    def _moved(self, point: Point, step: Array, length: float) -> Point:
        box, x = self._box, point.x + length * step
        control = box.clip(x[self._system.control])
        if length == 1:
            control = np.select([self._side < 0, self._side > 0], [box.lower, box.upper], control)
        x[self._system.control] = control
        with np.errstate(all="ignore"):
            return self._system.move_to(x)
