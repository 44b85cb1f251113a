"""The stage of a PDE that is of second order in time.

Its velocities and accelerations e follow the states dof by dof: e⁺ − C·(u⁺ − u⁻, e⁻) = 0. Those
rows of the residual need no forms, and come after the states' in a triangular system.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from fe_opt.assembly.differentiable import BlockVector, accumulate
from fe_opt.assembly.variables import Variable
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array
from fe_opt.symbolic.rates import inner_rates
from fe_opt.transient.inertia import NOT_BY_SUBSTEPS, InertialStepper
from fe_opt.transient.initial import for_each_state
from fe_opt.transient.stability import StabilityWatch
from fe_opt.transient.stage import TransientStage


class SecondOrderStage(TransientStage):
    """The arguments are the `initial_rate`, and then those of a `TransientStage`."""

    stepper: InertialStepper

    def __init__(self, initial_rate: Any, *arguments: Any) -> None:
        self._initial_rate, self._level = initial_rate, 0
        super().__init__(*arguments)
        self._size = self.states.size
        self._rows = dict(zip(self.layout.variables, self.layout.slices, strict=True))
        self._old = dict(zip(self.layout.variables, self.previous.variables, strict=True))
        self._watch = (
            StabilityWatch(self, self._velocity_rows()) if self.stepper.is_explicit else None
        )

    def solve(self, level: int, before: Array | None, has_new_data: bool = False) -> Array:
        if has_new_data:
            raise ProblemError(
                "Data inside Dt or previous have changed between two steps, which an equation of "
                "second order cannot follow. Write them as an expression of the time."
            )
        states = super().solve(level, before)
        if before is None:
            return states
        after, rows = np.empty(self.layout.size), self._rows
        after[: self._size] = states
        for u, e, (of_change, *of_old) in self._updates():
            np.subtract(states[rows[u]], before[rows[u]], out=after[rows[e]])
            after[rows[e]] *= of_change
            for factor, old in zip(of_old, self.stepper.carried[u], strict=True):
                if factor:
                    after[rows[e]] += factor * before[rows[old]]
            self.cache.assign({e: after[rows[e]]})
        if self._watch:
            self._watch.check(level, before, after)
        return after

    def solve_tangent(self, b: Array) -> Array:
        if not self._level:
            return super().solve_tangent(b)
        x, rows = (
            np.concatenate([super().solve_tangent(b[: self._size]), b[self._size :]]),
            self._rows,
        )
        for u, e, factors in self._updates():
            x[rows[e]] += factors[0] * x[rows[u]]
        return x

    def solve_adjoint(self, b: Array, variables: Sequence[Variable]) -> Array:
        if not self._level:
            return super().solve_adjoint(b, variables)
        z, rows = b.copy(), self._rows
        for u, e, factors in self._updates():
            z[rows[u]] += factors[0] * b[rows[e]]
        z[: self._size] = super().solve_adjoint(z[: self._size], variables)
        return z

    def jacobian_action(self, direction: BlockVector) -> Array:
        result = self._padded(super().jacobian_action(direction))
        for e, old, factor in self._couplings():
            if old in direction:
                result[self._rows[e]] += factor * direction[old]
        return result

    def jacobian_transposed_action(self, z: Array, variables: Sequence[Variable]) -> BlockVector:
        result = super().jacobian_transposed_action(z, variables)
        for e, old, factor in self._couplings():
            if old in variables:
                accumulate(result, {old: z[self._rows[e]]}, factor)
        return result

    def reaction_form(
        self, forms: Sequence[ufl.Form], block: int
    ) -> tuple[ufl.Form, fem.Constant | None]:
        if self.timeline.substeps > 1 and self.residual.prescribes_with(self.time):
            raise ProblemError(NOT_BY_SUBSTEPS.format("the reaction of a moving support"))
        return super().reaction_form(forms, block)

    def _new_stepper(self, scheme: str) -> InertialStepper:
        inner = inner_rates(self._rates).values()
        moving = [u for u in self.states.variables if any(map(u.occurs_in, inner))]
        return InertialStepper(scheme, self.timeline, self.states, self.time, self.cache, moving)

    def _initial_values(self, initial: Any) -> Sequence[Expr]:
        values = for_each_state(self.states, initial, "initial")
        rates = for_each_state(self.states, self._initial_rate, "initial_rate")
        for u, rate in zip(self.states.variables, rates, strict=True):
            if u in self.stepper.carried:
                values += [rate, ufl.zero(rate.ufl_shape)][: len(self.stepper.carried[u])]
            elif not isinstance(rate, ufl.classes.Zero):
                raise ProblemError(
                    f"{u.label} is in no Dt(Dt(...)), so its initial_rate must be 0."
                )
        return values

    def _enter(self, level: int, *arguments: Any) -> Any:
        self._level = level
        return super()._enter(level, *arguments)

    def _velocity_rows(self) -> slice:
        rows = [self._rows[own[0]] for own in self.stepper.carried.values()]
        return slice(rows[0].start, rows[-1].stop) if rows else slice(0)

    def _padded(self, array: Array) -> Array:
        return np.concatenate([array, np.zeros(self.layout.size - len(array))])

    def _updates(self) -> Iterator[tuple[Variable, Variable, list[float]]]:
        """Each state with an unknown that follows it, and the row of C at the loaded level."""
        for u, own in self.stepper.carried.items() if self._level else ():
            for e, factors in zip(own, self.stepper.updates[self._level - 1].tolist(), strict=True):
                yield u, e, factors

    def _couplings(self) -> Iterator[tuple[Variable, Variable, float]]:
        """The derivatives of those rows by the level before: row, column and factor."""
        for u, e, (of_change, *of_old) in self._updates():
            yield e, self._old[u], of_change
            for factor, each in zip(of_old, self.stepper.carried[u], strict=True):
                if factor:
                    yield e, self._old[each], -factor
