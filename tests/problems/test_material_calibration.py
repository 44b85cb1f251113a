"""The calibration in SI units, against the closed form of a bar that is pulled and warmed."""

import itertools

import numpy as np
import pytest
from cases import WORLD

import fe_opt as fo
from fe_opt.problems import material_calibration
from fe_opt.problems.material_calibration import STEEL

COLUMNS = ["x", "y", "z", "ux", "uy", "uz"]


def table(young, poisson, expansion):
    """A temperature that is linear in x causes no stress, and bends the cross-sections."""
    points = np.array([*itertools.product(np.linspace(0.02, 0.2, 10), (0.01, 0.02), (0.01,))])
    (x, y, z), strain = points.T, 1e8 / young
    lateral = expansion * (20 + 300 * x) - poisson * strain
    axial = strain * x + expansion * (20 * x + 150 * (x**2 - y**2 - z**2))
    return np.column_stack([points, axial, lateral * y, lateral * z])


def calibrated(**parameters):
    problem = material_calibration.build(refine=-1, **parameters)
    outcome = problem.solve(progress=False)
    assert outcome.converged
    return {name: problem.measure(outcome)[name] for name in STEEL}


def test_the_shipped_data_are_the_closed_form_to_a_nanometre():
    found = fo.read_table(material_calibration.__file__.removesuffix("py") + "csv", COLUMNS)
    assert np.column_stack(list(found.values())) == pytest.approx(table(**STEEL), abs=5.1e-10)


@pytest.mark.parametrize("factors", [*itertools.product((0.01, 100), (0.01, 1.6), (0.01, 100))])
def test_any_start_within_a_factor_of_100_will_do(factors):
    start = {name: f * value for f, (name, value) in zip(factors, STEEL.items(), strict=True)}
    assert calibrated(**start) == pytest.approx(STEEL, rel=2e-4)


@pytest.mark.parametrize("method", ["auto", "lbfgs", "kkt"])
def test_another_metal_is_found_from_a_users_table(shared_path, method):
    aluminium = {"young": 7e10, "poisson": 0.33, "expansion": 2.3e-5}
    if WORLD.rank == 0:
        np.savetxt(shared_path / "bar.txt", table(**aluminium), header=" ".join(COLUMNS))
    found = calibrated(data=shared_path / "bar.txt", method=method)
    assert found == pytest.approx(aluminium, rel=2e-5)
