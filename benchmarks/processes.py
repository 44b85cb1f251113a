"""Start the processes that are measured."""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import asdict
from pathlib import Path

from job import Figures, Job

HERE = Path(__file__).resolve().parent
BIN = Path(sys.executable).parent
RIVAL = HERE.parent / ".venv-rival"
ENVIRONMENT = os.environ | {"OMP_NUM_THREADS": "1"}


def figures_of(job: Job) -> Figures:
    """Run a job in a process of its own; and once more, if it had forms to compile."""
    python = rival_python() if job.contender == "with_dolfinx_adjoint" else sys.executable
    launcher = [BIN / "mpiexec", "-n", str(job.ranks)] if job.ranks > 1 else []
    command = [*launcher, python, "-m", job.contender, json.dumps(asdict(job))]
    for _ in range(2):
        output = subprocess.check_output(command, cwd=HERE, env=ENVIRONMENT, text=True)
        figures = json.loads(output.splitlines()[-1])
        if not figures["compilations"]:
            break
    return figures


def command_seconds(warm_runs: int) -> list[float]:
    """The times of whole runs of the command, the first with an empty cache."""
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(1 + warm_runs):
            start = time.perf_counter()
            subprocess.run(
                [BIN / "fe-opt", "run", "poisson_control", "--json"],
                cwd=folder,
                env=ENVIRONMENT | {"XDG_CACHE_HOME": folder},
                check=True,
                capture_output=True,
            )
            seconds.append(time.perf_counter() - start)
    return seconds


def rival_python() -> Path:
    """dolfinx-adjoint, in an environment of its own with the same DOLFINx."""
    if not (RIVAL / "installed").exists():
        subprocess.run([sys.executable, "-m", "venv", RIVAL], check=True)
        install = [RIVAL / "bin/pip", "install", "--quiet", "-c", HERE.parent / "requirements.lock"]
        needs = ["dolfinx-solver-real", "pyadjoint-ad", "packaging", "h5py", "scipy"]
        subprocess.run([*install, *needs], check=True)
        # These ask for DOLFINx under a name that the wheel does not have.
        subprocess.run(
            [*install, "--no-deps", "dolfinx-adjoint==0.4.0", "fenicsx-compat"], check=True
        )
        (RIVAL / "installed").touch()
    return RIVAL / "bin/python"
