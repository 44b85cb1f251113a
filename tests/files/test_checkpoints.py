"""Going on from a checkpoint, within one process."""

import errno
import shutil
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import WORLD, distance, minimize, scalar_problem, tracking
from dolfinx import fem

import fe_opt as fo
from fe_opt.parallel import on_root
from fe_opt.pde.base import stage_of

SAMPLES = Path(__file__).parent / "samples"


class Stopped(Exception):
    pass


def stopped_after(iteration, reduced, path, **options):
    def stop(row):
        if row["iteration"] == iteration:
            raise Stopped

    with pytest.raises(Stopped):
        minimize(reduced, checkpoint=path, callback=stop, **options)


def problem(comm=WORLD, **changes):
    return tracking(**{"n": 6, "alpha": 1e-4, "cubic": 1, "upper": 20, "comm": comm} | changes)


@pytest.mark.parametrize("method", ["newton", "lbfgs", "kkt", "mma", "scipy:L-BFGS-B"])
def test_a_resumed_run_reaches_the_same_optimum_on_other_ranks(shared_path, method):
    unbroken, path, options = problem(), shared_path / "run.zip", {"method": method, "rtol": 1e-5}
    best, stop = minimize(unbroken.reduced, rtol=1e-10).value, 1 if method == "kkt" else 5
    stopped_after(stop, problem().reduced, path, **options)
    mine = shutil.copy(path, shared_path / f"rank {WORLD.rank}.zip")
    alone, rows = problem(MPI.COMM_SELF), []
    result = minimize(alone.reduced, checkpoint=mine, callback=rows.append, **options)
    assert result.converged
    assert result.value == pytest.approx(best, rel=1e-6)
    assert rows[0]["iteration"] == stop
    assert [row["iteration"] for row in result.history] == list(range(result.iterations + 1))
    again = minimize(problem(MPI.COMM_SELF).reduced, checkpoint=mine, **options)
    assert again.iterations <= result.iterations + (method == "kkt")


def test_a_stop_right_after_a_rejected_step_resumes_from_the_accepted_point(shared_path):
    p, path, values = problem(), shared_path / "run.zip", []
    best, solve = minimize(problem().reduced).value, stage_of(p.pde).solve

    def failing(*arguments):
        values.append(None)
        if len(values) >= 4:
            raise Stopped if len(values) > 4 else fo.ConvergenceError("a rejected step")
        return solve(*arguments)

    stage_of(p.pde).solve, rows, resumed = failing, [], []
    with pytest.raises(Stopped):
        minimize(p.reduced, checkpoint=path, callback=rows.append)
    result = minimize(problem().reduced, checkpoint=path, callback=resumed.append)
    assert resumed[0]["objective"] == pytest.approx(rows[-1]["objective"], rel=1e-12)
    assert result.value == pytest.approx(best, rel=1e-9)


def test_multipliers_are_kept(shared_path):
    def constrained(**options):
        p = tracking(4, alpha=1e-3)
        limits = [fo.Functional(p.q * ufl.dx) <= 5, fo.StateBounds(p.u, upper=0.6)]
        return p.reduced, {"constraints": limits, "rtol": 1e-5, **options}

    reduced, options = constrained()
    whole = minimize(reduced, **options)
    reduced, options = constrained()
    stopped_after(whole.iterations - 2, reduced, shared_path / "run.zip", **options)
    reduced, options = constrained(checkpoint=shared_path / "run.zip")
    result = minimize(reduced, **options)
    assert result.value == pytest.approx(whole.value, rel=1e-5)
    assert result.iterations < 1.5 * whole.iterations


def heating(target=1.0):
    p = scalar_problem(2)
    c = fem.Constant(p.mesh, 0.0)
    F = (fo.Dt(p.u) + p.u**3 - p.q - c) * p.v * ufl.dx + p.laplace
    pde = fo.TransientPDE(F, p.u, times=[0, 0.1, 0.3], initial=0)
    J = fo.time_integral(((p.u - target * p.x[0]) ** 2 + 0.01 * (p.q**2 + c**2)) * ufl.dx)
    return fo.ReducedFunctional(J, pde, [fo.Control(v, per_step=True) for v in (p.q, c)])


def test_the_sample_of_format_1_resumes_with_its_controls_in_time(shared_path):
    path, rows = shared_path / "run.zip", []
    on_root(WORLD, lambda: shutil.copy(SAMPLES / "optimisation-1.zip", path))
    with pytest.raises(fo.InputError, match="differs in the cost"):
        minimize(heating(1.01), checkpoint=path)
    result = minimize(heating(), method="lbfgs", checkpoint=path, callback=rows.append)
    assert rows[0]["iteration"] == 2
    assert result.value == pytest.approx(minimize(heating()).value, rel=1e-8)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"alpha": 2e-4}, "differs in the cost"),
        ({"cubic": 1.1}, "differs in the residual"),
        ({"upper": 21}, "differs in the bounds"),
        ({"n": 5}, "another mesh"),
        ({"grading": 1.1}, "another mesh"),
    ],
)
def test_a_checkpoint_of_another_problem_is_refused_and_left_alone(shared_path, changes, cause):
    path, other = shared_path / "run.zip", problem(**changes)
    stopped_after(2, problem().reduced, path)
    before = path.read_bytes()
    with pytest.raises(fo.InputError, match=rf"run\.zip: .*{cause}"):
        minimize(other.reduced, checkpoint=path)
    assert (path.read_bytes(), distance(other.q.x.array)) == (before, 0)


def test_another_kind_of_file_is_refused(shared_path):
    p = problem()
    fo.save(shared_path / "q.zip", p.q)
    on_root(WORLD, lambda: (shared_path / "thesis.tex").write_text("Chapter 1"))
    for name, cause in (("q.zip", "it is a file of fields"), ("thesis.tex", "not from fe_opt")):
        with pytest.raises(fo.InputError, match=cause):
            minimize(p.reduced, checkpoint=shared_path / name)
    with pytest.raises(fo.InputError, match="Cannot write"):
        minimize(p.reduced, checkpoint=shared_path / "thesis.tex" / "run.zip")


def test_a_full_disk_keeps_the_last_good_checkpoint(shared_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def fill_disk(row):
        if row["iteration"] == 2:
            monkeypatch.setattr(np.lib.format, "write_array", full)

    path, rows = shared_path / "run.zip", []
    with pytest.warns(UserWarning, match="No space left on device. The last good one is kept"):
        assert minimize(problem().reduced, checkpoint=path, callback=fill_disk).converged
    monkeypatch.undo()
    assert WORLD.bcast([each.name for each in shared_path.iterdir()]) == ["run.zip"]
    minimize(problem().reduced, checkpoint=path, callback=rows.append)
    assert rows[0]["iteration"] == 2
