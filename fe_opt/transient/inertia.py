"""The stepper for equations with Dt(Dt(u)), whose velocities enter no linear system."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.variables import Layout, Variable, as_variable
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array
from fe_opt.pde.timeline import Timeline
from fe_opt.symbolic.derivatives import substitute
from fe_opt.symbolic.rates import Rates, by_chain_rule, inner_rates
from fe_opt.symbolic.theta_step import Values, appears, old_values, theta_step
from fe_opt.transient.kinematics import SECOND_ORDER, first_order_system
from fe_opt.transient.theta import ThetaStepper

NOT_BY_SUBSTEPS = (
    "With Dt(Dt(u)), {} does not converge under 'fractional-step-theta', whose substeps are only "
    "of first order. Use 'generalized-alpha' or 'newmark'."
)


class InertialStepper(ThetaStepper):
    """A θ-step in states and velocities, in which `Kinematics` then stand for the latter.

    Args:
        moving: The states that are inside a second derivative. The others are as for `TimeStepper`.

    Attributes:
        carried: For each of those, its own unknowns: a velocity, perhaps an acceleration.
        updates: For each substep, their coefficients in `Kinematics`.
    """

    def __init__(
        self,
        scheme: str,
        timeline: Timeline,
        states: Layout,
        time: Variable,
        cache: DependencyCache,
        moving: Sequence[Variable],
    ) -> None:
        self._theta: float | None
        self._theta, rule = SECOND_ORDER.get(scheme, (None, first_order_system))
        names = ["rate", "acceleration"][: len(rule(np.ones(1), np.ones(1)).carried[0])]
        self.carried = {
            u: [
                as_variable(fem.Function(u.space, name=f"{name} of {u.terminal.name}"))
                for name in names
            ]
            for u in moving
        }
        added = [each for own in self.carried.values() for each in own]
        super().__init__(scheme, timeline, Layout([*states.variables, *added]), time, cache)
        self._states = states.terminals
        self._velocities = {u.terminal: own[0].terminal for u, own in self.carried.items()}
        # What stands for the gain in velocity over a step, until that is written out.
        self._gains = {u: ufl.Coefficient(u.function_space) for u in self._velocities}
        self.updates, self._in_forms = rule(self._new[1:], self._old[1:])
        self._is_system = rule is first_order_system
        if not self._is_system:
            self._in_integrals = np.tile(timeline.durations / 2, (2, 1))
        self.fingerprint = np.vstack([self.fingerprint, self._in_integrals])
        mesh, shape = states.spaces[0].mesh, self._in_forms.shape[1:]
        self._factors = [
            [fem.Constant(mesh, 0.0) for _ in range(shape[1])] for _ in range(shape[0])
        ]
        self._inertial = [as_variable(factor) for row in self._factors for factor in row]
        self.parameters = [*self.parameters, *self._inertial]

    @property
    def operators(self) -> int:
        """The first step of central differences is like no other."""
        return 2 if self._theta == 0 else super().operators

    def residual(self, forms: Sequence[ufl.Form], rates: Rates, data: Values) -> list[ufl.Form]:
        forms, rates, states = self._of_first_order(forms, rates)
        self._old_end = dict(old_values(forms, states, self._states, self.earlier))
        if self.timeline.substeps > 1 and any(
            self._old_end[u] is not self.earlier[u] for u in self._states
        ):
            raise ProblemError(NOT_BY_SUBSTEPS.format("a multiplier such as a pressure"))
        if not self._is_system:
            self._old_end |= {v: self._combined(u, 1) for u, v in self._velocities.items()}
        self.earlier |= data
        return self._step(forms, rates, is_impulse=False)

    def reaction_form(self, form: ufl.Form, rates: Rates) -> tuple[ufl.Form, fem.Constant]:
        forms, rates, _ = self._of_first_order([form], rates, is_whole=False)
        return self._step(forms, rates, is_impulse=True)[0], self._weights.length

    def enter(self, level: int) -> None:
        super().enter(level)
        values = self._in_forms[max(level - 1, 0)].ravel().tolist()
        for factor, value in zip(self._inertial, values, strict=True):
            if factor.values.item() != value:
                self._cache.set_constant(factor, value)

    def _substep_weights(self) -> Array:
        if self._theta is None:
            return super()._substep_weights()
        return self.timeline.lengths[:, None, None] * np.array([self._theta, 1 - self._theta])

    def _of_first_order(
        self, forms: Sequence[ufl.Form], rates: Rates, is_whole: bool = True
    ) -> tuple[list[ufl.Form], Rates, Rates]:
        """The forms and their rates in states and velocities; and the states behind each rate."""
        velocities, clock = self._velocities, {self._time.terminal: ufl.as_ufl(1.0)}
        inner = {r: by_chain_rule(e, velocities | clock) for r, e in inner_rates(rates).items()}
        operands = {rate: substitute(e, inner) for rate, e in rates.items()}
        if self._is_system:
            states = {v: u for u, v in velocities.items()}
            return [*forms], operands, {r: substitute(e, states) for r, e in operands.items()}
        slopes = {u: ufl.Coefficient(u.function_space) for u in self._states} | velocities
        accelerations = {v: ufl.Coefficient(v.function_space) for v in velocities.values()}
        values = {r: by_chain_rule(e, slopes | accelerations | clock) for r, e in operands.items()}
        forms = [substitute(form, values) for form in forms]
        for u, v in slopes.items() if is_whole else ():
            has_inertia = appears(accelerations[v], forms) if v in accelerations else np.False_
            if (appears(v, forms) & ~has_inertia).any():
                raise ProblemError(
                    f"The scheme {self.scheme!r} takes Dt only of what is also in Dt(Dt(...)), "
                    f"unlike {as_variable(u).label} or a part of it. Use 'newmark'; or write that "
                    "equation with previous(...)."
                )
        states = {accelerations[v]: u for u, v in velocities.items()}
        return forms, {a: self._gains[u] for a, u in states.items()}, states

    def _step(self, forms: Sequence[ufl.Form], rates: Rates, is_impulse: bool) -> list[ufl.Form]:
        earlier = self.earlier | {g: ufl.zero(g.ufl_shape) for g in self._gains.values()}
        steps = theta_step(
            forms, rates, earlier, self._old_end, self._weights, is_impulse=is_impulse
        )
        values = {v: self._combined(u, 0) for u, v in self._velocities.items()}
        if not self._is_system:
            values |= {gain: self._combined(u, 2) for u, gain in self._gains.items()}
        return [substitute(step, values) for step in steps]

    def _combined(self, u: fem.Function, row: int) -> Expr:
        """A row of `Kinematics.in_forms`, times x."""
        x = [u - self.earlier[u], *(self.earlier[w.terminal] for w in self.carried[as_variable(u)])]
        is_used = self._in_forms[:, row].any(axis=0)
        terms = [factor * each for factor, each in zip(self._factors[row], x, strict=True)]
        return sum(
            (t for t, used in zip(terms, is_used, strict=True) if used), ufl.zero(u.ufl_shape)
        )
