"""An elastic flag behind a cylinder, from rest: Turek and Hron's FSI1, FSI2 and FSI3.

FSI1 settles on the solution of `fsi1`. In the others the flag flutters, and its last period is
measured; they take many minutes. After example 5.2.2 of DOpElib's manual.
"""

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
# From FeatFlow's tables: the frequency, and the amplitudes in the order of FSI1's quantities.
PUBLISHED = {
    "FSI2": (1.93, (12.70e-3, 81.6e-3, 77.65, 237.8)),
    "FSI3": (5.46, (2.72e-3, 34.99e-3, 27.74, 153.91)),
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
    flow = flag_flow(domain, case, ramp=ramp, petsc_options=options, **stepping)

    quantities: dict[str, Any] = dict(flow.quantities)
    expected = {name: (value, 0.01 * max(1, 4.0**-refine)) for name, value in FSI1.items()}
    if case != "FSI1":
        quantities["frequency"] = lambda _, series: _period(series).frequency
        for name in FSI1:
            quantities |= {f"{name}_mean": _swing(name, 0), f"{name}_amplitude": _swing(name, 1)}
        frequency, amplitudes = PUBLISHED[case]
        expected = {"frequency": (frequency, 0.05)}
        for name, amplitude in zip(FSI1, amplitudes, strict=True):
            expected[f"{name}_amplitude"] = (amplitude, 0.05 if "displacement" in name else 0.2)
    references = {k: fo.Reference(v, rtol=r, source="published") for k, (v, r) in expected.items()}
    return fo.Problem(
        flow.pde, series=flow.quantities, quantities=quantities, references=references
    )


def _period(series: dict[str, Any]) -> Period:
    return Period.of(series["time"], series["displacement_y"])


def _swing(name: str, index: int) -> Callable[[Any, dict[str, Any]], float]:
    return lambda _, series: _period(series).mean_and_amplitude(series[name])[index]
