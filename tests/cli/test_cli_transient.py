"""The run folders of transient problems, read back without DOLFINx."""

import csv
import json
import subprocess
import tracemalloc
import xml.etree.ElementTree as ET

import numpy as np
import pytest
import ufl
from command_helpers import call, call_json, launcher, write
from dolfinx import fem

from fe_opt.output.run_folder import RunFolder

# ∂ₜu = q with u(0) = x. Forwards q = 2, so that u = x + 2t.
# The cost is least for q = 2t at the middle of each step, and then u = x + t².
RAMP = '''
"""A ramp."""
import numpy as np, ufl
from dolfinx import fem
import fe_opt as fo
from fe_opt.meshes.box import unit_box

def build(steps: int = 4, cells: int = 2, optimise: bool = False):
    mesh = unit_box(2, cells).mesh
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, q, v = fem.Function(V, name="u"), fem.Function(V, name="q"), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(mesh)[0]
    t, knobs = fem.Constant(mesh, 0.0), fem.Constant(mesh, [0.0, 0.0])
    q.x.array[:] = 2
    F = (fo.Dt(u) - q) * v * ufl.dx
    extra = {"series": {"mean": u * ufl.dx}, "quantities": {"area": fo.time_integral(u * ufl.dx)}}
    # EDIT
    times = np.linspace(0, 1, steps + 1)
    pde = fo.TransientPDE(F, u, times=times, initial=x, time=t, scheme="crank-nicolson")
    if not optimise:
        return fo.Problem(pde, **extra)
    J = fo.time_integral((q - 2 * t) ** 2 * ufl.dx)
    J += fo.time_integral((knobs[0] - t) ** 2 + (knobs[1] - 1) ** 2)
    controls = [fo.Control(q, per_step=True), fo.Control(knobs, per_step=True)]
    return fo.Problem(fo.ReducedFunctional(J, pde, controls), options={"rtol": 1e-10}, **extra)
'''


@pytest.fixture
def run(capfd, shared_path, monkeypatch):
    monkeypatch.chdir(shared_path)

    def run(*words, edits=()):
        file = write(shared_path / "ramp.py", RAMP.replace("# EDIT", "\n    ".join(edits)))
        status, answer = call_json(capfd, "run", file, *words)
        return status, answer, shared_path / answer.get("folder", "")

    return run


def frames(path, name):
    """By time: the x of each point, and the field's value there."""
    found = {}
    for entry in ET.parse(path).iter("DataSet"):
        sources = ET.parse(path.parent / entry.get("file")).iter("Piece")
        pieces = [ET.parse(path.parent / piece.get("Source")) for piece in sources]
        points, values = (
            np.array([n for piece in pieces for n in (piece.find(where).text or "").split()], float)
            for where in (".//Points/DataArray", f".//DataArray[@Name='{name}']")
        )
        assert len(values) >= 9
        found[float(entry.get("timestep"))] = points[::3], values
    return found


def assert_field(folder, name, times, formula):
    found = frames(folder / "fields" / f"{name}.pvd", name)
    assert list(found) == pytest.approx(times)
    for t, (x, values) in found.items():
        assert values == pytest.approx(formula(x, t), abs=1e-8)


def columns(folder):
    header, *rows = csv.reader((folder / "series.csv").read_text("utf-8").splitlines())
    return dict(zip(header, np.array(rows, float).T, strict=True))


def test_a_forward_run_steps_once_and_thins_only_the_fields(run):
    edits = [
        'extra["fields"] = {"u": u, "series": t * u, "q": q}',
        'extra["series"]["=$x^$"] = t',
    ]
    status, answer, folder = run("--set", "steps=5", "--every", "2", edits=edits)
    assert status == 0
    assert 5 <= answer["counts"]["linear_solves"] < 10
    assert answer["quantities"] == pytest.approx({"area": 1.5})
    assert_field(folder, "u", [0, 0.4, 0.8, 1], lambda x, t: x + 2 * t)
    assert_field(folder, "q", [0], lambda x, _: 2 + 0 * x)
    x, values = frames(folder / "fields" / "series-2.pvd", "series")[1]
    assert values == pytest.approx(x + 2)

    table, times = columns(folder), np.linspace(0, 1, 6)
    assert list(table) == ["time", "mean", "'=$x^$"]
    assert np.array([*table.values()]) == pytest.approx(np.array([times, 0.5 + 2 * times, times]))
    pictures = {"u.png", "q.png", "series-2.png", "series.png"}
    assert {path.name for path in folder.glob("*.png")} == pictures


def test_an_optimised_run_holds_the_per_step_controls(run):
    status, answer, folder = run("--set", "optimise=yes")
    times = np.linspace(0, 1, 5)
    assert (status, answer["controls"]) == (0, {})
    assert_field(folder, "u", times, lambda x, t: x + t**2)
    assert_field(folder, "q", times, lambda x, t: 2 * max(t, 0.25) - 0.25 + 0 * x)
    table = columns(folder)
    assert table["control[0]"] == pytest.approx(np.maximum(times, 0.25) - 0.125)
    assert table["control[1]"] == pytest.approx(np.ones(5))
    assert all((folder / name).is_file() for name in ("series.png", "convergence.png"))


def test_the_folder_holds_the_last_stage(run):
    edits = ["def stages(solve): solve(); q.x.array[:] = 5; solve()", 'extra["procedure"] = stages']
    _, _, folder = run(edits=edits)
    times = np.linspace(0, 1, 5)
    assert_field(folder, "u", times, lambda x, t: x + 5 * t)
    assert columns(folder)["mean"] == pytest.approx(0.5 + 5 * times)


def test_a_failed_step_keeps_the_earlier_ones(run):
    status, answer, folder = run(edits=["F += 1e-30 * ufl.sqrt(0.6 - t) * v * ufl.dx"])
    assert status == 1
    assert "step 3 of 4" in answer["error"]
    assert_field(folder, "u", [0, 0.25, 0.5], lambda x, t: x + 2 * t)
    assert columns(folder)["mean"] == pytest.approx([0.5, 1, 1.5])


def test_nothing_is_built_in_the_loop_and_no_state_is_kept(run, monkeypatch):
    write_time, used, looping = RunFolder.write_time, [], []

    def watched(self, row):
        write_time(self, row)
        looping[:] = [True] * (row["time"] < 1)
        if row["time"] == 0:
            tracemalloc.start()
        elif row["time"] == 1:
            used.append(tracemalloc.get_traced_memory()[0])
            tracemalloc.stop()

    def guard(kind):
        build = kind.__init__

        def guarded(*arguments, **keywords):
            assert not looping
            build(*arguments, **keywords)

        monkeypatch.setattr(kind, "__init__", guarded)

    for kind in (ufl.Form, fem.Form, fem.Expression, fem.FunctionSpace):
        guard(kind)
    monkeypatch.setattr(RunFolder, "write_time", watched)
    edits = ['extra["fields"] = {"u": u, "long": ufl.as_vector([t, u, u, u**2])}']
    for steps in (20, 120):
        size = ["--set", f"steps={steps}", "--set", "cells=40"]
        assert run(*size, "--every", "19", edits=edits)[0] == 0
    assert used[1] - used[0] < 10 * 8 * 41**2  # the bytes of ten states


def test_a_users_table_is_not_overwritten(run, shared_path):
    table = write(shared_path / "series.csv", "mine")
    status, answer, _ = run("--out", ".")
    assert (status, table.read_text()) == (2, "mine")
    assert "already holds series.csv" in answer["error"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--every", "0"], "--every: expected a whole number"),
        (["--set", "store=disc"], "Did you mean 'disk'"),
        (["--set", "store=0"], "snapshots is at least 1"),
    ],
)
def test_bad_input_is_named(capfd, words, cause):
    status, _, err = call(capfd, "run", "heat_time_control", *words)
    assert status == 2
    assert cause in err


@pytest.mark.serial
def test_check_and_verify_give_the_same_numbers_on_one_and_two_ranks():
    def numbers(ranks):
        size = ["heat_time_control", "--json", "--set", "refine=-2", "--set", "steps=5"]
        check, verify = (
            json.loads(subprocess.check_output([*launcher(ranks), *words, *size], timeout=600))
            for words in (["check"], ["verify"])
        )
        assert check["passed"] and verify["passed"]
        assert check["gradient_rate"] == pytest.approx(2, abs=1e-3)  # the cost is quadratic
        return verify["cases"][0]["quantities"]

    assert numbers(2) == pytest.approx(numbers(1), rel=1e-8)
