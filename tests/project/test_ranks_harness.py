"""The test harness itself: what goes wrong on one rank must end in a failed run."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.serial

HEADER = "import time\nimport pytest\nfrom mpi4py import MPI\nworld = MPI.COMM_WORLD\n"


@pytest.fixture
def run_on_two_ranks(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "conftest.py", tmp_path)
    (tmp_path / "pytest.ini").write_text("[pytest]\nmarkers = serial\n")
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"

    def run(source, *options):
        (tmp_path / "test_sample.py").write_text(HEADER + source)
        command = [mpiexec, "-n", "2", sys.executable, "-m", "pytest", *options]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
        return done.returncode, done.stdout + done.stderr

    return run


def test_one_report_one_folder_and_no_serial_tests(run_on_two_ranks):
    status, output = run_on_two_ranks(
        "def test_folder(shared_path): assert len(set(world.allgather(shared_path))) == 1\n"
        "@pytest.mark.serial\ndef test_alone(): assert world.size == 1\n"
    )
    assert status == 0
    assert output.count("1 passed, 1 deselected") == 1


def test_failure_on_the_second_rank_is_shown(run_on_two_ranks):
    status, output = run_on_two_ranks(
        "def test_bad(): assert world.rank == 0\ndef test_good(): world.barrier()\n"
    )
    assert status == 1
    assert "On rank 1" in output
    assert "assert 1 == 0" in output
    assert "1 failed, 1 passed" in output


def test_failure_before_a_collective_call_ends_the_run(run_on_two_ranks):
    status, output = run_on_two_ranks(
        "def test_bad(): assert world.rank == 0; world.barrier()\n", "-o", "grace_seconds=1"
    )
    assert status != 0
    assert "another rank is still in it" in output
    assert "assert 1 == 0" in output


def test_deadlock_ends_the_run(run_on_two_ranks):
    status, output = run_on_two_ranks("def test_stuck(): world.recv()\n", "-o", "hang_seconds=3")
    assert status != 0
    assert "in test_stuck" in output


def test_different_collections_end_the_run(run_on_two_ranks):
    status, output = run_on_two_ranks(
        "@pytest.mark.parametrize('n', [world.rank])\ndef test_rank(n): assert n >= 0\n"
    )
    assert status != 0
    assert "collected different tests" in output
