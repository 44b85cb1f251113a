"""The mesh of each workload."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from job import Job

_ON_THE_CUBE = ("cube", "cube-bounded", "cube-semilinear", "stokes", "navier-stokes", "convection")


def create_mesh(job: Job, comm: MPI.Intracomm) -> mesh.Mesh:
    """n cells a side, or across the cantilever, or across a channel with a square obstacle."""
    n = job.n
    if job.name in _ON_THE_CUBE:
        return mesh.create_unit_cube(comm, n, n, n)
    if job.name == "cantilever":
        corners = [(0, 0, 0), (2, 1, 1)]
        return mesh.create_box(comm, corners, (2 * n, n, n), mesh.CellType.hexahedron)
    if job.name != "drag":
        return mesh.create_unit_square(comm, n, n)
    channel = mesh.create_rectangle(comm, [(0, 0), (3, 1)], (3 * n, n))
    cells = np.arange(channel.topology.index_map(2).size_local, dtype=np.int32)
    is_fluid = ~in_obstacle(mesh.compute_midpoints(channel, 2, cells).T)
    return mesh.create_submesh(channel, 2, cells[is_fluid])[0]


def in_obstacle(x: np.ndarray) -> np.ndarray:
    return np.maximum(np.abs(x[0] - 0.875), np.abs(x[1] - 0.5)) < 0.125 + 1e-9
