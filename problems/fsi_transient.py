"""An elastic flag behind a cylinder, from rest: Turek and Hron's FSI1, FSI2 and FSI3.

FSI1 settles on the solution of `fsi1`. In the others the flag flutters, and its last period is
measured; they take many minutes. After example 5.2.2 of DOpElib's manual.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any, Literal

import ufl
from dolfinx import fem

import fe_opt as fo
from fe_opt.forms.flag_flow import FSI1, flag_flow
from fe_opt.forms.oscillation import Period
from fe_opt.forms.stepping import LAGGED_JACOBIAN, Scheme, even_times
from fe_opt.meshes.flag import flag_channel

END_AND_STEPS = {"FSI1": (25.0, 25), "FSI2": (13.0, 1300), "FSI3": (6.5, 1300)}
# From FeatFlow's tables: the frequency with our rtol.
FREQUENCY = {"FSI2": (1.93, 0.01), "FSI3": (5.46, 0.015)}
# Likewise the mean with our atol, as some means are near zero, and the amplitude with our rtol.
SWINGS = {
    "FSI2": {
        "displacement_x": (-14.85e-3, 0.75e-3, 12.70e-3, 0.05),
        "displacement_y": (1.30e-3, 0.4e-3, 81.6e-3, 0.015),
        "drag": (215.06, 5, 77.65, 0.07),
        "lift": (0.61, 2.5, 237.8, 0.08),
    },
    "FSI3": {
        "displacement_x": (-2.88e-3, 0.3e-3, 2.72e-3, 0.05),
        "displacement_y": (1.47e-3, 0.5e-3, 34.99e-3, 0.05),
        "drag": (460.5, 20, 27.74, 0.2),
        "lift": (2.50, 5, 153.91, 0.03),
    },
}
# The shift damps FSI3 just enough for its smallest amplitude to miss.
LONG_CASES = [{"case": "FSI2"}, {"case": "FSI3", "scheme": "crank-nicolson"}]


def build(
    refine: int = 0,
    case: Literal["FSI1", "FSI2", "FSI3"] = "FSI1",
    end: float | None = None,
    steps: int | None = None,
    scheme: Scheme = "shifted-crank-nicolson",
) -> fo.Problem:
    domain = flag_channel(refine=refine)
    t, (usual_end, usual_steps) = fem.Constant(domain.mesh, 0.0), END_AND_STEPS[case]
    times = even_times(usual_steps if steps is None else steps, usual_end if end is None else end)
    ramp = (1 - ufl.cos(ufl.pi / 2 * ufl.min_value(t, 2))) / 2
    stepping: dict[str, Any] = {"times": times, "time": t, "scheme": scheme}
    options = None if case == "FSI1" else LAGGED_JACOBIAN | {"snes_lag_jacobian": 3}
    with warnings.catch_warnings():
        if case == "FSI1":  # Only its steady limit counts, so long steps may damp all they like.
            warnings.filterwarnings("ignore", ".*damps more than backward Euler")
        flow = flag_flow(domain, case, ramp=ramp, petsc_options=options, **stepping)

    quantities: dict[str, Any] = dict(flow.quantities)
    published = functools.partial(fo.Reference, source="published")
    rtol = 0.01 * max(1, 4.0**-refine)
    references = {name: published(value, rtol=rtol) for name, value in FSI1.items()}
    if case != "FSI1":
        quantities["frequency"] = lambda _, series: _period(series).frequency
        frequency, rtol = FREQUENCY[case]
        references = {"frequency": published(frequency, rtol=rtol)}
        for name, (mean, atol, amplitude, rtol) in SWINGS[case].items():
            quantities |= {f"{name}_mean": _swing(name, 0), f"{name}_amplitude": _swing(name, 1)}
            references[f"{name}_mean"] = published(mean, atol=atol)
            references[f"{name}_amplitude"] = published(amplitude, rtol=rtol)
    return fo.Problem(
        flow.pde, series=flow.quantities, quantities=quantities, references=references
    )


def _period(series: dict[str, Any]) -> Period:
    return Period.of(series["time"], series["displacement_y"])


def _swing(name: str, index: int) -> Callable[[Any, dict[str, Any]], float]:
    return lambda _, series: _period(series).mean_and_amplitude(series[name])[index]
