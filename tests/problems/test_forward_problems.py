"""What the forward problems offer beyond their defaults, and their elements under derivatives."""

from pathlib import Path

import numpy as np
import pytest
import ufl
from cases import check_derivatives, field, lagrange, square
from dolfinx import fem

import fe_opt as fo
from fe_opt.cli.problem_file import ProblemFile, built_in_names
from fe_opt.forms.darcy import SCHUR_COMPLEMENT, mixed_darcy
from fe_opt.forms.diffusion import diffusion
from fe_opt.forms.flag_flow import FSI1, flag_flow
from fe_opt.forms.oscillation import Period, peak
from fe_opt.forms.transport import upwind_advection
from fe_opt.meshes.discs import unit_disc
from fe_opt.meshes.flag import flag_channel


def solved(name, **settings):
    problem = ProblemFile(name).build(settings)
    return problem, problem.measure(problem.solve(progress=False))


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("laplace", {"dimension": 3, "solver": "multigrid"}),
        ("laplace", {"dimension": 3, "solver": "gmres", "blocked": False}),
        ("curved_disc", {"geometry_degree": 1}),
        ("far_field", {"angle": 180.0, "refine": -1}),
        ("gas_pipe", {"refine": -2}),
        ("least_squares_advection", {"case": "B", "refine": -1}),
        ("mixed_darcy", {"solver": "direct", "refine": -1}),
    ],
)
def test_variants_meet_their_references(name, settings):
    problem, found = solved(name, **settings)
    assert problem.references
    assert {k: found[k] for k, r in problem.references.items() if not r.accepts(found[k])} == {}


@pytest.mark.serial
def test_listed_cases_name_parameters_that_exist():
    files = [*map(ProblemFile, built_in_names())]
    listed = {f.name: f.cases("CASES") + f.cases("LONG_CASES") for f in files}
    assert {"case": "2D-2"} in listed["cylinder_flow"]
    assert {"case": "FSI2"} in listed["fsi_transient"]


@pytest.mark.serial
@pytest.mark.parametrize(("case", "row"), [("FSI2", 1), ("FSI3", 3)])
def test_the_flutter_references_are_close_around_the_documented_results(case, row):
    page = (Path(__file__).parents[2] / "docs/benchmarks.md").read_text().replace("−", "-")
    rows = [line.split("|")[3:-1] for line in page.splitlines() if "±" in line and "|" in line]
    found = {"frequency": float(rows[row][-1])}
    for name, cell in zip(FSI1, rows[row], strict=False):
        unit = 1e-3 if "displacement" in name else 1
        mean, amplitude = (unit * float(number) for number in cell.split("±"))
        found |= {f"{name}_mean": mean, f"{name}_amplitude": amplitude}
    references = ProblemFile("fsi_transient").build({"case": case, "refine": -1}).references
    assert references.keys() == found.keys()
    for name, each in references.items():
        assert each.accepts(found[name]), name
        assert not each.accepts(each.value + 5.2 * (found[name] - each.value)), name


def test_the_drag_of_a_rising_inflow_is_near_the_steady_one_at_its_peak():
    """John's maximum comes before any vortex is shed, so long steps find it."""
    _, found = solved("cylinder_flow", case="2D-3", end=4.4, steps=11)
    assert found["drag_max"] == pytest.approx(2.950921575, rel=0.02)


def test_the_flag_has_the_published_sizes():
    domain = flag_channel(refine=-1)
    beam = 0.02 * 0.4 - 0.01 * 0.0024**0.5 - 0.0025 * np.arcsin(0.2)
    assert fo.evaluate(1 * domain.dx("solid")) == pytest.approx(beam, rel=1e-5)
    assert fo.evaluate(1 * domain.dx()) == pytest.approx(2.5 * 0.41 - np.pi / 400, rel=1e-6)
    assert fo.evaluate(1 * domain.ds("top_slot", "bottom_slot")) == pytest.approx(0.2)


@pytest.mark.serial
def test_a_period_is_measured_between_the_samples():
    times = np.linspace(0, 6, 301)
    wave = 1 + (2 - np.exp(-5 * times)) * np.sin(2 * np.pi * 1.7 * times)
    period = Period.of(times, wave)
    assert period.frequency == pytest.approx(1.7, rel=1e-3)
    assert period.mean_and_amplitude(wave) == pytest.approx((1, 2), abs=1e-3)
    assert peak(times, 3 - (times - 1.234) ** 2) == pytest.approx((1.234, 3))
    assert np.isnan(Period.of(times, times).mean_and_amplitude(wave)).all()


def test_derivatives_of_mixed_darcy_through_its_schur_complement():
    grid = square(3, "quadrilateral").mesh
    V, P = fem.functionspace(grid, ("RT", 1)), fem.functionspace(grid, ("DG", 0))
    u, p, q = field(V), field(P), field(P)
    phi, psi = ufl.TestFunctions(ufl.MixedFunctionSpace(V, P))
    F = mixed_darcy(u, p, phi, psi, ufl.exp(q)) - psi * ufl.dx
    pde = fo.PDE(F, [u, p], petsc_options=SCHUR_COMPLEMENT)
    check_derivatives(fo.ReducedFunctional((p**2 + u[0] ** 2) * ufl.dx, pde, q), rtol=1e-6)


def test_derivatives_of_upwind_transport():
    grid = square(3).mesh
    V, speed = fem.functionspace(grid, ("DG", 1)), fem.Constant(grid, 0.6)
    u, y = field(V), ufl.SpatialCoordinate(grid)[1]
    pde = fo.PDE(upwind_advection(u, ufl.TestFunction(V), ufl.as_vector([1, -speed]), y, 3), u)
    check_derivatives(fo.ReducedFunctional(u**3 * ufl.dx, pde, speed))


def test_derivatives_on_curved_cells():
    V = lagrange(unit_disc(refine=-2).mesh, 2)
    u, q, v = field(V), field(V), ufl.TestFunction(V)
    pde = fo.PDE(diffusion(u, v, ufl.exp(q)) - v * ufl.dx, u, [fo.Dirichlet(V, 0.0)])
    check_derivatives(fo.ReducedFunctional(fo.point_value(u**2, (0.6, 0.7)), pde, q))


def test_equations_of_very_different_sizes_are_solved_accurately():
    """The mesh motion of `fsi1` is 10¹⁷ times weaker than its solid; the adjoint must not mind."""
    domain = flag_channel(refine=-1)
    q = fem.Constant(domain.mesh, [1.0, 1.0])
    flow = flag_flow(domain, suction={"bottom_slot": q[0], "top_slot": q[1]})
    reduced = fo.ReducedFunctional(flow.quantities["displacement_y"], flow.pde, q)
    slope, values = reduced.gradient()[q][0], []
    for change in (1e-2, -1e-2):
        q.value[0] = 1 + change
        values.append(reduced.value())
    assert slope == pytest.approx((values[0] - values[1]) / 2e-2, rel=1e-6)
