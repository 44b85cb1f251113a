"""The hollow sphere of `plasticity_calibration`, against the closed form of its expansion."""

import numpy as np
import pytest
from scipy.optimize import brentq

import fe_opt as fo
from fe_opt.problems import plasticity_calibration
from fe_opt.problems.plasticity_calibration import INNER, OUTER, POISSON, STEEL, YOUNG


def expansion(pressures, yield_stress, hardening):
    """The outer displacement, as long as unloading is elastic.

    With s = σ_θ − σ_r and k = 2(1 − ν)/E, compatibility makes s + p/k = K/r³, and so u(b) = kK/2b².
    Equilibrium makes the pressure ∫ 2s/r dr. The sphere is plastic where K/r³ exceeds Y.
    """
    k, elastic = 2 * (1 - POISSON) / YOUNG, 2 / 3 * (INNER**-3 - OUTER**-3)

    def excess(K, pressure):
        front = np.clip(np.cbrt(K / yield_stress), INNER, OUTER)
        flowed = K / 3 * (INNER**-3 - front**-3) - yield_stress * np.log(front / INNER)
        return elastic * K - 2 * flowed / (1 + k * hardening) - pressure

    peaks = np.maximum.accumulate(pressures)
    loaded = np.array([brentq(excess, 0, 1e12, args=(peak,)) for peak in peaks])
    return k * (loaded - (peaks - pressures) / elastic) / (2 * OUTER**2)


def test_the_table_is_the_closed_form():
    path = plasticity_calibration.__file__.removesuffix("py") + "csv"
    table = fo.read_table(path, ["pressure", "displacement"])
    assert table["displacement"] == pytest.approx(expansion(table["pressure"], **STEEL), abs=1e-9)


def test_a_bad_guess_is_refused():
    with pytest.raises(fo.ProblemError, match="at least 1e6 Pa"):
        plasticity_calibration.build(hardening=0.0)
