"""The adaptive loop."""

import csv

import numpy as np
import pytest
import ufl
from cases import WORLD, field, lagrange, square
from command_helpers import call_json
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import fe_opt as fo
from fe_opt.adaptivity.marking import Marking
from fe_opt.cli.problem_file import ProblemFile
from fe_opt.meshes._blocks import grid, mesh_blocks
from fe_opt.meshes.box import unit_box

pytestmark = pytest.mark.filterwarnings("ignore:adapt stopped short")

# ∫u for −Δu = 1 on the L of three unit squares: the standard value for this test problem.
L_SHAPE = 0.2140758036140825


def l_shape():
    return mesh_blocks({"L": grid((-1, 0, 1), (-1, 0, 1))[:3]}, {}, 2, cell="simplex")


def poisson(domain, degree=2):
    V = lagrange(domain.mesh, degree)
    u, v = field(V), ufl.TestFunction(V)
    return fo.PDE((inner(grad(u), grad(v)) - v) * dx, u, [fo.Dirichlet(V, 0.0)]), u * dx


def adapt(build, domain, **settings):
    return fo.adapt(build, domain, **{"tolerance": 0, "progress": False, **settings})


def rate(history):
    sizes, errors = (
        np.log([abs(row[key]) for row in history[-3:]]) for key in ("unknowns", "error")
    )
    return -np.polyfit(sizes, errors, 1)[0]


@pytest.mark.parametrize(
    ("settings", "low", "high"),
    [
        ({"marking": "uniform"}, 0.6, 0.8),
        ({}, 1.8, 2.5),
        ({"marking": "optimised", "amount": 4}, 1.7, np.inf),  # It is still catching up.
        ({"indicator": "kelly"}, 1.7, 2.5),
        ({"indicator": "residual"}, 1.7, 2.5),
    ],
    ids=str,
)
def test_a_corner_costs_uniform_refinement_its_rate_and_adaptivity_none(settings, low, high):
    """With quadratic elements the best is N⁻², and the corner allows uniform meshes N^(−2/3)."""
    found = adapt(poisson, l_shape(), max_unknowns=3500, reference=L_SHAPE, **settings)
    assert low < rate(found.history) < high
    assert not found.converged
    assert "max_unknowns" in found.reason
    assert found.history[-1]["unknowns"] == found.subject.unknowns <= 3500


def test_it_stops_at_the_tolerance_with_a_true_estimate():
    seen = []
    found = adapt(
        poisson, l_shape(), tolerance=1e-4, callback=lambda state: seen.append(state.value)
    )
    assert found.converged
    assert 0 < L_SHAPE - found.value < 2e-4
    assert seen == [row["value"] for row in found.history]


def test_an_estimate_that_vanishes_by_chance_is_not_believed():
    def build(domain):
        pde, _ = poisson(domain, 1)
        x, y = ufl.SpatialCoordinate(domain.mesh)
        return pde, (x - y) * pde.states[0] * dx  # odd, on a mesh that is even

    found = adapt(build, square(2), tolerance=1e-12, max_levels=1)
    assert abs(found.estimate.error) < 1e-12
    assert not found.converged


def test_each_level_starts_from_the_last_solution():
    starts = []

    def build(domain):
        V = lagrange(domain.mesh)
        u, v, q, c = field(V), ufl.TestFunction(V), field(V), fem.Constant(domain.mesh, 0.0)
        pde = fo.PDE((inner(grad(u), grad(v)) + (u**3 - q - c) * v) * dx, u, [fo.Dirichlet(V, 0.0)])
        return fo.ReducedFunctional(((u - 1) ** 2 + 1e-2 * (q**2 + c**2)) * dx, pde, [q, c])

    def note(state):
        starts.append((state.result.history[0]["objective"], state.value))

    adapt(build, square(6), max_levels=2, callback=note)
    assert starts[0][0] == pytest.approx(1)
    assert starts[1][0] == pytest.approx(starts[0][1], rel=0.05)
    assert starts[1][0] < 0.95


def test_stopping_short_warns():
    with pytest.warns(UserWarning, match="max_levels"):
        adapt(poisson, l_shape(), max_levels=1)


def test_many_levels_give_their_communicators_back():
    def spare():
        copies = []
        try:
            while len(copies) < 4000:
                copies.append(WORLD.Dup())
        except Exception:
            pass
        return len([copy.Free() for copy in copies])

    left = []
    line = fo.Domain(mesh.create_unit_interval(WORLD, 4))
    adapt(
        lambda domain: poisson(domain, 1),
        line,
        marking="fixed-number",
        amount=1,
        max_levels=41,
        max_unknowns=10**6,
        callback=lambda state: len(state.history) % 8 == 1 and left.append(spare()),
    )
    assert len(left) == 6
    assert min(left[-2:]) > min(left[1:3]) - 20


@pytest.mark.parametrize(
    ("name", "amount", "count"),
    [
        ("bulk", 0.5, 1),
        ("bulk", 0.8, 3),
        ("fixed-fraction", 0.3, 3),
        ("fixed-number", 4, 4),
        ("optimised", 2, 3),  # Error × cells is 227.5, 220, 218.5, 220, ...
    ],
)
def test_markings_take_the_cells_that_their_definitions_say(name, amount, count):
    sizes = np.array([0.5, 20, 1, 0.1, 3, 5, 0.2, 2, 0.3, 0.4])
    mine = sizes[WORLD.rank :: WORLD.size]
    [flags] = Marking(name, amount).flags(WORLD, [mine], 2)
    assert sorted(np.concatenate(WORLD.allgather(mine[flags]))) == sorted(sizes)[-count:]


def test_faulty_settings_are_refused():
    fixed = poisson(square(2))
    faults = {
        "to_simplices": lambda: adapt(poisson, square(2, "quadrilateral")),
        "Did you mean 'optimised'": lambda: adapt(poisson, square(2), marking="optimized"),
        "at most 1": lambda: adapt(poisson, square(2), amount=30),
        "tolerance must be": lambda: adapt(poisson, square(2), tolerance=-1),
        "then a Domain": lambda: adapt(poisson, square(2).mesh),
        "must live on the domain": lambda: adapt(lambda _: fixed, square(2)),
        "stay nested": lambda: adapt(lambda one, _: poisson(one), [square(2), square(3)]),
        "not for a NoneType": lambda: adapt(lambda _: None, square(2)),
    }
    for cause, fault in faults.items():
        with pytest.raises(fo.ProblemError, match=cause):
            fault()


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("poisson_control", {"tolerance": 0.03}),
        ("box_control", {"tolerance": 0.3}),
        ("two_mesh_control", {"tolerance": 0.03}),
        ("laplace", {"dimension": 3, "refine": -1, "tolerance": 0.06}),
        ("cylinder_flow", {"tolerance": 3e-3}),
        ("fsi1", {"tolerance": 1e-3}),
    ],
)
def test_built_in_problems_adapt(name, settings):
    problem = ProblemFile(name).build({"adaptive": True, **settings})
    outcome = problem.solve(progress=False)
    found = problem.measure(outcome)
    assert outcome.converged
    if name == "fsi1":  # The first level is 3 % off; its estimate has to say so.
        assert found["displacement_y"] + found["error_estimate"] == pytest.approx(
            8.209e-4, rel=0.015
        )
    else:
        assert {k: found[k] for k, r in problem.references.items() if not r.accepts(found[k])} == {}


def test_the_run_folder_has_each_level(capfd, shared_path):
    words = ["--set", "tolerance=0.03", "--out", shared_path / "run"]
    status, summary = call_json(capfd, "run", "dwr_laplace", *words)
    with (shared_path / "run/history.csv").open() as file:
        *_, last = rows = list(csv.DictReader(file))
    assert (status, float(last["estimate"])) == (0, summary["quantities"]["error_estimate"])
    names = {path.name for path in (shared_path / "run").rglob("*")}
    assert {"convergence.png", "solution.png", f"indicators-0{len(rows) - 1}.pvd"} <= names
    domain = fo.read_mesh(shared_path / f"run/levels/mesh-0{len(rows) - 1}.msh")
    assert domain.mesh.topology.index_map(2).size_global == int(last["cells"])
    assert fo.evaluate(1 * domain.dS("spoke")) == pytest.approx(1.5)


@pytest.mark.parametrize(("dimension", "cells", "tolerance"), [(2, 16, 2e-3), (3, 4, 0.06)])
def test_periodic_sides_stay_matched(dimension, cells, tolerance):
    def build(domain):
        V, x = lagrange(domain.mesh), ufl.SpatialCoordinate(domain.mesh)
        u, v = field(V), ufl.TestFunction(V)
        load = (1 + 8 * np.pi**2) * ufl.sin(2 * np.pi * x[0]) * ufl.cos(2 * np.pi * x[1])
        F = (ufl.inner(ufl.grad(u), ufl.grad(v)) + (u - load) * v) * ufl.dx
        bcs = [fo.Periodic(V, shift) for shift in np.eye(dimension)]  # warns if they do not match
        return fo.PDE(F, u, bcs), fo.point_value(u, (1 / 8, 1 / 16, 0.1)[:dimension])

    exact, box = np.sin(np.pi / 4) * np.cos(np.pi / 8), unit_box(dimension, cells, cell="simplex")
    run = fo.adapt(build, box, tolerance=tolerance, reference=exact, progress=False)
    assert len(run.history) > 2
    assert run.history[-1]["effectivity"] == pytest.approx(1, abs=0.2)


def test_a_tie_between_two_sides_is_not_refined_locally():
    def build(domain):
        V = lagrange(domain.mesh)
        u, v = field(V), ufl.TestFunction(V)
        tie = fo.Tie(V, -u, on=domain.boundary("right"), at=lambda x: x * [[0], [1], [0]])
        F = (ufl.inner(ufl.grad(u), ufl.grad(v)) + (u - 1) * v) * ufl.dx
        return fo.PDE(F, u, [tie]), u * ufl.dx

    with pytest.raises(fo.ProblemError, match="two sides of a Tie"):
        fo.adapt(build, square(4), tolerance=1e-9, progress=False)
