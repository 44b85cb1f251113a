"""Real processes that are killed, signalled, or fail on one rank."""

import csv
import json
import os
import shutil
import subprocess
import time
from pathlib import Path
from xml.etree import ElementTree

import pytest
from command_helpers import launcher

pytestmark = pytest.mark.serial

SAMPLES = Path(__file__).parent / "samples"
# STOP says when a rank signals itself: "solve N SIGNAL" or "write N SIGNAL".
PROBLEM = """
import itertools, os, signal
import numpy as np, ufl
from dolfinx import fem
import fe_opt as fo
from fe_opt.meshes.box import unit_box
from fe_opt.runs import time_checkpoint

time_checkpoint._SECONDS, time_checkpoint._FACTOR = float(os.environ.get("PAUSE", 0)), 0
WHAT, COUNT, SIGNAL = os.environ.get("STOP", "never 0 -").split()

def stopping(owner, name, rank):
    original, calls = getattr(owner, name), itertools.count(1)
    def call(*arguments, **keywords):
        if next(calls) == int(COUNT) and fo.stopping.MPI.COMM_WORLD.rank == rank:
            os.kill(os.getpid(), signal.Signals[SIGNAL])
        return original(*arguments, **keywords)
    setattr(owner, name, call)

if WHAT == "solve":
    stopping(fo.pde.monolithic.MonolithicSolver, "solve", fo.stopping.MPI.COMM_WORLD.size - 1)
if WHAT == "write":
    stopping(np.lib.format, "write_array", 0)

def build(forward: bool = False, alpha: float = 1e-4, method: str = "lbfgs"):
    V = fem.functionspace(unit_box(1, 8).mesh, ("Lagrange", 2))
    u, q, v = fem.Function(V, name="u"), fem.Function(V, name="q"), ufl.TestFunction(V)
    F, bcs = (u.dx(0) * v.dx(0) + (u**3 - q - 1) * v) * ufl.dx, [fo.Dirichlet(V, 0.0)]
    if forward:
        F, times = F + fo.Dt(u) * v * ufl.dx, np.linspace(0, 1, 11)
        pde = fo.TransientPDE(F, u, bcs, times=times, initial=0)
        quantities = {"dose": fo.time_integral(u * ufl.dx), "sum": lambda _, s: s["mass"].sum()}
        return fo.Problem(pde, series={"mass": u * ufl.dx}, quantities=quantities)
    J = ((u - 1) ** 2 + fem.Constant(V.mesh, alpha) * q**2) * ufl.dx
    return fo.Problem(fo.ReducedFunctional(J, fo.PDE(F, u, bcs), q), method=method)
"""


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    return {f: json.loads(run(folder, 1, f"--set=forward={f}").stdout) for f in (False, True)}


def run(folder, ranks, *words, **environment):
    (folder / "rod.py").write_text(PROBLEM)
    command = [*launcher(ranks), "run", "rod.py", "--json", *words]
    return subprocess.run(
        command,
        cwd=folder,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=200,
    )


def column(path, name):
    with path.open() as file:
        return [float(row[name]) for row in csv.DictReader(file)]


@pytest.mark.parametrize(
    ("stop", "ranks", "status"),
    [
        ("write 12 SIGKILL", (2, 1), 9),
        ("solve 7 SIGTERM", (2, 1), 143),
        ("solve 7 SIGINT", (1, 2), 130),
    ],
)
def test_an_optimisation_resumes_on_other_ranks(tmp_path, unbroken, stop, ranks, status):
    stopped, folder = run(tmp_path, ranks[0], STOP=stop), tmp_path / "runs/rod-001"
    assert stopped.returncode == status
    assert "PETSC ERROR" not in stopped.stderr
    assert (folder / "checkpoints/.stage-1.zip.partial").exists() == (status == 9)
    refused = run(tmp_path, 1, "--resume", "--set=alpha=1")
    assert (refused.returncode, "it has alpha = 0.0001" in refused.stderr) == (2, True)

    resumed = run(tmp_path, ranks[1], "--resume")
    assert resumed.returncode == 0, resumed.stderr
    assert "iteration   0" not in resumed.stderr
    assert json.loads(resumed.stdout)["quantities"] == pytest.approx(
        unbroken[False]["quantities"], rel=1e-8
    )
    assert column(folder / "history.csv", "iteration")[:3] == [0, 1, 2]
    assert not (folder / "checkpoints").exists()


@pytest.mark.parametrize(
    ("stop", "pause", "ranks"),
    [("solve 7 SIGKILL", "0", (2, 1)), ("solve 7 SIGTERM", "999", (1, 2))],
)
def test_a_run_in_time_resumes_with_its_series_and_fields(tmp_path, unbroken, stop, pause, ranks):
    words = ["--out", "job", "--resume"]
    assert run(tmp_path, ranks[0], *words, "--set=forward=true", STOP=stop, PAUSE=pause).returncode
    assert "go on with --resume" in run(tmp_path, 1, "--out", "job").stderr
    resumed = run(tmp_path, ranks[1], *words)
    summary = json.loads(resumed.stdout)
    assert summary["quantities"] == pytest.approx(unbroken[True]["quantities"], rel=1e-10)
    assert (
        summary["counts"]["nonlinear_iterations"]
        < 0.7 * unbroken[True]["counts"]["nonlinear_iterations"]
    )
    times = pytest.approx([step / 10 for step in range(11)])
    assert column(tmp_path / "job/series.csv", "time") == times
    listed = [
        each.attrib for each in ElementTree.parse(tmp_path / "job/fields/u.pvd").iter("DataSet")
    ]
    assert [float(each["timestep"]) for each in listed] == times
    assert all((tmp_path / "job/fields" / each["file"]).exists() for each in listed)
    assert run(tmp_path, 1, *words).stdout == resumed.stdout  # It has finished, and is left alone.


def test_the_sample_of_a_run_folder_in_format_1_resumes(tmp_path, unbroken):
    shutil.copytree(SAMPLES / "run-1", tmp_path / "job")
    summary = json.loads(run(tmp_path, 1, "--out", "job", "--resume").stdout)
    assert summary["quantities"] == pytest.approx(unbroken[True]["quantities"], rel=1e-10)
    assert (
        summary["counts"]["nonlinear_iterations"] < unbroken[True]["counts"]["nonlinear_iterations"]
    )


def script(code, ranks=1, **environment):
    command = [*launcher(ranks)[:-2], "-c", f"from cases import *\n{code}"]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    folder, environment = Path(__file__).parents[1], os.environ | environment
    return subprocess.Popen(command, cwd=folder, env=environment, start_new_session=True, **options)


def test_an_error_on_one_rank_ends_a_script_that_would_wait_for_it():
    failing = "def fail(*_):\n    if WORLD.rank: raise OSError('no data')\n    WORLD.barrier()\n"
    quick = "fo.stopping.GRACE_SECONDS = 0.5\n"
    for call in ("fail()", "minimize(tracking(2).reduced, callback=fail)"):
        job = script(quick + failing + call, ranks=2)
        assert "OSError: no data" in job.communicate(timeout=200)[1]
        assert job.returncode != 0


@pytest.mark.parametrize(
    ("code", "status"),
    [
        ("if WORLD.rank: raise SystemExit(42)\nsquare(2)", 42),
        ("def main(): exit(3)\nWORLD.barrier() if WORLD.rank else main()", 3),
        # Neither an exit that is caught nor an early clean one is a failure.
        (
            "try: WORLD.rank and exit(5)\nexcept SystemExit: exit(0)\n"
            "__import__('time').sleep(1.5); print('finished')",
            0,
        ),
    ],
)
def test_only_a_failing_exit_on_one_rank_ends_the_job(code, status):
    job = script(f"fo.stopping.GRACE_SECONDS = 0.2\n{code}", ranks=2)
    assert ("finished" in job.communicate(timeout=200)[0]) == (status == 0)
    assert job.returncode == status


AREA = "print(fo.evaluate(2 * ufl.dx(square(1).mesh)))"


def test_a_killed_compile_does_not_poison_a_cache_that_two_jobs_then_share(tmp_path):
    compiler = tmp_path / "slow-cc"
    compiler.write_text(f"#!/bin/sh\ntouch '{tmp_path}/started'\nsleep 200\n")
    compiler.chmod(0o755)
    job, deadline = script(AREA, XDG_CACHE_HOME=str(tmp_path), CC=str(compiler)), time.time() + 100
    while not (tmp_path / "started").exists() and time.time() < deadline:
        time.sleep(0.05)
    os.killpg(job.pid, 9)
    job.communicate()
    assert list(tmp_path.rglob("*.c"))
    jobs = [script(AREA, XDG_CACHE_HOME=str(tmp_path)) for _ in range(2)]
    assert [float(job.communicate(timeout=200)[0]) for job in jobs] == pytest.approx([2, 2])


def test_a_missing_compiler_is_named_on_all_ranks(tmp_path):
    job = script(AREA, ranks=2, XDG_CACHE_HOME=str(tmp_path), CC="no-such-cc")
    assert job.communicate(timeout=200)[1].count("C compiler 'no-such-cc' is missing") == 2
