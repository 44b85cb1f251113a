"""`fe-opt run`, `list`, `new` and `check`."""

import csv
import json
from types import SimpleNamespace

import pytest
from command_helpers import call, call_json, write, write_parabola
from petsc4py import PETSc


@pytest.fixture(autouse=True)
def _in_shared_folder(shared_path, monkeypatch):
    monkeypatch.chdir(shared_path)


def test_the_profile_counts_what_the_solvers_count(capfd, shared_path):
    status, answer = call_json(capfd, "run", write_parabola(shared_path), "--profile")
    phases = {each["phase"]: each for each in answer["profile"]}
    assert status == 0
    assert phases["factorising"]["calls"] == answer["counts"]["factorizations"] == 1
    assert phases["linear solves"]["calls"] == answer["counts"]["linear_solves"]
    assert {"assembling matrices", "writing and drawing"} < set(phases)


def test_run_writes_a_folder_and_never_overwrites_it(capfd, shared_path):
    file = write_parabola(shared_path)
    status, answer = call_json(capfd, "run", file, "--set", "target=12")
    assert (status, answer["format"], answer["problem"]) == (0, 1, "parabola")
    assert answer["converged"] is True
    assert answer["parameters"] == {"target": 12, "forward": False, "method": "auto"}
    assert answer["controls"] == pytest.approx({"control": 6})
    expected = {"objective": 72 / 30, "initial_objective": 122 / 30, "area": 1}
    assert answer["quantities"] == pytest.approx(expected)

    first = shared_path / "runs" / "parabola-001"
    rows = list(csv.DictReader((first / "history.csv").read_text().splitlines()))
    assert [float(rows[i]["objective"]) for i in (0, -1)] == pytest.approx([122 / 30, 72 / 30])
    assert {p.name for p in first.glob("*.png")} == {"state.png", "convergence.png"}
    assert (first / answer["fields"][0]["file"]).is_file()

    status, _, err = call(capfd, "run", file, "--out", first)
    assert status == 2
    assert "already holds summary.json" in err
    status, out, _ = call(capfd, "run", file, "--set", "forward=yes")
    assert status == 0
    assert "0.1666666667" in out
    assert "runs/parabola-002" in out
    assert json.loads((first / "summary.json").read_text()) == answer


def test_a_users_picture_is_not_overwritten(capfd, shared_path):
    picture = write(shared_path / "state.png", "mine")
    status, _, err = call(capfd, "run", write_parabola(shared_path), "--out", ".")
    assert (status, picture.read_text()) == (2, "mine")
    assert "state.png" in err


def test_field_names_cannot_leave_the_folder(capfd, shared_path):
    file = write_parabola(shared_path, r'extra["fields"] = {"../$\\bad{$ <&>\x01": u}')
    status, answer = call_json(capfd, "run", file, "--out", "out")
    assert status == 0
    assert answer["fields"] == [
        {"name": r"../$\bad{$ <&> ", "file": "fields/bad.pvd", "picture": "bad.png"}
    ]
    assert (shared_path / "out" / "bad.png").is_file()


@pytest.mark.filterwarnings("always::UserWarning")
def test_stopping_short_gives_status_one_and_keeps_the_results(capfd, shared_path):
    file = write_parabola(
        shared_path, "J += q**4 * ufl.dx(mesh)", 'extra["options"] = {"max_iterations": 1}'
    )
    status, answer = call_json(capfd, "run", file, "--out", "out")
    assert (status, answer["converged"]) == (1, False)
    assert (shared_path / "out" / "state.png").is_file()


def test_a_diverged_solve_gives_status_one(capfd, shared_path):
    # Bratu's problem −u″ = λ exp(u) + 2 has no solution for λ above 3.52.
    file = write_parabola(shared_path, "F -= 10 * ufl.exp(u) * v * ufl.dx")
    status, answer = call_json(capfd, "run", file, "--set", "forward=true", "--out", "out")
    assert (status, answer["converged"], answer["quantities"]) == (1, False, {})
    assert json.loads((shared_path / "out" / "summary.json").read_text()) == answer


def test_a_faulty_quantity_names_its_line_and_keeps_the_fields(capfd, shared_path):
    file = write_parabola(shared_path, 'extra["quantities"]["bad"] = lambda result: 1 / 0')
    status, _, err = call(capfd, "run", file, "--out", "out")
    assert status == 2
    assert "ZeroDivisionError" in err
    assert "parabola.py, line 17" in err
    assert (shared_path / "out" / "fields" / "state.pvd").is_file()


def test_petsc_options_reach_the_solver_for_one_run(capfd, shared_path):
    file = write_parabola(shared_path)
    words = ["--set", "forward=1", "--", "-ksp_type", "cg", "-pc_type", "jacobi", "-ksp_monitor"]
    status, out, err = call(capfd, "run", file, "--json", *words)
    assert status == 0
    assert json.loads(out)["quantities"]["area"] == pytest.approx(1 / 6)
    assert "2 KSP Residual norm" in err
    assert "ksp_monitor" not in PETSc.Options().getAll()


@pytest.mark.filterwarnings("always::UserWarning")
def test_a_misspelt_petsc_option_is_reported(capfd, shared_path):
    file = write_parabola(shared_path)
    status, _, err = call(capfd, "check", file, "--", "-kps_type", "cg")
    assert status == 0
    assert "warning: PETSc did not use the options ['kps_type']" in err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "COMMAND"),
        ("rnu x", "Did you mean 'run'?"),
        ("run poison_control", "Did you mean 'poisson_control'?"),
        ("run parbola.py", "Did you mean 'parabola.py'?"),
        ("run parabola.py --set traget=1", "Did you mean 'target'?"),
        ("run parabola.py --set target=1,5", "decimal point"),
        ("run parabola.py --set target", "KEY=VALUE"),
        ("run parabola.py --set target=1 forward=1", "its own --set"),
        ("run parabola.py --set method=newtno", "Did you mean 'newton'?"),
        ("run parabola.py --confg a.toml", "Did you mean '--config'?"),
        ("run parabola.py --config a.toml", "Cannot read the parameter file a.toml"),
        ("run parabola.py --out parabola.py", "is a file"),
        ("run parabola.py -ksp_monitor", "go after `--`"),
        ("run parabola.py -- ksp_monitor", "is no PETSc option"),
        ("run nonlinear_poisson --set cell=cub", "Did you mean 'cube'?"),
        ("check parabola.py --set forward=true", "has no control"),
        ("new parabola.py", "exists already"),
        ("new mine", "ends in .py"),
    ],
)
def test_bad_input_gives_words_and_status_two(capfd, shared_path, line, cause):
    before = write_parabola(shared_path).read_text()
    status, out, err = call(capfd, *line.split())
    assert (status, out) == (2, "")
    assert cause in err
    assert "Traceback" not in err
    assert not list(shared_path.glob("runs/*"))
    assert (shared_path / "parabola.py").read_text() == before


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("x = 1", "defines no function `build`"),
        ("def build(:", "line 1: SyntaxError"),
        ("import no_such_module", "ModuleNotFoundError"),
        ("def build(): pass", "must return a fo.Problem, not nothing"),
        ("def build(n: int): pass", "'n' of `build` must be a keyword with a default"),
        ("def build(n: dict = {}): pass", "'n' of `build` must be annotated as"),
        ("def build(): raise SystemExit(0)", "SystemExit"),
    ],
)
def test_a_faulty_problem_file_is_explained(capfd, shared_path, source, cause):
    status, answer = call_json(capfd, "run", write(shared_path / "bad.py", source))
    assert (status, answer["converged"]) == (2, False)
    assert cause in answer["error"]


def test_list_shows_problems_with_their_defaults(capfd):
    status, answer = call_json(capfd, "list")
    listed = {entry["name"]: entry["parameters"] for entry in answer["problems"]}
    assert (status, listed["box_control"]["bound"]) == (0, 500)
    assert "Distributed control of the Poisson equation" in call(capfd, "list")[1]


def test_help_is_an_answer_too(capfd):
    status, out, _ = call(capfd, "run", "--help")
    assert status == 0
    assert out.startswith("usage: fe-opt run")


def test_the_new_problem_passes_check_and_verify(capfd):
    assert call(capfd, "new", "my study/plate.py")[0] == 0
    status, answer = call_json(capfd, "check", "my study/plate.py", "--set", "refine=-2")
    assert (status, answer["passed"]) == (0, True)
    assert answer["gradient_rate"] == pytest.approx(2, abs=0.2)
    status, answer = call_json(capfd, "verify", "my study/plate.py", "--set", "refine=-2")
    found = answer["cases"][0]["quantities"]
    assert status == 0
    assert found["objective"] < found["initial_objective"] / 2


def test_a_failed_check_gives_status_one(capfd, shared_path, monkeypatch):
    failed = SimpleNamespace(passed=False, gradient_rate=1.0, hessian_rate=float("nan"))
    monkeypatch.setattr("fe_opt.cli.check.taylor_test", lambda _: failed)
    status, answer = call_json(capfd, "check", write_parabola(shared_path))
    assert (status, answer["passed"], answer["hessian_rate"]) == (1, False, None)


def test_comparing_a_bare_form_gets_a_hint(capfd, shared_path):
    file = write_parabola(shared_path, "extra['constraints'] = [u * ufl.dx <= 1]")
    status, _, err = call(capfd, "run", file, "--out", shared_path / "out")
    assert status == 2
    assert "fo.Functional(form)" in err


def test_a_run_that_is_interrupted_while_it_draws_can_be_finished(shared_path, capfd, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    words = ["run", write_parabola(shared_path), "--out", shared_path / "job"]
    with monkeypatch.context() as patch:
        patch.setattr("fe_opt.output.run_folder.RunFolder.draw", interrupt)
        assert call(capfd, *words)[0] == 130
    assert call(capfd, *words, "--resume")[0] == 0
    assert list((shared_path / "job").rglob("*.png"))
