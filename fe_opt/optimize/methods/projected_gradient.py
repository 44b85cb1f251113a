"""The projected gradient method, with the two-sided Armijo–Goldstein rule."""

import math

import numpy as np

from fe_opt.optimize.descent import Descent
from fe_opt.optimize.scaled_objective import ScaledObjective
from fe_opt.parallel import Array, anywhere, dot

_GAMMA, _TRIALS = 0.1, 60


def run_projected_gradient(scaled: ScaledObjective, descent: Descent) -> str:
    """Step until the descent ends the run. Collective."""
    objective, comm = scaled.objective, scaled.objective.comm
    x, length = np.zeros_like(scaled.scaling), scaled.length**2 / scaled.unit
    while True:
        old = objective.current
        # With the entries that a bound holds left out, the projected path is one of descent.
        free = objective.box.projected(old.control, old.derivative) != 0
        riesz = objective.metric.preconditioner(free | (old.derivative == 0))
        trial, length = _search(scaled, x, -riesz(old.derivative) / scaled.scaling, length)
        if trial is None or not scaled.accept(trial):
            return "no step length passes the Armijo–Goldstein rule"
        x, new = trial, objective.current
        descent.report_iterate()
        # The first guess of the next length is Barzilai and Borwein's.
        step, change = new.control - old.control, new.derivative - old.derivative
        if (curvature := dot(comm, step, change)) > 0:
            length = curvature / (dot(comm, change, riesz(change)) or curvature / length)


def _search(
    scaled: ScaledObjective, x: Array, direction: Array, length: float
) -> tuple[Array | None, float]:
    """A point with (1 − γ)·d ≤ ΔΦ ≤ γ·d, where d is the change that the derivative predicts.

    Φ is the Lagrangian with the present adjoint. Unlike the cost, it is hardly affected by
    stopping the state solve early.
    """
    objective = scaled.objective
    slope, start = scaled.dual(objective.current.derivative), scaled.value(x)
    defect = objective.problem.defect_measure()
    start += defect() / scaled.unit
    short, long, fallback = 0.0, math.inf, None
    for _ in range(_TRIALS):
        trial = np.clip(x + length * direction, scaled.lower, scaled.upper)
        if fallback is not None and not anywhere(objective.comm, (trial != fallback).any()):
            break  # The path has ended in a corner of the bounds.
        predicted = dot(objective.comm, slope, trial - x)
        change = scaled.value(trial) + defect() / scaled.unit - start
        if not change <= _GAMMA * predicted < 0:
            long = length
        elif change < (1 - _GAMMA) * predicted:
            short, fallback = length, trial
        else:
            return trial, length
        length = 4 * short if long == math.inf else math.sqrt(short * long) if short else long / 4
    return fallback, short
