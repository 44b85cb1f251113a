"""Small problem files with closed-form answers, and a way to call the command."""

import json
import sys
from pathlib import Path

from mpi4py import MPI

from fe_opt.cli.main import main

# −u″ = 2q on (0,1) gives u = qx(1−x), so ∫u = q/6.
# J = ∫(u − t·x(1−x))² + q²/30 = ((q − t)² + q²)/30 is least at q = t/2.
PARABOLA = '''
"""A parabola."""
import ufl
from dolfinx import fem
from mpi4py import MPI
import fe_opt as fo
from fe_opt.meshes.box import unit_box

def build(target: float = 6, forward: bool = False, method: str = "auto"):
    mesh = unit_box(1, 4).mesh
    V = fem.functionspace(mesh, ("Lagrange", 2))
    u, v, q = fem.Function(V), ufl.TestFunction(V), fem.Constant(mesh, 1.0)
    (x,), t = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, target)
    F = (u.dx(0) * v.dx(0) - 2 * q * v) * ufl.dx
    J = ((u - t * x * (1 - x)) ** 2 + q**2 / 30) * ufl.dx
    extra = {"quantities": {"area": u * ufl.dx}}
    # EDIT
    pde = fo.PDE(F, u, bcs=[fo.Dirichlet(V, 0.0)])
    if forward:
        return fo.Problem(pde, **extra)
    return fo.Problem(fo.ReducedFunctional(J, pde, q), method=method, **extra)
'''


def write(path, content):
    """Write a file once, where all ranks then see it."""
    MPI.COMM_WORLD.barrier()
    if MPI.COMM_WORLD.rank == 0:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    MPI.COMM_WORLD.barrier()
    return path


def write_parabola(folder, *edits):
    """Write the problem file, with further lines inside `build`."""
    return write(folder / "parabola.py", PARABOLA.replace("# EDIT", "\n    ".join(edits)))


def call(capfd, *words):
    """Run the command in this process. Every rank gets the status, and what rank 0 printed."""
    capfd.readouterr()
    status = main([str(word) for word in words])
    out, err = MPI.COMM_WORLD.bcast(tuple(capfd.readouterr()))
    return status, out, err


def call_json(capfd, command, *words):
    """The status and the object of `--json`."""
    status, out, _ = call(capfd, command, "--json", *words)
    return status, json.loads(out)


def launcher(ranks):
    """The words that start `python -m fe_opt` on that many ranks."""
    beside_python = Path(sys.executable).with_name("mpiexec")
    mpiexec = str(beside_python) if beside_python.exists() else "mpiexec"
    return [*([mpiexec, "-n", str(ranks)] if ranks > 1 else []), sys.executable, "-m", "fe_opt"]
