"""Every built-in problem, found by pattern, against its references and Taylor's formula."""

import json

import pytest

import fe_opt as fo
from fe_opt.cli.main import main
from fe_opt.cli.problem_file import ProblemFile, built_in_names

# The dear ones, at sizes where their references still hold. `fe-opt verify` runs the defaults.
COARSE = {
    "cantilever_3d": {"refine": -1},
    "far_field": {"refine": -1},
    "flow_control_3d": {"refine": -1},
    "fsi1": {"refine": -1},
    "fsi_drag_control": {"refine": -1},
    "fsi_transient": {"refine": -1, "steps": 12},
    "heat_initial_control": {"refine": -1, "steps": 12},
    "heat_mean_control": {"refine": -1, "steps": 6},
    "periodic_laplace": {"refine": -1},
    "semilinear_dg_control": {"refine": -2},
    "stokes_channel": {"refine": -2},
    "stokes_hp": {"refine": -2},
    "waveform_inversion": {"refine": -1, "shots": 2},
}


@pytest.mark.parametrize("name", built_in_names())
def test_problem_meets_its_references(name, capfd):
    file, settings = ProblemFile(name), {"refine": 0} | COARSE.get(name, {})
    assert file.description
    assert file.defaults["refine"] == 0
    problem = file.build(settings)
    assert ("method" in file.defaults) == problem.optimises
    if problem.optimises:
        assert fo.taylor_test(problem.subject).passed

    status = main(["verify", name, "--json", *(f"--set={k}={v}" for k, v in settings.items())])
    [case] = json.loads(problem.comm.bcast(capfd.readouterr().out))["cases"]
    assert case["references"]
    assert [each for each in case["references"] if not each["passed"]] == []
    assert (status, case["converged"]) == (0, True)
