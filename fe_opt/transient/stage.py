"""A transient PDE as a stage: the initial condition, then one equation for all substeps."""

import contextlib
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from fe_opt import shortcuts
from fe_opt.assembly.assembled import prepare
from fe_opt.assembly.differentiable import BlockVector
from fe_opt.assembly.series import Series, require_clock
from fe_opt.assembly.variables import Layout, StepwiseVariable, Variable, as_variable, without_views
from fe_opt.conditions.interpolant import Expression
from fe_opt.errors import ConvergenceError, ProblemError
from fe_opt.parallel import Array
from fe_opt.pde.block_triangular import solver_for
from fe_opt.pde.equation_solver import EquationSolver
from fe_opt.pde.residual import Residual
from fe_opt.pde.statement import residual_blocks, sorted_by_test
from fe_opt.pde.timeline import Timeline
from fe_opt.pde.trajectory import Trajectory
from fe_opt.pde.variational import Statement, VariationalStage
from fe_opt.solvers.choice import is_worth_lagging
from fe_opt.solvers.failure import SINGULAR
from fe_opt.symbolic.quadrature import fix_quadrature
from fe_opt.symbolic.rates import Rates, name_rates
from fe_opt.symbolic.schemes import SCHEMES
from fe_opt.symbolic.structure import find, inputs, replace
from fe_opt.symbolic.time_markers import Previous
from fe_opt.transient.deferred import Correlations, DeferredSum, correlations_of
from fe_opt.transient.initial import for_each_state, initial_solver
from fe_opt.transient.linear_step import LinearStep
from fe_opt.transient.predictor import Predictor
from fe_opt.transient.rate_data import RateData
from fe_opt.transient.stepper import TimeStepper
from fe_opt.transient.storage import trajectory_maker
from fe_opt.transient.theta import ThetaStepper

_MANY_LEVELS = 50  # Beyond these, preparing for the steps pays on any mesh.
#: The stepper for each name that `scheme` takes.
STEPPERS: dict[str, type[TimeStepper]] = dict.fromkeys(SCHEMES, ThetaStepper)


class TransientStage(VariationalStage):
    """The arguments are those of `TransientPDE`.

    Attributes:
        expressions: The user's initial values, forms and boundary values.
    """

    timeline: Timeline
    time: Variable
    previous: Layout

    def __init__(
        self,
        given: Statement,
        times: ArrayLike,
        time: fem.Constant | None,
        scheme: str,
        store: str | int,
        initial: Expression | Sequence[Expression],
        project_initial: bool,
    ) -> None:
        super().__init__(given)
        named, self._rates = self._with_named_rates(self.forms)
        self._set_times(times, time)
        self.stepper = self._new_stepper(scheme)
        self.layout, self.previous = self.stepper.unknowns, self.stepper.previous
        self._new_trajectory = trajectory_maker(store, self.levels, self.layout.comm)
        self._has_new_data = as_variable(fem.Constant(self.layout.spaces[0].mesh, 0.0))
        self._scalars = [self.time, *self.stepper.parameters, self._has_new_data]
        self._initial = self._initial_values(initial)
        self.solvers.append(initial_solver(self.cache, self.layout, self._initial, project_initial))
        self.solvers.append(self._step_solver(named))
        self._check_series()
        self.operator_dependencies = self.solvers[1].operator_dependencies
        self.cache.expect_changes(self.overwritten[:-1])
        self.cache.track(self._has_new_data)
        self._correlations: dict[tuple[Variable, ...], Correlations] = {}
        is_large = is_worth_lagging(self.layout.comm.allreduce(self.layout.size))
        self._is_long = is_large or (self.levels > _MANY_LEVELS and shortcuts.allowed())
        for variable in (*self.layout.variables, *self.previous.variables):
            self.cache.track(variable).is_fleeting |= is_large
        self._predictor = (
            Predictor(self.residual.layout.fields, self.timeline.times) if is_large else None
        )

    @property
    def overwritten(self) -> list[Variable]:
        return [*super().overwritten, *self._scalars[1:]]

    def solve(self, level: int, before: Array | None, has_new_data: bool = False) -> Array:
        solver = self._enter(level, before, has_new_data)
        step = self._ready_step()
        if step and before is not None and (after := step.solve(solver, before)) is not None:
            self.counts["nonlinear_iterations"] += 1
            return after
        try:
            if before is None or solver.residual.is_linear:
                solver.solve()
            else:
                self._solve_nonlinear(solver, level, before[: solver.residual.layout.size])
        except ConvergenceError as error:
            advice = " Shorter steps may help." if level else ""
            if level and self.stepper.is_explicit:
                advice = " An explicit scheme blows up unless its steps are very short."
                if SINGULAR in str(error):
                    advice = " Is the mass zero somewhere? The vertex rule serves only degree 1."
            raise ConvergenceError(f"{self.when(level)}{error}{advice}") from None
        return solver.residual.layout.read()

    def load(self, level: int, before: Array | None, after: Array) -> None:
        self._enter(level, before)
        self.cache.assign(self.layout.split(after))

    def jacobian_action(self, direction: BlockVector) -> Array:
        if not (step := self._ready_step()):
            return super().jacobian_action(direction)
        others = {v: part for v, part in direction.items() if v not in self.previous.variables}
        step.add_action(direction, result := super().jacobian_action(others))
        return result

    def jacobian_transposed_action(self, z: Array, variables: Sequence[Variable]) -> BlockVector:
        if not (step := self._ready_step()):
            return super().jacobian_transposed_action(z, variables)
        others = [each for each in variables if each not in self.previous.variables]
        return super().jacobian_transposed_action(z, others) | step.transposed_action(z, variables)

    def snapshot(self) -> Any:
        scalars = [float(each) for each in self._scalars]
        return super().snapshot(), self.previous.read(), scalars

    def restore(self, snapshot: Any) -> None:
        super().restore(snapshot[0])
        self.cache.assign(self.previous.split(snapshot[1]))
        for scalar, value in zip(self._scalars, snapshot[2], strict=True):
            self.cache.set_constant(scalar, value)

    def compile(self, variables: Sequence[Variable] = (), order: int = 0) -> None:
        super().compile(variables, order)
        if not order and self._linear_step:
            self._linear_step.compile()

    def check_control(self, variable: Variable) -> None:
        super().check_control(variable)
        if variable.in_forms.storage is self.time.storage:
            raise ProblemError("The time cannot be a control.")
        places = {"Dt or previous": self._operands, "an initial value": self._initial}
        for place, held in places.items():
            if isinstance(variable, StepwiseVariable) and any(map(variable.occurs_in, held)):
                raise ProblemError(
                    f"A per-step control has no value between steps, so it cannot be in {place}; "
                    f"but {variable.label} is."
                )

    def levelwise_sum(
        self, constant: Sequence[Variable], stepwise: Sequence[Variable]
    ) -> DeferredSum | None:
        if not self._is_long:
            return None
        states = [*self.layout.variables, *self.previous.variables]
        known = states, [*self.overwritten[:-1], *stepwise], self.levels
        for variable in constant:
            if (key := (variable, *stepwise)) not in self._correlations:
                self._correlations[key] = correlations_of(self.residual, variable, *known)
        return DeferredSum(self.residual, {v: self._correlations[v, *stepwise] for v in constant})

    def trajectory(self) -> Trajectory:
        return self._new_trajectory()

    def time_weights(self, level: int) -> list[tuple[int | None, float]]:
        return self.stepper.time_weights(level)

    def reaction_form(
        self, forms: Sequence[ufl.Form], block: int
    ) -> tuple[ufl.Form, fem.Constant | None]:
        named, rates = self._with_named_rates(forms)
        form = sorted_by_test(self._with_old_values(named), self.states.variables)[block]
        return (
            (form, None)
            if form.empty()
            else self.stepper.reaction_form(fix_quadrature(form), rates)
        )

    @functools.cached_property
    def _linear_step(self) -> LinearStep | None:
        unknowns = [*self.layout.variables, *self.previous.variables]
        is_wanted = (
            self._is_long and self.solvers[1].solves_blocks and not self.cache.is_matrix_free
        )
        is_linear = is_wanted and self.residual.degree_in(unknowns) <= 1
        return LinearStep(self.residual, self.previous) if is_linear else None

    def _ready_step(self) -> LinearStep | None:
        """Beside iterative solves, it would gain little for its memory."""
        step = self._linear_step if self._loaded else None
        return step if step and not self.is_iterative and step.is_ready() else None

    def _solve_nonlinear(self, solver: EquationSolver, level: int, before: Array) -> None:
        if self._predictor:
            solver.assign(self._predictor.guess(level, before))
            with contextlib.suppress(ConvergenceError):
                solver.solve()
                self._predictor.note(solver.residual.layout.read())
                return
        solver.assign(before)
        solver.solve()

    def _set_times(self, times: ArrayLike, time: fem.Constant | None) -> None:
        self.timeline = timeline = Timeline(times)
        if time is not None and not (isinstance(time, fem.Constant) and time.ufl_shape == ()):
            raise ProblemError(f"`time` is the scalar Constant that the forms use, not {time!r}.")
        if len(set(self.states.comm.allgather(timeline.points.tobytes()))) > 1:
            raise ProblemError("`times` differ between ranks.")
        mesh = self.states.spaces[0].mesh
        self.time = as_variable(fem.Constant(mesh, 0.0) if time is None else time)

    def _new_stepper(self, scheme: str) -> TimeStepper:
        if scheme not in STEPPERS:
            raise ProblemError(
                f"The scheme {scheme!r} is for equations with Dt(Dt(u)), and this has none. For "
                "order 2, use 'crank-nicolson' or 'fractional-step-theta'."
            )
        return STEPPERS[scheme](scheme, self.timeline, self.states, self.time, self.cache)

    def _initial_values(self, initial: Any) -> Sequence[Expr]:
        """One for each unknown."""
        return self.stepper.initial_values(for_each_state(self.states, initial, "initial"))

    def _check_series(self) -> None:
        """A run should not fail in its last steps for want of samples."""
        time = self.time.terminal
        held = [w.owner for w in self.solvers[1].dependencies if isinstance(w.owner, Series)]
        require_clock(held, [time, self.stepper.earlier.get(time)])
        for series in (each for each in held if each.time is time):
            series.require(self.timeline.times[1])
            series.require(self.timeline.times[-1])

    def _step_solver(self, named: Sequence[ufl.Form]) -> EquationSolver:
        states = self.states.variables
        old = [
            each.present for form in named for each in inputs(form) if isinstance(each, Previous)
        ]
        self._operands, flag = [*self._rates.values(), *old], self._has_new_data.terminal
        self.rate_data = RateData(self.cache, self._operands, [*states, self.time], flag)
        blocks = residual_blocks(self._with_old_values(named), states, self._rates.values())
        blocks = [*map(fix_quadrature, blocks)]
        forms = self.stepper.residual(blocks, self._rates, self.rate_data.earlier)
        constraints = self._dof_constraints()
        self.expressions = [*self._initial, *self.forms, *(each.value for each in constraints)]
        prepared = [prepare(self.cache, form) for form in forms]
        residual = Residual(self.cache, self.layout.variables[: len(forms)], prepared, constraints)
        kept = self.stepper.operators if residual.is_linear else 1
        options = dataclasses.replace(self.options, solves=10 * self.levels, is_time_step=True)
        return solver_for(residual, options, kept)

    def _with_named_rates(self, forms: Sequence[ufl.Form]) -> tuple[list[ufl.Form], Rates]:
        named, rates = name_rates(forms, self.states.spaces[0].ufl_domain())
        return named, {r: without_views(e, self.states.variables) for r, e in rates.items()}

    def _with_old_values(self, forms: Sequence[ufl.Form]) -> list[ufl.Form]:
        """With what `previous` stands for."""
        earlier = self.stepper.earlier | self.rate_data.earlier
        values = {
            each: replace(without_views(each.present, self.states.variables), earlier)
            for form in forms
            for each in find(form, Previous)
        }
        return [replace(form, values) for form in forms]

    def _enter(
        self, level: int, before: Array | None, has_new_data: bool = False
    ) -> EquationSolver:
        self.cache.set_constant(self.time, self.timeline.times[level])
        self.stepper.enter(level)
        if before is not None:
            self.cache.set_constant(self._has_new_data, has_new_data)
            self.cache.assign(self.previous.split(before))
        self._loaded = int(before is not None)
        return self.solvers[self._loaded]
