"""A transient problem as a stage: the initial condition, then one equation for all substeps."""

import functools
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import ufl
from dolfinx import fem

from fe_opt.assembly.dependency_cache import TrackedArray
from fe_opt.assembly.variables import Layout, Variable, label, resolve_views, storage
from fe_opt.conditions.dof_constraint import DofConstraint
from fe_opt.conditions.dof_selection import whole_space
from fe_opt.conditions.interpolant import as_expression
from fe_opt.errors import ConvergenceError, ProblemError
from fe_opt.parallel import Array
from fe_opt.pde.base import PDEStage
from fe_opt.pde.block_triangular import solver_for
from fe_opt.pde.equation_solver import EquationSolver, SolverOptions
from fe_opt.pde.statement import residual_blocks, sorted_by_test
from fe_opt.pde.timeline import Timeline
from fe_opt.pde.trajectory import Trajectory
from fe_opt.symbolic.quadrature import fix_quadrature
from fe_opt.symbolic.rates import Rates, name_rates
from fe_opt.symbolic.structure import Symbolic, inputs
from fe_opt.symbolic.theta_step import StepWeights, old_values, theta_step
from fe_opt.transient.rate_data import RateData
from fe_opt.transient.storage import trajectory_maker


class TransientStage(PDEStage):
    """Built by calling `set_times`, `set_initial` and `set_step`, in that order.

    Attributes:
        statement: The user's initial values, forms and boundary values.
    """

    timeline: Timeline
    time: fem.Constant
    previous: Layout

    def set_times(self, timeline: Timeline, time: fem.Constant | None, store: Any) -> None:
        """Fix the levels, the Constant that tells their time, and how they are stored."""
        if time is not None and not (isinstance(time, fem.Constant) and time.ufl_shape == ()):
            raise ProblemError(f"`time` is the scalar Constant that the forms use, not {time!r}.")
        if len(set(self.layout.comm.allgather(timeline.points.tobytes()))) > 1:
            raise ProblemError("`times` differ between ranks.")
        self.timeline, self.levels = timeline, len(timeline.times)
        self._new_trajectory = trajectory_maker(store, self.levels, self.layout.comm)
        self.previous = Layout(
            [fem.Function(space, name="old state") for space in self.layout.spaces]
        )
        mesh = self.layout.spaces[0].mesh
        self.time = fem.Constant(mesh, 0.0) if time is None else time
        # The old time; k, θ, θk and (1−θ)k; and whether data inside Dt have changed.
        self._clocks = [fem.Constant(mesh, 0.0) for _ in range(6)]

    def set_initial(self, initial: Any, project: bool) -> None:
        """Make level 0 the interpolant or the L² projection of the user's values."""
        states, spaces = self.layout.variables, self.layout.spaces
        if len(states) == 1:
            is_wrapped = (
                isinstance(initial, list) and len(initial) == 1 and not spaces[0].value_shape
            )
            initial = initial if is_wrapped else [initial]
        elif isinstance(initial, int | float):
            initial = [initial] * len(states)
        if not isinstance(initial, list | tuple) or len(initial) != len(states):
            raise ProblemError(f"`initial` must list a value for each of the {len(states)} states.")
        values = [
            as_expression(s, v, "An initial value") for s, v in zip(spaces, initial, strict=True)
        ]
        self.statement: list[Symbolic] = [*values]
        self._initial_inputs = [storage(v) for value in values for v in inputs(value)]
        if any(storage(state) is held for state in states for held in self._initial_inputs):
            raise ProblemError(
                "An initial value holds the state, which solving overwrites. Give a copy: u.copy()."
            )
        if project:
            forms = [
                ufl.inner(u - value, ufl.TestFunction(space)) * ufl.dx(domain=space.mesh)
                for u, value, space in zip(states, values, spaces, strict=True)
            ]
            residual = self.residual(forms, [])
        else:
            blocks = enumerate(zip(spaces, values, strict=True))
            residual = self.residual(
                [], [DofConstraint(i, s, v, whole_space(s)) for i, (s, v) in blocks]
            )
        # A mass matrix is not the state operator: it takes neither its options nor its counts.
        self.equations.append(
            EquationSolver(residual, SolverOptions(counts=Counter(), is_private=True))
        )

    def set_step(self, forms: Sequence[ufl.Form], bcs: Any) -> None:
        """Discretise the user's residual."""
        states, timeline, self.forms = self.layout.variables, self.timeline, forms
        named, rates = self._named(forms)
        self._rate_inputs = [storage(v) for operand in rates.values() for v in inputs(operand)]
        blocks = [fix_quadrature(form) for form in residual_blocks(named, states, rates.values())]
        old_time, length, theta, new, old, has_changed = self._clocks
        self._weights = StepWeights(
            length, theta, new if timeline.new.any() else None, old if timeline.old.any() else None
        )
        self._earlier = dict(zip(states, self.previous.variables, strict=True))
        self._earlier[self.time] = old_time
        self._old = old_values(blocks, rates, states, self._earlier)
        self.rate_data = RateData(self.cache, rates, self._earlier, has_changed)
        self._earlier |= self.rate_data.earlier
        step = theta_step(blocks, rates, self._earlier, self._old, self._weights)
        dof_constraints = self.dof_constraints(bcs)
        self.statement += [*forms, *(each.value for each in dof_constraints)]
        residual = self.residual(step, dof_constraints)
        # A linear operator may take turns between two values within a step.
        kept = 2 if timeline.substeps > 1 and residual.is_linear else 1
        self.equations.append(
            solver_for(residual, replace(self.options, solves=10 * self.levels), kept)
        )
        self._overwritten = [*states, *self.previous.variables, self.time, *self._clocks]
        self.cache.expect_changes(self._overwritten[:-1])
        for variable in self._overwritten:
            self.cache.track(variable)
        self._is_explicit = bool((timeline.new < timeline.old)[1 :: timeline.substeps].any())

    def discretised(self, forms: Sequence[ufl.Form], block: int) -> tuple[ufl.Form, Any]:
        named, rates = self._named(forms)
        form, length = sorted_by_test(named, self.layout.variables)[block], self._weights.length
        if form.empty():
            return form, length
        arguments = [fix_quadrature(form)], rates, self._earlier, self._old, self._weights
        return theta_step(*arguments, is_impulse=True)[0], length

    def _named(self, forms: Sequence[ufl.Form]) -> tuple[list[ufl.Form], Rates]:
        named, rates = name_rates(forms, self.layout.spaces[0].ufl_domain())
        states = self.layout.variables
        return named, {r: functools.reduce(resolve_views, states, e) for r, e in rates.items()}

    @property
    def overwritten(self) -> list[TrackedArray]:
        return [self.cache.track(variable) for variable in self._overwritten]

    def trajectory(self) -> Trajectory:
        return self._new_trajectory()

    def check_control(self, variable: Variable, per_step: bool) -> None:
        super().check_control(variable, per_step)
        if storage(variable) is storage(self.time):
            raise ProblemError("The time cannot be a control.")
        for place, held in (("Dt", self._rate_inputs), ("an initial value", self._initial_inputs)):
            if per_step and any(storage(variable) is each for each in held):
                raise ProblemError(
                    f"A per-step control has no value between steps, so it cannot be in {place}; "
                    f"but {label(variable)} is."
                )

    def enter(self, level: int, before: Array | None, has_new_data: bool = False) -> EquationSolver:
        timeline, cache = self.timeline, self.cache
        cache.set_constant(self.time, timeline.times[level])
        if before is None:
            cache.set_constant(self._weights.length, 0.0)
            return self.equations[0]
        new, old = timeline.new[level], timeline.old[level]
        values = (timeline.times[level - 1], new + old, new / (new + old), new, old, has_new_data)
        for clock, value in zip(self._clocks, values, strict=True):
            cache.set_constant(clock, value)
        cache.assign(self.previous.split(before))
        return self.equations[1]

    def solve(self, level: int, before: Array | None, has_new_data: bool = False) -> Array:
        equation = self.enter(level, before, has_new_data)
        if before is not None and not equation.residual.is_linear:
            equation.assign(before)
        try:
            equation.solve()
        except ConvergenceError as error:
            advice = " Shorter steps may help." if level else ""
            if level and self._is_explicit:
                advice = " An explicit scheme blows up unless its steps are very short."
            raise ConvergenceError(f"{self.timeline.describe(level)}: {error}{advice}") from None
        return self.layout.read()

    def snapshot(self) -> Any:
        clocks = [float(clock) for clock in (self.time, *self._clocks)]
        return super().snapshot(), self.previous.read(), clocks

    def restore(self, memory: Any) -> None:
        super().restore(memory[0])
        self.cache.assign(self.previous.split(memory[1]))
        for clock, value in zip((self.time, *self._clocks), memory[2], strict=True):
            self.cache.set_constant(clock, value)
