"""The command as a process of its own, alone and under mpiexec."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from command_helpers import launcher, write_parabola

pytestmark = pytest.mark.serial


def launch(ranks, folder, *words):
    command = [*launcher(ranks), *map(str, words)]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)


@pytest.mark.parametrize("ranks", [1, 2])
def test_json_is_alone_on_standard_output(ranks, tmp_path):
    file = write_parabola(
        tmp_path,
        "import ctypes, os",
        "print('from Python'); os.write(1, b'from the system'); ctypes.CDLL(None).puts(b'from C')",
        'extra["quantities"]["undefined"] = lambda result: [1, float("nan")]',
    )
    done = launch(ranks, tmp_path, "run", file, "--json", "--", "-ksp_monitor", "-log_view")
    assert done.returncode == 0, done.stderr
    answer = json.loads(done.stdout)
    assert answer == json.loads((tmp_path / "runs/parabola-001/summary.json").read_text())
    assert answer["ranks"] == ranks
    assert answer["quantities"]["area"] == pytest.approx(0.5)
    assert answer["quantities"]["undefined"] == [1, None]
    for noise in ("from Python", "from the system", "from C", "KSP Residual", "PETSc Performance"):
        assert noise in done.stderr


@pytest.mark.parametrize(("ranks", "failing"), [(2, "== 1"), (3, "> 0")])
def test_an_exception_on_some_ranks_ends_the_job(ranks, failing, tmp_path):
    file = write_parabola(
        tmp_path, f"if MPI.COMM_WORLD.rank {failing}: raise OSError('the data are missing')"
    )
    done = launch(ranks, tmp_path, "run", file, "--json")
    assert done.returncode == 2
    assert "the data are missing" in json.loads(done.stdout)["error"]
    assert done.stderr.count("fe-opt: on rank") == 1


def test_starting_loads_no_heavy_library():
    code = "import sys, fe_opt.cli.main; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "fe_opt.output.run_folder" in loaded
    assert not {"matplotlib", "gmsh", "meshio"} & {*loaded}


def test_a_script_exits_without_a_word_about_unused_defaults():
    script = (
        "from cases import *; p = scalar_problem(); "
        "options = {'ksp_type': 'cg', 'pc_type': 'jacobi'}; "
        "pde = fo.PDE(p.laplace - p.v * ufl.dx, p.u, p.clamped, petsc_options=options); pde.solve()"
    )
    folder = Path(__file__).parents[1]
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=folder, capture_output=True, text=True
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
