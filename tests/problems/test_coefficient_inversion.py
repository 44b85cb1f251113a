"""The inversion's default data against their recipe, and the inversion on other data."""

from mpi4py import MPI

import numpy as np
import pytest
from synthetic_observations import observations

import fe_opt as fo
from fe_opt.problems import coefficient_inversion


def test_the_shipped_data_follow_their_recipe():
    path = coefficient_inversion.__file__.removesuffix("py") + "csv"
    table = fo.read_table(path, ["x", "y", "value"])
    assert np.column_stack(list(table.values())) == pytest.approx(observations(), abs=6e-6)


def write(folder, rows):
    path = folder / "heads.csv"
    if MPI.COMM_WORLD.rank == 0:
        np.savetxt(path, rows, delimiter=";", header="X;Y;Value", comments="")
    return path


def test_a_uniform_conductivity_is_recovered_from_a_users_file(shared_path):
    """The data are the Fourier series of −2Δu = 10."""
    points = np.random.default_rng(0).uniform(0.05, 0.95, (50, 2))
    k = np.pi * np.arange(1, 200, 2)
    across, up = (np.sin(np.outer(coordinate, k)) / k for coordinate in points.T)
    values = np.einsum("pi,pj,ij->p", across, up, 80 / np.add.outer(k**2, k**2))
    path = write(shared_path, np.column_stack([points, values]))
    problem = coefficient_inversion.build(refine=-1, data=path, noise=0.002)
    assert problem.solve(progress=False).converged
    m = problem.subject.controls[0].variable
    assert fo.evaluate(fo.point_value(m, (0.3, 0.6))) == pytest.approx(np.log(2), rel=0.05)


def test_data_that_contradict_their_noise_are_reported(shared_path):
    path = write(shared_path, [(0.5, 0.5, 0.6), (0.5, 0.5, 0.8)])
    with pytest.raises(fo.ConvergenceError, match="stays at 10 times the noise"):
        coefficient_inversion.build(refine=-2, data=path, noise=0.01).solve(progress=False)


def test_a_point_outside_the_square_is_refused(shared_path):
    with pytest.raises(fo.ProblemError, match="outside"):
        coefficient_inversion.build(refine=-2, data=write(shared_path, [(0.5, 1.5, 0.6)]))
