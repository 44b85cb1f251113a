"""The reference of `frequency_design`, from exact solutions on each cell and SciPy's optimiser."""

import numpy as np
import pytest
from scipy.optimize import brentq, minimize

from fe_opt.problems import frequency_design as beam


def frequency(depths):
    """In hertz, of a cantilever of equal segments, whose depths are multiples of `DEPTH`."""

    def free_end(root):
        # Deflection, slope, moment and shear force pass along a segment by Krylov's functions.
        b, rigidity = root / np.sqrt(depths), depths**3
        z = b / len(depths)
        even, odd = (np.cosh(z), np.cos(z)), (np.sinh(z), np.sin(z))
        krylov = np.array([sum(even), sum(odd), np.subtract(*even), np.subtract(*odd)]).T / 2
        units = np.array([b**0, b, rigidity * b**2, rigidity * b**3]).T
        steps = krylov[:, (np.arange(4) - np.arange(4)[:, None]) % 4]
        steps = units[:, :, None] * steps / units[:, None, :]
        whole = np.eye(4)
        for step in steps:
            whole = step @ whole
        return np.linalg.det(whole[2:, 2:])

    upper = next(root for root in np.arange(0.5, 6, 0.25) if free_end(root) < 0)
    root = brentq(free_end, upper - 0.25, upper, xtol=1e-14)
    return (
        root**2 * beam.DEPTH / beam.LENGTH**2 * np.sqrt(beam.YOUNG / beam.DENSITY / 12) / 2 / np.pi
    )


def highest(cells):
    found = minimize(
        lambda depths: -frequency(depths) / beam.UNIFORM,
        np.linspace(1.7, 0.3, cells),
        method="SLSQP",
        bounds=[(0.25, 2)] * cells,
        constraints={"type": "ineq", "fun": lambda depths: 1 - depths.mean()},
        options={"ftol": 1e-11, "maxiter": 300},
    )
    return frequency(found.x)


@pytest.mark.serial
def test_the_references_are_those_of_transfer_matrices():
    assert frequency(np.ones(3)) == pytest.approx(beam.UNIFORM, 1e-10)
    assert highest(20) == pytest.approx(beam.HIGHEST[0], 1e-7)
