"""Getting near enough for Newton's method, where a material that flows leaves little stiffness.

Its steps are then far too long, and the residual, whose stresses are bounded, hardly shows it. So
the work of the forces along a step decides its length, as it would tell the least energy. After a
short step, some of the stiffness for frozen internal variables is added to the next Jacobian.
"""

import numpy as np

from fe_opt.assembly.scales import ratio
from fe_opt.errors import ConvergenceError
from fe_opt.parallel import Array, dot, norm
from fe_opt.pde.condensed.elimination import Elimination
from fe_opt.pde.newton import FORCING
from fe_opt.solvers import accuracy

_MOST_STEPS, _SHORTEST = 150, 1e-4
_LEAST_SHARE = 1e-4  # of the frozen stiffness
_STEEP = 0.1  # A whole step that leaves no more of the residual needs no search.
# Newton's method takes over after two such steps, if the last moves the fields by this share.
_SHORT = 1e-2
_NEAR = 1e-6  # Or at once, if a step moves them or leaves the residual by this share.


def approach(equation: Elimination, guess: Array) -> tuple[Array, list[float]]:
    """A better guess, if one is found; and the residual's norm before each step. Collective."""
    x, value, share, fall, norms = guess, equation.residual(guess), 0.0, 1.0, list[float]()
    for _ in range(_MOST_STEPS):
        jacobian = equation.linearise(x)
        scaling, fields = jacobian.scaling, jacobian.scaling.fields
        try:
            with accuracy.relaxed(FORCING):
                step = equation.solve_stiffened(share, value) if share else jacobian.solve(value)
        except ConvergenceError:
            step = np.full_like(x, np.nan)
        moves, sizes = fields.largest(step), fields.largest(x)
        if (moved := ratio(moves, scaling.scales(sizes)).max()) <= _NEAR:
            return x, norms
        was_steep, fall, length, after = fall < _STEEP, 1.0, 0.0, value
        if np.isfinite(moves).all():
            length, after = 1.0, equation.residual(x - step)
            merit = scaling.merit(scaling.reach(sizes + moves))
            fall = 1.0 if share else float(ratio(merit(after), merit(value)))
            if fall < _NEAR:  # Newton's method repeats this step, with the factors that there are.
                return x, norms
            if not fall < _STEEP:
                length, after = _search(equation, x, step, value, after)
        if not length and share == 1:
            break
        norms.append(norm(fields.comm, value))
        x, value = (x - length * step, after) if length else (x, value)
        if was_steep and fall < _STEEP and moved < _SHORT:
            return x, norms
        share = _next_share(share, length)
    return guess, norms


def _search(
    equation: Elimination, x: Array, step: Array, before: Array, after: Array
) -> tuple[float, Array]:
    """A length over which the forces do work, or zero; and the residual there."""
    along = step * equation.is_leading
    first = dot(equation.comm, along, before)

    def slope(value: Array) -> float:
        return float(np.divide(dot(equation.comm, along, value), first))

    length = 1.0
    while length > _SHORTEST:
        if 0 <= slope(after) < np.inf:
            return length, after
        halfway = equation.residual(x - length / 2 * step)
        # For a convex energy, the slope at the end of each half is a bound within it.
        if 0 < slope(halfway) + slope(after) < np.inf:
            return length, after
        length, after = length / 2, halfway
    return 0.0, before


def _next_share(share: float, length: float) -> float:
    if length == 1:
        return share / 5 if share > _LEAST_SHARE else 0.0
    return min(max(share, 10 * _LEAST_SHARE) / max(length, 0.02), 1.0)
