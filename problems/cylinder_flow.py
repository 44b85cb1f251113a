"""Flow past a cylinder in a channel: Schäfer and Turek's 2D-1, 2D-2 and 2D-3.

2D-1 is steady, at Re = 20. 2D-2 sheds vortices at Re = 100, and its last period is measured. In
2D-3 the inflow rises and falls once. Those two take many minutes. `drag` and `lift` are
coefficients, from the tested residual. After example 5.2.1 of DOpElib's manual.
"""

from typing import Any, Literal

import numpy as np
import ufl
from dolfinx import fem

import fe_opt as fo
from fe_opt.forms.cylinder_flow import DIAMETER, cylinder_flow
from fe_opt.forms.oscillation import Period, peak
from fe_opt.forms.stepping import LAGGED_JACOBIAN, Scheme, even_times
from fe_opt.meshes.cylinder import cylinder_channel

DRAG = 5.57953523384
REFERENCES = {
    "2D-1": {
        "drag": fo.Reference(above=5.57, below=5.59, source="Schäfer and Turek"),
        "lift": fo.Reference(above=0.0104, below=0.0110, source="Schäfer and Turek"),
        "pressure_difference": fo.Reference(above=0.1172, below=0.1176, source="Schäfer and Turek"),
    },
    "2D-2": {
        "drag_max": fo.Reference(3.227, rtol=0.01, source="FeatFlow"),
        "lift_max": fo.Reference(0.987, rtol=0.03, source="FeatFlow"),
        "strouhal": fo.Reference(0.3018, rtol=0.02, source="FeatFlow"),
        "pressure_difference": fo.Reference(above=2.46, below=2.50, source="Schäfer and Turek"),
    },
    "2D-3": {
        "drag_max": fo.Reference(2.950921575, rtol=0.01, source="John"),
        "lift_max": fo.Reference(0.47795, rtol=0.03, source="John"),
        "pressure_difference": fo.Reference(-0.1116, rtol=0.03, source="John"),
    },
}
CASES = [{"adaptive": True}]
LONG_CASES = [{"case": "2D-2"}, {"case": "2D-3"}]


def build(
    refine: int = 0,
    case: Literal["2D-1", "2D-2", "2D-3"] = "2D-1",
    end: float = 8.0,
    steps: int = 800,
    scheme: Scheme = "crank-nicolson",
    adaptive: bool = False,
    tolerance: float = 1e-4,
) -> fo.Problem | fo.AdaptiveProblem:
    if adaptive and case != "2D-1":
        raise fo.ProblemError("Only the steady case 2D-1 can be adaptive.")
    if adaptive:
        return fo.AdaptiveProblem(
            lambda domain: _steady(domain, {}),
            cylinder_channel(refine=refine - 1, cell="simplex"),
            goal="drag",
            tolerance=tolerance,
            reference=DRAG,
            references={"drag": fo.Reference(DRAG, atol=2 * tolerance, source="Nabh")},
        )
    domain = cylinder_channel(refine=refine + 1)
    if case == "2D-1":
        return _steady(domain, REFERENCES[case])

    t, times = fem.Constant(domain.mesh, 0.0), even_times(steps, end)
    # Crank–Nicolson would never damp the shock of a sudden start.
    ramp = ufl.sin(ufl.pi * (t / 8 if case == "2D-3" else ufl.min_value(t, 0.5)))
    stepping: dict[str, Any] = {
        "times": times,
        "time": t,
        "scheme": scheme,
        "petsc_options": LAGGED_JACOBIAN,
    }
    flow = cylinder_flow(domain, mean_inflow=1.0, ramp=ramp, **stepping)
    measure = _shedding if case == "2D-2" else _extremes
    quantities = {name: lambda _, series, k=name: measure(series)[k] for name in REFERENCES[case]}
    return fo.Problem(
        flow.pde, series=flow.quantities, quantities=quantities, references=REFERENCES[case]
    )


def _steady(domain: fo.Domain, references: dict[str, fo.Reference]) -> fo.Problem:
    flow = cylinder_flow(domain)
    surface = {f"surface_{name}": flow.on_surface[name] for name in ("drag", "lift")}
    return fo.Problem(flow.pde, quantities=flow.quantities | surface, references=references)


def _shedding(series: dict[str, Any]) -> dict[str, float]:
    period = Period.of(series["time"], series["lift"])
    when, lift = period.peak(series["lift"])
    opposite = when - 0.5 / period.frequency
    return {
        "drag_max": period.peak(series["drag"])[1],
        "lift_max": lift,
        "strouhal": DIAMETER * period.frequency,
        "pressure_difference": np.interp(opposite, series["time"], series["pressure_difference"]),
    }


def _extremes(series: dict[str, Any]) -> dict[str, float]:
    peaks = {f"{name}_max": peak(series["time"], series[name])[1] for name in ("drag", "lift")}
    return peaks | {"pressure_difference": series["pressure_difference"][-1]}
