"""Makes the default data of `coefficient_inversion` with DOLFINx alone.

    python tests/problems/synthetic_observations.py > problems/coefficient_inversion.csv

The mesh is finer than the inversion's and has other cells, and the conductivity is not
interpolated, so the inversion cannot profit from sharing its errors with the data.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, geometry, mesh
from dolfinx.fem.petsc import LinearProblem

COUNT, NOISE, SEED = 400, 0.005, 1
HEADER = f"""\
# Synthetic: -div(exp(m) grad u) = 10 in the unit square, u = 0 on its boundary,
# m = sin(2 pi x) sin(pi y). P2 on 80 x 80 x 2 triangles, plus normal noise of deviation {NOISE}.
x,y,value"""


def observations():
    """Rows of x, y and the noisy value."""
    grid = mesh.create_unit_square(MPI.COMM_SELF, 80, 80)
    V = fem.functionspace(grid, ("Lagrange", 2))
    u, v, (x, y) = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(grid)
    conductivity = ufl.exp(ufl.sin(2 * ufl.pi * x) * ufl.sin(ufl.pi * y))
    rim = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[:2] - 0.5).max(axis=0), 0.5))
    solution = LinearProblem(
        conductivity * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        10 * v * ufl.dx,
        bcs=[fem.dirichletbc(0.0, rim, V)],
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
        petsc_options_prefix="observations_",
    ).solve()

    random = np.random.RandomState(SEED)  # NumPy keeps this stream the same in all its releases.
    places = random.uniform(0.02, 0.98, (COUNT, 2)).round(4)
    points = np.pad(places, [(0, 0), (0, 1)])
    near = geometry.compute_collisions_points(geometry.bb_tree(grid, 2), points)
    cells = geometry.compute_colliding_cells(grid, near, points)
    values = solution.eval(points, cells.array[cells.offsets[:-1]]).ravel()
    return np.column_stack([places, values + random.normal(0, NOISE, COUNT)])


if __name__ == "__main__":
    np.savetxt(sys.stdout, observations(), fmt="%.4f,%.4f,%.5f", header=HEADER, comments="")
