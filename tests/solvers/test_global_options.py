"""PETSc's global options reach our solvers as they were given."""

import pytest
from petsc4py import PETSc

from fe_opt.cli.petsc_options import global_petsc_options
from fe_opt.solvers.options import user_options

GIVEN = {
    "adjoint_ksp_monitor": None,
    "adjoint_ksp_view": "ascii:my -own file.txt",
    "Adjoint_PC_factor_shift_amount": "-1e-3",
    "adjoint_pc_use_amat": None,
    "ksp_converged_reason": None,
    "tao_monitor": None,
}


@pytest.fixture
def database():
    database = PETSc.Options()
    for name, value in GIVEN.items():
        database[name] = value
    yield database
    for name in GIVEN:
        del database[name]


@pytest.mark.usefixtures("database")
def test_flags_stay_flags_and_values_stay_whole():
    assert user_options({"-ksp_view": "draw", "pc_type": "lu"}, ("",), "adjoint_") == {
        "ksp_monitor": None,
        "ksp_view": "ascii:my -own file.txt",
        "pc_factor_shift_amount": "-1e-3",
        "pc_use_amat": None,
        "pc_type": "lu",
    }
    assert user_options(None, ("ksp_", "own")) == {"ksp_converged_reason": None}


def test_the_command_puts_back_what_it_overrides(database):
    with global_petsc_options(["-adjoint_ksp_view", "-tao_monitor", "log.txt"]):
        assert user_options(None, ("tao_",)) == {"tao_monitor": "log.txt"}
    assert user_options(None, ("tao_",)) == {"tao_monitor": None}
    assert database.getString("adjoint_ksp_view") == GIVEN["adjoint_ksp_view"]
