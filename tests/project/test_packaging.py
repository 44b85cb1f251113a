"""What gets installed, and the checks that guard the package's structure."""

import re
import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

pytestmark = pytest.mark.serial

ROOT = Path(__file__).parents[2]


@pytest.fixture
def project(tmp_path):
    """A copy of the sources, symbolic links included."""
    for folder in ("fe_opt", "forms", "meshes", "problems"):
        caches = shutil.ignore_patterns("__pycache__", ".*")
        shutil.copytree(ROOT / folder, tmp_path / folder, symlinks=True, ignore=caches)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    return tmp_path


def run(folder, *command):
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def test_wheel_and_sdist_hold_the_whole_package_under_one_name(project):
    sources = {
        (folder / name).relative_to(project).as_posix()
        for folder, _, names in (project / "fe_opt").walk(follow_symlinks=True)
        for name in names
    }
    assert {f"fe_opt/{name}/__init__.py" for name in ("forms", "meshes", "problems")} < sources
    built = run(project, sys.executable, "-m", "build", "--no-isolation")
    assert built.returncode == 0, built.stderr
    with zipfile.ZipFile(next(project.glob("dist/*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == sources
    with tarfile.open(next(project.glob("dist/*.tar.gz"))) as sdist:
        names = [member.name.partition("/")[2] for member in sdist if member.isfile()]
        assert {name for name in names if "/" in name and ".egg-info/" not in name} == sources


@pytest.mark.parametrize(
    ("folder", "module", "contract"),
    [
        ("fe_opt/domain", "fe_opt.pde", "Imports only go down the floors"),
        ("forms", "fe_opt.problems", "Imports only go down the floors"),
        ("meshes", "fe_opt.cli", "Imports only go down the floors"),
        ("problems", "fe_opt.domain.read", "Problems use the public API alone"),
        ("meshes", "dolfinx_solver", "Any build of DOLFINx will do"),
    ],
)
def test_import_check_catches_a_violation(project, folder, module, contract):
    (project / folder / "planted.py").write_text(f"import {module}\n")
    checked = run(project, Path(sys.executable).with_name("lint-imports"), "--no-cache")
    assert checked.returncode == 1
    assert f"{contract} BROKEN" in checked.stdout
    assert f".planted -> {module}" in checked.stdout


def test_lock_file_holds_only_pins():
    lines = [
        line.partition("#")[0] for line in (ROOT / "requirements.lock").read_text().split("\n")
    ]
    pins = [line for line in lines if line.strip()]
    assert any(pin.startswith("dolfinx-solver-real==0.11.") for pin in pins)
    assert [pin for pin in pins if not re.fullmatch(r"[\w.-]+==[\w.]+( ;[^/]*)?", pin)] == []
