"""Time schemes, each a sequence of θ-steps that make up one step."""

import math
from collections.abc import Callable
from typing import NamedTuple


class Substep(NamedTuple):
    """A θ-step: the weights of its new and old ends, which add up to its length."""

    new: float
    old: float


def _theta(theta: Callable[[float], float]) -> Callable[[float], list[Substep]]:
    return lambda k: [Substep(theta(k) * k, (1 - theta(k)) * k)]


def _fractional_step(k: float) -> list[Substep]:
    """The weight of the new end is the same in all three, and so is the matrix."""
    outer = 1 - 1 / math.sqrt(2)
    inner = 1 - 2 * outer
    new = inner / (1 - outer) * outer * k
    return [Substep(new, length * k - new) for length in (outer, inner, outer)]


#: From the length of a step to its substeps, whose number does not depend on it.
SCHEMES: dict[str, Callable[[float], list[Substep]]] = {
    "forward-euler": _theta(lambda k: 0.0),
    "backward-euler": _theta(lambda k: 1.0),
    "crank-nicolson": _theta(lambda k: 0.5),
    "shifted-crank-nicolson": _theta(lambda k: 0.5 + k),
    "fractional-step-theta": _fractional_step,
}
