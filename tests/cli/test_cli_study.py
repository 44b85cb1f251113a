"""`fe-opt study`, on a problem whose errors are known in closed form."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from command_helpers import call, call_json, write, write_parabola

# Linear elements solve −u″ = 2 exactly at the nodes. Between them they miss x(1−x) by h²/√30 in
# L², h/√3 in the H¹ seminorm, and h²/6 in area.
CHORDS = '''
"""Chords of a parabola."""
import ufl
from dolfinx import fem
import fe_opt as fo
from fe_opt.forms.norms import h1_seminorm, l2_norm
from fe_opt.meshes.box import unit_box

def build(refine: int = 0, cells: int = 4, weight: float = 2.0):
    mesh = unit_box(1, cells, refine=refine).mesh
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, v, (x,) = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    F = (u.dx(0) * v.dx(0) - fem.Constant(mesh, weight) * v) * ufl.dx
    quantities = {
        "l2_error": l2_norm(u - x * (1 - x)),
        "h1_error": h1_seminorm(u - x * (1 - x)),
        "area": u * ufl.dx,
        "measured_area": u * ufl.dx,
        "middle": fo.point_value(u, (0.5,)),
        "iterations": lambda report: report.iterations,
    }
    references = {
        "area": fo.Reference(1 / 6, rtol=0.1, source="exact"),
        "measured_area": fo.Reference(0.17, rtol=0.1, source="a ruler"),
    }
    # EDIT
    pde = fo.PDE(F, u, bcs=[fo.Dirichlet(V, 0.0)])
    return fo.Problem(pde, quantities=quantities, references=references)
'''
H = 1 / np.array([4, 8, 16])


def write_chords(folder, *edits):
    return write(folder / "chords.py", CHORDS.replace("# EDIT", "\n    ".join(edits)))


def read_rows(folder):
    with (folder / "study.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_errors_and_orders_are_those_of_the_closed_forms(capfd, shared_path):
    out = shared_path / "out"
    status, answer = call_json(capfd, "study", write_chords(shared_path), "--out", out)
    assert (status, answer["format"], answer["converged"]) == (0, 1, True)
    assert [level["unknowns"] for level in answer["levels"]] == [5, 9, 17]
    found = answer["quantities"]
    for name, errors, orders in [
        ("l2_error", H**2 / 30**0.5, [None, 2, 2]),
        ("h1_error", H / 3**0.5, [None, 1, 1]),
        ("area", H**2 / 6, [None, 2, 2]),
        ("measured_area", [None, *H[1:] ** 2 / 2], [None, None, 2]),
    ]:
        assert found[name]["errors"] == pytest.approx(list(errors))
        assert found[name]["orders"] == pytest.approx(orders)
    assert found["middle"]["round_off"] == [False, True, True]
    assert found["middle"]["orders"] == found["iterations"]["errors"] == [None] * 3

    assert json.loads((out / "study.json").read_text()) == answer
    rows = [row for row in read_rows(out) if row["quantity"] == "area"]
    assert [row["refine"] for row in rows] == ["0", "1", "2"]
    assert [float(row["value"]) for row in rows] == pytest.approx((1 - H**2) / 6)
    assert (out / "study.png").read_bytes().startswith(b"\x89PNG")


def test_the_table_starts_at_the_refinement_that_is_set(capfd, shared_path, monkeypatch):
    monkeypatch.chdir(shared_path)
    words = ("study", write_chords(shared_path), "--levels", 2, "--set", "refine=-1")
    for number in (1, 2):
        status, out, _ = call(capfd, *words)
        assert status == 0
        assert out.endswith(f"Results are in runs/chords-study-00{number}\n")
    lines = [" ".join(line.split()) for line in out.splitlines()]
    first = lines.index("area -1 3 0.125 4.167e-02 against the exact value")
    assert lines[first + 1] == "0 5 0.15625 1.042e-02 2.00"
    assert any(line.endswith("round-off") for line in lines)

    before = Path("runs/chords-study-001/study.json").read_bytes()
    status, _, err = call(capfd, *words, "--out", "runs/chords-study-001")
    assert (status, Path("runs/chords-study-001/study.json").read_bytes()) == (2, before)
    assert "already holds study.json" in err


@pytest.mark.parametrize(
    ("varied", "unknowns", "order"), [(["cells"], [5, 9], 2), (["cells", "refine"], [5, 17], 4)]
)
def test_counts_are_doubled(capfd, shared_path, varied, unknowns, order):
    words = ["--levels=2", "--out", shared_path, *(f"--vary={name}" for name in varied)]
    _, answer = call_json(capfd, "study", write_chords(shared_path), *words)
    assert [level["unknowns"] for level in answer["levels"]] == unknowns
    assert answer["quantities"]["l2_error"]["orders"][1] == pytest.approx(order)


def test_backward_euler_is_of_first_order_in_the_steps(capfd, shared_path):
    words = ["--vary=steps", "--set=steps=400", "--set=scheme=backward-euler", "--set=refine=3"]
    _, answer = call_json(capfd, "study", "heat_1d", *words, "--out", shared_path)
    assert answer["quantities"]["midpoint_value"]["orders"][2] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("failure", "status", "cause"),
    [
        ("F += (10 * ufl.exp(u) * -v) * ufl.dx", 1, "did not converge at refine=2"),
        ("raise KeyboardInterrupt", 130, "Interrupted"),
    ],
)
def test_the_levels_before_a_failure_are_kept(capfd, shared_path, failure, status, cause):
    file = write_chords(shared_path, f"if refine == 2: {failure}")
    ended, _, err = call(capfd, "study", file, "--levels", 4, "--out", shared_path)
    kept = json.loads((shared_path / "study.json").read_text())
    assert (ended, kept["converged"]) == (status, False)
    assert cause in err
    assert kept["quantities"]["area"]["errors"] == pytest.approx(H[:2] ** 2 / 6)


def test_names_stay_text(capfd, shared_path):
    name = "=_$\\frac$\n_error"
    file = write_chords(shared_path, f"quantities[{name!r}] = quantities['l2_error']")
    status, out, _ = call(capfd, "study", file, "--levels", 2, "--out", shared_path)
    assert status == 0
    assert "\n=_$\\frac$ _error " in out
    assert read_rows(shared_path)[-1]["quantity"] == f"'{name}"


@pytest.mark.parametrize(
    ("edit", "words", "cause"),
    [
        (None, [], "Give `build` a parameter `refine"),
        ("", ["--vary", "cels"], "Did you mean 'cells'?"),
        ("", ["--vary", "weight"], "'weight' to be a count"),
        ("", ["--levels", "1"], "from 2 up"),
        ("quantities = references = {}", [], "no `quantities`"),
    ],
)
def test_bad_input_is_named_and_leaves_no_folder(capfd, shared_path, edit, words, cause):
    file = write_parabola(shared_path) if edit is None else write_chords(shared_path, edit)
    status, _, err = call(capfd, "study", file, *words, "--out", shared_path / "out")
    assert status == 2
    assert cause in err
    assert not (shared_path / "out").exists()
