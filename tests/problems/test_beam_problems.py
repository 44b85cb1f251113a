"""Elasticity and the density filter against closed forms, and the beams on finer meshes."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from test_poisson_problems import solve

import fe_opt as fo
from fe_opt.forms.density import helmholtz_filter
from fe_opt.forms.elasticity import elasticity
from fe_opt.meshes.beam import half_beam
from fe_opt.meshes.box import unit_box
from fe_opt.problems import mbb_thickness, mbb_topology


def test_a_bar_in_plane_strain_stretches_by_hookes_law():
    domain, young, poisson = unit_box(2, 2), 5.0, 0.3
    V = fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    rollers = enumerate(("left", "bottom"))
    bcs = [fo.Dirichlet(V.sub(i), 0.0, on=domain.boundary(side)) for i, side in rollers]
    fo.PDE(elasticity(u, v, young, poisson) - v[0] * domain.ds("right"), u, bcs).solve()
    corner = [fo.evaluate(fo.point_value(u[i], (1, 1))) for i in range(2)]
    assert corner == pytest.approx([(1 - poisson**2) / young, -poisson * (1 + poisson) / young])


def filtered(design, radius):
    mesh = unit_box(2, 32).mesh
    q = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    q.interpolate(design)
    R = fem.functionspace(mesh, ("Lagrange", 1))
    rho = fem.Function(R)
    fo.PDE(helmholtz_filter(rho, ufl.TestFunction(R), q, fem.Constant(mesh, radius)), rho).solve()
    return rho


def test_the_filter_damps_a_wave_by_its_symbol():
    rho = filtered(lambda x: np.cos(np.pi * x[0]), radius=1.0)
    amplitude = fo.evaluate(fo.point_value(rho, (0, 0.5)))
    assert amplitude == pytest.approx(1 / (1 + np.pi**2 / 12), rel=2e-3)


def test_a_filter_narrower_than_a_cell_keeps_volume_and_range():
    rho = filtered(lambda x: 1.0 * (x[0] < 0.25), radius=0.01)
    values = np.concatenate(MPI.COMM_WORLD.allgather(rho.x.array))
    assert fo.evaluate(rho * ufl.dx) == pytest.approx(0.25)
    assert (values.min(), values.max()) == pytest.approx((0, 1), abs=1e-12)


def test_mbb_thickness_on_a_finer_mesh():
    found = solve(mbb_thickness, refine=1, method="auto")
    assert found["initial_objective"] == pytest.approx(4.284602, abs=1e-6)
    assert found["objective"] == pytest.approx(2.310406, rel=1e-4)


def test_mbb_topology_on_a_finer_mesh():
    found = solve(mbb_topology, refine=1)
    assert found["initial_objective"] == pytest.approx(7.10065, abs=1e-5)
    assert found["relaxed_objective"] == pytest.approx(3.82762, abs=1e-5)
    assert found["relaxed_objective"] < found["objective"] < 1.1 * 5.53


def test_the_filtered_beam_has_exact_derivatives_and_a_crisp_design():
    parameters = {"cells": 12, "degree": 1, "filter_radius": 0.15}
    assert fo.taylor_test(mbb_topology.build(**parameters).subject).passed
    found = solve(mbb_topology, **parameters)
    assert found["greyness"] < 0.25
    assert found["relaxed_objective"] < found["objective"] < found["initial_objective"]


@pytest.mark.parametrize(
    ("keywords", "cause"), [({"cells": 6}, "multiple of 4"), ({"length": 0}, "must be positive")]
)
def test_an_impossible_beam_is_refused(keywords, cause):
    with pytest.raises(fo.ProblemError, match=cause):
        half_beam(**keywords)
