"""Other builds of DOLFINx and PETSc are named, with what is needed."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from fe_opt.supported import check_build

NEEDS = ".*needs DOLFINx 0.11.*PETSc and petsc4py 3.25.*real numbers in double precision"


def petsc(*version):
    return SimpleNamespace(getVersion=lambda: version)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("dolfinx.__version__", "0.9.0", "DOLFINx 0.9.0 is too old"),
        ("dolfinx.has_petsc4py", False, "without petsc4py"),
        ("dolfinx.default_scalar_type", np.complex64, "DOLFINx was built for complex"),
        ("petsc4py.PETSc.ScalarType", np.float32, "PETSc was built for single precision"),
        ("petsc4py.PETSc.Sys", petsc(3, 9, 4), "PETSc 3.9.4 is too old"),
        ("petsc4py.__version__", "3.24.1", "petsc4py 3.24.1 is too old"),
    ],
)
def test_what_cannot_work_is_refused(name, value, message, monkeypatch):
    monkeypatch.setattr(name, value)
    with pytest.raises(ImportError, match=message + NEEDS):
        check_build()


def test_later_releases_give_a_warning_and_patches_none(monkeypatch):
    monkeypatch.setattr("dolfinx.__version__", "0.11.3.post1")
    check_build()
    monkeypatch.setattr("dolfinx.__version__", "1.0.0.dev0")
    monkeypatch.setattr("petsc4py.PETSc.Sys", petsc(3, 26, 0))
    with pytest.warns(UserWarning, match="DOLFINx 1.0.0.dev0, PETSc 3.26.0" + NEEDS):
        check_build()


@pytest.mark.serial
def test_the_check_comes_before_any_import_that_could_fail():
    code = "import sys; sys.modules['dolfinx'] = None; import fe_opt"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "needs DOLFINx 0.11" in done.stderr.splitlines()[-1]
