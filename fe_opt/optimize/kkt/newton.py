"""Newton's method on the optimality system, with an active set for bounds and a line search.

The iterates need not solve the PDE. Steps are judged by the merit J + Σ νᵢ‖Rᵢ‖; and the
control's block of the Hessian is shifted whenever the step shows that the model has no minimum.

Fields are compared in the units of the cost: each part of the gradient of L is weighed by the size
of its unknown, and each part of a step by the size of the terms in its equation.
"""

import contextlib

import numpy as np
from petsc4py import PETSc

from fe_opt.assembly.scales import ratio
from fe_opt.assembly.tracking import versions
from fe_opt.errors import ConvergenceError
from fe_opt.optimize.constraints.box import Box
from fe_opt.optimize.kkt.linear import KKTSolver
from fe_opt.optimize.kkt.system import KKTPoint, OptimalitySystem
from fe_opt.optimize.monitor import Monitor, Stop, Tolerance
from fe_opt.optimize.objective import Objective
from fe_opt.optimize.optimality import ABSOLUTE, Verdict, check_optimality
from fe_opt.optimize.result import Multiplier
from fe_opt.parallel import Array, anywhere, dot, largest
from fe_opt.reduced.interface import ReducedProblem
from fe_opt.reduced.lagrangian import Lagrangian
from fe_opt.solvers.options import Options

_SHIFTS, _ACTIVE_SETS, _HALVINGS, _PATIENCE = 15, 60, 30, 20


class AllAtOnce:
    """Every method is collective."""

    def __init__(
        self,
        problem: ReducedProblem,
        lagrangian: Lagrangian,
        box: Box,
        options: Options,
        monitor: Monitor,
    ) -> None:
        self._system = system = OptimalitySystem(problem, lagrangian)
        self._linear = KKTSolver(system, options)
        self._box, self._monitor, self._comm = box, monitor, system.comm
        self._inputs = problem.dependencies
        self._side = np.zeros(len(box.lower), dtype=int)  # −1 at the lower bound, 1 at the upper
        self._penalties = np.zeros(system.fields.count)[system.field_blocks[2]]
        self._reduced = Objective(problem, box)
        self._point: KKTPoint | None = None

    def value(self) -> float:
        """The cost at the last iterate."""
        assert self._point is not None
        return self._point.cost

    def multipliers(self) -> list[Multiplier]:
        """There are no constraints."""
        return []

    def restore(self) -> None:
        """Leave the last iterate in the states and controls."""
        if self._point is not None:
            self._system.move_to(self._point.x)

    def run(self, tolerance: Tolerance) -> bool:
        """As `Descent.run`."""
        system = self._system
        if not system.problem.is_quadratic:
            # A solved state is the better start, but this method can do without.
            with contextlib.suppress(ConvergenceError):
                system.problem.value()
        point, rtol = system.move_to(system.start()), tolerance.relative
        if not np.isfinite(point.cost + largest(self._comm, point.gradient)):
            raise ConvergenceError("The cost or the residual is not finite at the starting point.")
        start, is_convex, is_round_off = point.x[system.control], False, False
        while True:
            self._point, (sizes, terms), before = point, self._errors(point), versions(self._inputs)
            errors = self._shares(sizes, terms, system.norms(point.x))
            plain = np.array([np.linalg.norm(sizes[part]) for part in system.field_blocks])
            self._monitor.record(point.cost, plain[1], residual_norm=float(errors.max()))
            is_met = bool(((errors <= rtol) | (plain <= tolerance.absolute)).all())
            verdict, obstacle = Verdict(False), None
            self._box.note(point.x[system.control])
            if versions(self._inputs) != before:  # The callback has changed the problem.
                self._point = point = self._with_adjoint_of(point)
                sizes, terms = self._errors(point)
            elif is_convex and errors.max() <= rtol and self._has_tried_all(point, start):
                return True  # A convex quadratic has one minimum, and a solve has reached it.
            elif is_met or is_round_off:
                is_absolute = is_met and errors.max() > rtol
                verdict = self._check_optimality(point, ABSOLUTE if is_absolute else rtol, start)
                if is_round_off:
                    obstacle = Stop("it found no better point: the cost may not be smooth")
            elif len(self._monitor.history) % _PATIENCE == 0:
                # Where all terms vanish at the optimum, their ratios never get small.
                verdict = self._check_optimality(point, rtol, None)
            if verdict.is_minimum and (is_met or is_round_off):
                return is_met
            self._monitor.check_limit(errors[2] <= tolerance.feasibility)
            if verdict.better is None and obstacle is None and not verdict.is_minimum:
                try:
                    point, is_convex, is_round_off = self._advanced(point, sizes, terms)
                    continue
                except Stop as stop:
                    verdict, obstacle = self._check_optimality(point, rtol, None), stop
            if verdict.is_minimum:
                self._point = self._solved_at(point.x[system.control])
                return False
            if verdict.better is None:
                raise obstacle or Stop()
            point, is_convex, is_round_off = self._solved_at(verdict.better), False, False

    def _advanced(self, point: KKTPoint, sizes: Array, terms: Array) -> tuple[KKTPoint, bool, bool]:
        """The next point, whether it solves a convex quadratic, and whether it has hardly moved."""
        step, curvature, is_shifted = self._step(point)
        is_round_off = not is_shifted and self._is_short(point, step, terms, 1e-9)
        is_convex = self._system.problem.is_quadratic and not is_shifted
        if is_convex or is_round_off:
            return self._moved(point, step, 1.0), is_convex, is_round_off
        return self._search(point, step, curvature, sizes, terms), False, False

    def _has_tried_all(self, point: KKTPoint, start: Array) -> bool:
        """Whether the steps have met the curvature of every control; one at rest may be concave."""
        moves = self._reduced.controls.fields.largest(point.x[self._system.control] - start)
        return self._system.lagrangian.is_explicit and bool(moves.all())

    def _check_optimality(self, point: KKTPoint, rtol: float, start: Array | None) -> Verdict:
        """The verdict that all methods share, on the point's controls with their state solved."""
        try:
            self._system.move_to(point.x)
            self._reduced.accept()
            self._reduced.rescale()
            return check_optimality(self._reduced, rtol, start)
        except ConvergenceError:
            return Verdict(False)
        finally:
            self._system.move_to(point.x)

    def _solved_at(self, control: Array) -> KKTPoint:
        self._reduced.try_value(control)
        adjoint = self._system.lagrangian.adjoint()
        return self._system.move_to(np.append(self._primal(), adjoint))

    def _with_adjoint_of(self, point: KKTPoint) -> KKTPoint:
        return self._system.move_to(np.append(self._primal(), point.x[self._system.adjoint]))

    def _primal(self) -> Array:
        return self._system.start()[self._system.primal]

    def _shares(self, sizes: Array, wholes: Array, weights: Array) -> Array:
        """For u, q and z: sizes over wholes, with the fields weighed; or alone, if they weigh 0."""
        shares = []
        for part in self._system.field_blocks:
            size, whole, weight = sizes[part], wholes[part], weights[part]
            joint = ratio(np.linalg.norm(weight * size), np.linalg.norm(weight * whole))
            shares.append(max(joint, *ratio(size, whole) * (weight == 0)))
        return np.nan_to_num(shares, posinf=1.0, nan=1.0)

    def _is_short(self, point: KKTPoint, step: Array, terms: Array, share: float) -> bool:
        """Whether state and control hardly move. The adjoint may, as it starts from zero."""
        moves, sizes = self._system.norms(step), self._system.norms(point.x)
        return bool(self._shares(moves, np.maximum(sizes, moves), terms)[:2].max() <= share)

    def _errors(self, point: KKTPoint) -> tuple[Array, Array]:
        """By field, the norms of ∂L/∂u, the projected ∂L/∂q and R; and of the terms in them."""
        system, gradient = self._system, point.gradient.copy()
        control, state = point.x[system.control], point.x[system.state]
        gradient[system.control] = self._box.projected(control, gradient[system.control])
        terms = np.maximum(
            np.abs(point.cost_gradient), np.abs(point.gradient - point.cost_gradient)
        )
        forces = system.lagrangian.state_terms(state)
        terms[system.adjoint] = np.abs(forces) + np.abs(gradient[system.adjoint])
        return system.dual_norms(gradient), system.dual_norms(~system.pinned * terms)

    def _step(self, point: KKTPoint) -> tuple[Array, float, bool]:
        """The minimiser of the quadratic model, its curvature there, and whether it was shifted."""
        system, shift = self._system, 0.0
        matrix, weights = system.matrix(), np.zeros(system.size)
        for attempt in range(_SHIFTS):
            step = self._bounded_step(point, matrix, shift * weights)
            if step is None and not (system.lagrangian.is_explicit or attempt):
                # The matrix only preconditions, and may be singular for lack of the low-rank terms.
                weights[system.control] = self._shift_weights(point, matrix)
                diagonal = matrix.createVecLeft()
                diagonal.array_w[:] = weights
                matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
                continue
            if step is not None:
                primal = step.copy()
                primal[system.adjoint] = 0.0
                curvature = dot(self._comm, primal, system.apply(primal) + shift * weights * step)
                # Restoring the state equation may bend the cost either way.
                adjoint = (point.x + step)[system.adjoint]
                slack = abs(dot(self._comm, adjoint, point.gradient[system.adjoint]))
                if curvature >= -slack or not largest(self._comm, step[system.control]):
                    return step, curvature, shift > 0
            if not attempt:
                weights[system.control] = self._shift_weights(point, matrix)
            size = 0.0 if step is None else dot(self._comm, step, weights * step)
            shift = max(10 * shift, -2 * curvature / size if size else 1.0)
        raise Stop("the optimality system could not be solved; it may be singular")

    def _shift_weights(self, point: KKTPoint, matrix: PETSc.Mat) -> Array:
        """The controls' scaled metric, of the size of a first shift."""
        system, reduced = self._system, self._reduced
        try:
            reduced.accept()
            reduced.rescale()
            length, change = reduced.likely_step(())
        except ConvergenceError:
            length, change = 1.0, 1e-6
        system.move_to(point.x)
        weights = reduced.metric.diagonal()
        own = np.abs(matrix.getDiagonal().array_r)[system.control] / weights
        own = dot(self._comm, own, np.ones_like(own)) / self._comm.allreduce(len(own))
        return weights * (own or 0.1 * change / length**2)

    def _bounded_step(self, point: KKTPoint, matrix: PETSc.Mat, shift: Array) -> Array | None:
        """The primal-dual active set method. None if a solve fails or the sets do not settle."""
        system, box, control = self._system, self._box, point.x[self._system.control]
        side, seen = self._side, []
        for _ in range(_ACTIVE_SETS):
            known, fixed = np.zeros(system.size), system.pinned.copy()
            fixed[system.control] = side != 0
            at_bounds = np.select([side < 0, side > 0], [box.lower, box.upper], control)
            known[system.control] = at_bounds - control
            load = point.gradient + system.apply(known) if box.is_bounded else point.gradient
            if (rest := self._linear.solve(matrix, shift, fixed, -load)) is None:
                return None
            step = known + rest
            if not box.is_bounded:
                return step
            push = (point.gradient + system.apply(step) + shift * step)[system.control]
            target = control + step[system.control]
            slack = 1e-12 * np.abs(target)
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
        self, point: KKTPoint, step: Array, curvature: float, sizes: Array, terms: Array
    ) -> KKTPoint:
        system, rows = self._system, self._system.field_blocks[2]
        violations, unknowns = sizes[rows], system.norms(point.x + step)
        slope = dot(self._comm, point.cost_gradient, step)
        self._penalties = np.maximum(1.1 * unknowns[rows], self._penalties / 2)
        if violation := float(self._penalties @ violations):
            self._penalties *= max((2 * slope + max(curvature, 0.0)) / violation, 1.0)
        slope -= float(self._penalties @ violations)
        error = self._shares(sizes, terms, unknowns).max()
        is_near = self._is_short(point, step, terms, 0.5 if error < 0.1 else 1e-3)
        for halvings in range(_HALVINGS):
            length = 0.5**halvings
            trial = self._moved(point, step, length)
            if not np.isfinite(trial.cost) or largest(self._comm, trial.gradient) > 1e100:
                continue
            rise = self._penalties @ (system.dual_norms(trial.gradient)[rows] - violations)
            if trial.cost - point.cost + rise <= 1e-4 * length * slope:
                return trial
            # Near the optimum the merit may rise in a good step, or be lost in round-off.
            if is_near and not halvings:
                left = self._errors(trial)[0] * (terms > 0)
                if self._shares(left, terms, unknowns).max() <= error / 2:
                    return trial
        raise Stop("no step along the Newton direction lowers the merit function")

    def _moved(self, point: KKTPoint, step: Array, length: float) -> KKTPoint:
        box, x = self._box, point.x + length * step
        control = box.clip(x[self._system.control])
        if length == 1:
            control = np.select([self._side < 0, self._side > 0], [box.lower, box.upper], control)
        x[self._system.control] = control
        with np.errstate(all="ignore"):
            return self._system.move_to(x)
