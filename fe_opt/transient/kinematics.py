"""How each scheme of second order gets velocity and acceleration from the change of a state.

All are linear in x = (u⁺ − u⁻, v⁻, a⁻), of which only generalized-α carries the last. Arrays hold
their coefficients, with one row for each substep.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fe_opt.parallel import Array

_MOST_GROWTH = 4.001  # Up to here, a step carries on less than the impulse of the one before.


class Kinematics(NamedTuple):
    """Coefficients of x.

    Attributes:
        carried: v⁺, and perhaps a⁺: shape (substeps, 1 or 2, entries of x).
        in_forms: The velocity at the new end. Unless the scheme is a θ-scheme of the first-order
            system, then also that at the old end, and the step's length times its acceleration.
    """

    carried: Array
    in_forms: Array


def first_order_system(new: Array, old: Array) -> Kinematics:
    """u⁺ − u⁻ = new·v⁺ + old·v⁻.

    With no weight on v⁺, an oscillation would grow at any step; so that becomes symplectic Euler.
    """
    if not new.all():
        new, old = old, new
    velocity = np.stack([1 / new, -old / new], axis=1)[:, None]
    return Kinematics(velocity, velocity)


def _generalized_alpha(new: Array, old: Array) -> Kinematics:
    """Chung and Hulbert (1993) with ρ∞ = ½: a⁺ is the acceleration at two thirds of the step.

    γ keeps the order on uneven steps. The first step, and one far longer than the last, takes
    its own acceleration for both ends: it needs no initial one, and does not prolong a short pulse.
    """
    k = (new + old)[:, None]
    before = np.vstack([[0.0], k[:-1]])
    is_fresh = k > _MOST_GROWTH * before
    gamma = np.where(is_fresh, 1.0, (3 + 2 * before / k) / (4 + 2 * before / k))
    gamma[0] = 5 / 6  # That of even steps, whose matrix it so shares.
    beta = (gamma + 0.5) ** 2 / 4
    change, v, a = np.eye(3)
    acceleration = (change / k**2 - v / k - (0.5 - beta) * a * ~is_fresh) / beta
    velocity = v + k * ((1 - gamma) * a * ~is_fresh + gamma * acceleration)
    carried = np.stack([np.where(is_fresh, v + k * acceleration, velocity), acceleration], axis=1)
    return Kinematics(carried, np.stack([velocity, v + 0 * k, k * acceleration], axis=1))


def _central_difference(new: Array, old: Array) -> Kinematics:
    """v⁺ belongs to the middle of the step. The initial one is that of a step of no length."""
    k = old[:, None]
    before = np.vstack([[0.0], k[:-1]])
    change, v = np.eye(2)
    velocity, share = change / k, k / (k + before)
    in_forms = [velocity, (1 - share) * velocity + share * v, 2 * share * (velocity - v)]
    return Kinematics(velocity[:, None], np.stack(in_forms, axis=1))


#: The schemes that are only for second order: the θ with which they weigh forces, and the rest.
SECOND_ORDER: dict[str, tuple[float, Callable[[Array, Array], Kinematics]]] = {
    "newmark": (0.5, first_order_system),
    "generalized-alpha": (2 / 3, _generalized_alpha),
    "central-difference": (0.0, _central_difference),
}
