"""The stepper of all θ-schemes."""

import warnings
from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.variables import Layout, Variable, as_variable
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array
from fe_opt.pde.timeline import Timeline
from fe_opt.symbolic.rates import Rates
from fe_opt.symbolic.schemes import SCHEMES
from fe_opt.symbolic.theta_step import StepWeights, Values, old_values, theta_step
from fe_opt.transient.stepper import TimeStepper


class ThetaStepper(TimeStepper):
    """Each substep of length k weighs its new end by θk, and its old end by (1 − θ)k."""

    def __init__(
        self,
        scheme: str,
        timeline: Timeline,
        states: Layout,
        time: Variable,
        cache: DependencyCache,
    ) -> None:
        super().__init__(scheme, timeline, states, time, cache)
        weights = self._substep_weights()
        timeline.divide(weights.sum(axis=2))
        self.fingerprint = np.array([np.append(0.0, weights[:, :, end]) for end in (0, 1)])
        self._new, self._old = self._in_integrals = self.fingerprint
        self.is_explicit = bool((weights[:, 0, 0] < weights[:, 0, 1]).any())
        constants = [fem.Constant(states.spaces[0].mesh, 0.0) for _ in range(5)]
        self.parameters = [*map(as_variable, constants)]
        old_time, length, theta, new, old = constants
        self._weights = StepWeights(
            length, theta, new if self._new.any() else None, old if self._old.any() else None
        )
        self.earlier[time.terminal] = old_time

    def residual(self, forms: Sequence[ufl.Form], rates: Rates, data: Values) -> list[ufl.Form]:
        self._old_end = old_values(forms, rates, self.unknowns.terminals, self.earlier)
        self.earlier |= data
        return theta_step(forms, rates, self.earlier, self._old_end, self._weights)

    def reaction_form(self, form: ufl.Form, rates: Rates) -> tuple[ufl.Form, fem.Constant]:
        arguments = [form], rates, self.earlier, self._old_end, self._weights
        return theta_step(*arguments, is_impulse=True)[0], self._weights.length

    def enter(self, level: int) -> None:
        if not level:
            self._cache.set_constant(self.parameters[0], self.timeline.times[0])
            self._cache.set_constant(self.parameters[1], 0.0)
            return
        new, old = self._new[level], self._old[level]
        values = (self.timeline.times[level - 1], new + old, new / (new + old), new, old)
        for parameter, value in zip(self.parameters, values, strict=False):
            self._cache.set_constant(parameter, value)

    def time_weights(self, level: int) -> list[tuple[int | None, float]]:
        """A level ends one substep, and starts the next."""
        new, old = self._in_integrals
        ends = ((level, new[level]), (level + 1, old[level + 1] if level + 1 < len(old) else 0.0))
        return [(self.timeline.step_of(end), weight) for end, weight in ends if weight]

    def _substep_weights(self) -> Array:
        return substep_weights(self.scheme, self.timeline.lengths)


def substep_weights(scheme: str, lengths: Array) -> Array:
    """Those of the new and the old end: shape (steps, substeps, 2)."""
    distinct, index = np.unique(lengths, return_inverse=True)
    weights = np.array([SCHEMES[scheme](length) for length in distinct])[index]
    # Only θ = ½ + k can leave [0, 1], as it adds a time to a number.
    if (weights.min(axis=(1, 2)) < -1e-9 * lengths).any():
        message = (
            f"The scheme {scheme!r} has θ = ½ + k, which depends on the unit of time, and "
            f"exceeds 1 for a step of k = {lengths.max():g}. It then damps more than backward "
            "Euler. Use a larger unit of time, or 'fractional-step-theta'."
        )
        if not np.allclose(weights.sum(axis=(1, 2)), lengths, rtol=1e-6, atol=0):
            raise ProblemError(message)
        warnings.warn(message, stacklevel=2)
    return weights
