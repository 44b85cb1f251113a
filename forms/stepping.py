"""What the parameters of transient problems have in common."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

import fe_opt as fo

type Scheme = Literal[
    "backward-euler",
    "crank-nicolson",
    "shifted-crank-nicolson",
    "fractional-step-theta",
    "forward-euler",
]
#: Where an optimisation keeps past states; a number is that of the snapshots.
type Store = Literal["memory", "disk"] | int

#: `petsc_options` for long forward runs: one factorisation serves all iterations of a short step.
LAGGED_JACOBIAN = {"snes_lag_jacobian": 6, "snes_rtol": 1e-6}

_MOST_STEPS = 10**8


def even_times(steps: int, end: float = 1.0) -> NDArray[np.float64]:
    """The `times` that divide (0, `end`) into equal steps."""
    if not 1 <= steps <= _MOST_STEPS:
        raise fo.ProblemError(f"steps must be between 1 and {_MOST_STEPS:.0e}, not {steps}.")
    return np.linspace(0.0, end, steps + 1)


def coarseness(refine: int, steps: int, usual_steps: int) -> float:
    """How much larger an O(h² + k) error is than on the default mesh with `usual_steps`, or 1."""
    return max(1.0, 4.0**-refine, usual_steps / steps)
