"""A scheme is a stepper and nothing more: here BDF2, with an unknown and weights of its own."""

import numpy as np
import pytest
import ufl
from cases import JIT, check_derivatives, field, scalar_problem
from dolfinx import fem

import fe_opt as fo
from fe_opt.assembly.variables import Layout, as_variable
from fe_opt.symbolic.derivatives import substitute
from fe_opt.transient import stage
from fe_opt.transient.stepper import TimeStepper


class BDF2(TimeStepper):
    """For one state and even steps. Its second unknown lags one level behind the first."""

    def __init__(self, scheme, timeline, states, time, cache):
        [u], [V] = states.terminals, states.spaces
        super().__init__(scheme, timeline, Layout.of([u, field(V)]), time, cache)
        self.parameters = [as_variable(fem.Constant(V.mesh, 0.0)) for _ in range(3)]
        self.fingerprint = timeline.durations[None]

    def initial_values(self, values):
        return [*values, *values]

    def residual(self, forms, rates, data):
        (u, lagged), (old, older) = self.unknowns.terminals, self.previous.terminals
        levels = list(zip(self.parameters, (u, old, older), strict=True))
        quotients = {
            rate: sum(weight.terminal * ufl.replace(e, {u: then}) for weight, then in levels)
            for rate, e in rates.items()
        }
        lag = (lagged - old) * ufl.TestFunction(u.function_space) * ufl.dx
        return [substitute(forms[0], quotients), lag]

    def reaction_form(self, form, rates):
        raise fo.ProblemError("BDF2 has no reactions.")

    def enter(self, level):
        weights = np.array([1.5, -2, 0.5] if level > 1 else [1, -1, 0]) / self.timeline.lengths[0]
        for parameter, weight in zip(self.parameters, weights, strict=True):
            self._cache.set_constant(parameter, weight)

    def time_weights(self, level):
        steps = [step for step in (level - 1, level) if 0 <= step < len(self.timeline.lengths)]
        return [(step, self.timeline.lengths[step] / 2) for step in steps]


def decay(steps):
    """∂ₜu = −k·u² from u = 1, whose integral up to t = 1 is ln(1 + k)/k."""
    p = scalar_problem(2)
    k, times = fem.Constant(p.mesh, 1.0), np.linspace(0, 1, steps + 1)
    F = (fo.Dt(p.u) + k * p.u**2) * p.v * ufl.dx
    pde = fo.TransientPDE(F, p.u, times=times, initial=1, scheme="bdf2", jit_options=JIT)
    assert pde.states == (p.u,)
    return fo.ReducedFunctional(fo.time_integral(p.u * ufl.dx), pde, k), k


def test_a_new_scheme_has_its_order_and_exact_derivatives(monkeypatch):
    monkeypatch.setitem(stage.STEPPERS, "bdf2", BDF2)
    errors = []
    for steps in (16, 32):
        reduced, k = decay(steps)
        found = np.array([reduced.value(), reduced.derivative({k: 1.0})])
        errors.append(found - [np.log(2), 0.5 - np.log(2)])
    assert np.log2(errors[0] / errors[1]) == pytest.approx([2, 2], abs=0.2)
    check_derivatives(decay(4)[0])
