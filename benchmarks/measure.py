"""Time one job within a contender's process."""

import json
import resource
import statistics
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import replace

from mpi4py import MPI

from dolfinx.mesh import Mesh
from grids import create_mesh
from job import Figures, Job

type Work = Callable[[], Figures]
#: Does whatever a workload leaves out of its time, and returns the rest.
type Prepare = Callable[[Job, Mesh], Work]

#: These are too short to time once.
_REPEATS = dict.fromkeys(("heat", "load", "loads", "nonlinear-loads", "waveform"), 5)
_WARM_UP_SIZES = {"drag": 8, "stokes": 3, "navier-stokes": 3}


def whole(run: Callable[[Job, Mesh], Figures]) -> Prepare:
    """For a workload that leaves nothing but the mesh out of its time."""
    return lambda job, mesh: lambda: run(job, mesh)


def requested_job() -> Job:
    return Job(**json.loads(sys.argv[1]))


def measure(workloads: Mapping[str, Prepare], comm: MPI.Intracomm = MPI.COMM_WORLD) -> None:
    """Run the job of the command line after a small one, and print its figures as JSON."""
    job, world = requested_job(), MPI.COMM_WORLD
    prepare = workloads[job.name]
    small = replace(job, n=_WARM_UP_SIZES.get(job.name, 4), steps=min(job.steps, 2))
    prepare(small, create_mesh(small, comm))()

    # A large problem may take solvers whose forms the small one did not need.
    compilers = []
    sys.addaudithook(lambda event, _: compilers.append(1) if event == "subprocess.Popen" else None)
    work = prepare(job, create_mesh(job, comm))
    runs = [_timed(work) for _ in range(_REPEATS.get(job.name, 1))]
    figures = runs[-1] | {
        "seconds": statistics.median(run["seconds"] for run in runs),
        "megabytes": world.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024),
        "compilations": world.allreduce(len(compilers)),
    }
    if world.rank == 0:
        print(json.dumps(figures))


def _timed(work: Work) -> Figures:
    """Work that reports `units`, such as iterations, is given the mean time of one."""
    MPI.COMM_WORLD.barrier()
    start = time.perf_counter()
    figures = work()
    MPI.COMM_WORLD.barrier()
    return {"seconds": (time.perf_counter() - start) / figures.get("units", 1)} | figures
