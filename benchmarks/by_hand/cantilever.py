"""SIMP on a structured grid, with a Gaussian filter and optimality criteria.

One element matrix is scaled for each cell. An iteration takes one solve, since the adjoint is the
state: CG from the last displacement, with Galerkin geometric multigrid.
"""

import functools

from mpi4py import MPI

import large_workloads as large
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, Mesh, create_box
from job import Figures, Job
from petsc4py import PETSc
from scipy import ndimage, sparse

from by_hand.linear import assembled, solver, to_petsc

_CG = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-6,
    "ksp_norm_type": "unpreconditioned",
    "ksp_initial_guess_nonzero": True,
    "pc_type": "mg",
    "pc_mg_galerkin": "both",
    "mg_levels_pc_type": "jacobi",
    "mg_levels_ksp_max_it": 2,
    # GMRES underestimates the largest eigenvalue beside voids, and the cycle turns indefinite.
    "mg_levels_esteig_ksp_type": "cg",
}
_FILTER_WIDTH, _MOVE_LIMIT = 0.7, 0.2
# Of the size of the other diagonal entries, as the coarse levels mix them.
_CLAMPED_DIAGONAL = 1e-3


class Beam:
    """2n × n × n cubes, clamped at one end and pulled down along the foot of the other."""

    def __init__(self, n: int) -> None:
        self._element, corners = _element(1 / n)
        dofs = np.arange(3 * (2 * n + 1) * (n + 1) ** 2, dtype=PETSc.IntType)
        dofs = dofs.reshape(2 * n + 1, n + 1, n + 1, 3)
        by_corner = [dofs[i:, j:, k:][: 2 * n, :n, :n] for i, j, k in corners]
        self._cell_dofs = np.concatenate(by_corner, axis=-1).reshape(-1, 24)
        self._clamped = dofs[0].ravel()
        self._matrix = PETSc.Mat().create()
        self._matrix.setSizes((dofs.size, dofs.size), bsize=3)
        self._matrix.setType("aij")
        pairs = np.broadcast_arrays(self._cell_dofs[:, :, None], self._cell_dofs[:, None, :])
        self._matrix.setPreallocationCOO(*(indices.ravel() for indices in pairs))
        self._matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._u, self._load = self._matrix.createVecs()
        self._load.array_w[dofs[-1, :, : max(n // 8, 1), 2]] = -1 / n**2
        self._ksp, self.iterations = _multigrid(self._matrix, n), 0

    def energies(self, stiffness: np.ndarray) -> np.ndarray:
        """Solve, and return what each cell adds to the compliance for a unit of its stiffness."""
        self._matrix.setValuesCOO((stiffness.reshape(-1, 1, 1) * self._element).ravel())
        self._matrix.zeroRowsColumns(self._clamped, _CLAMPED_DIAGONAL)
        self._ksp.solve(self._load, self._u)
        self.iterations += self._ksp.getIterationNumber()
        local = self._u.array_r[self._cell_dofs]
        return np.vecdot(local @ self._element, local).reshape(stiffness.shape)


def optimise(job: Job, mesh: Mesh) -> Figures:
    beam, design = Beam(job.n), np.full((2 * job.n, job.n, job.n), large.VOLUME_FRACTION)
    for _ in range(job.steps):
        density = ndimage.gaussian_filter(design, _FILTER_WIDTH)
        stiffness = large.VOID + density**3
        energies = beam.energies(stiffness)
        design = _update(design, ndimage.gaussian_filter(3 * density**2 * energies, _FILTER_WIDTH))
    work = {"units": job.steps, "solves": job.steps, "iterations": beam.iterations}
    return {"value": np.vdot(stiffness, energies), **work}


def _element(width: float) -> tuple[np.ndarray, np.ndarray]:
    """The stiffness matrix of a cube, and which corner each of its nodes is."""
    cell = create_box(MPI.COMM_SELF, [(0, 0, 0), (width,) * 3], (1, 1, 1), CellType.hexahedron)
    V = fem.functionspace(cell, ("Lagrange", 1, (3,)))
    matrix = assembled(large.elasticity(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx)
    return matrix.toarray(), (V.tabulate_dof_coordinates() > width / 2).astype(int)


def _multigrid(matrix: PETSc.Mat, n: int) -> PETSc.KSP:
    """The grid is halved for as long as it can be."""
    coarser = []
    while n % 2 == 0 and n > 2:
        coarser.insert(0, n := n // 2)
    ksp = solver(matrix, _CG | {"pc_mg_levels": len(coarser) + 1})
    for level, cells in enumerate(coarser, start=1):
        factors = [*map(_halving, (2 * cells, cells, cells)), sparse.identity(3)]
        product = functools.reduce(functools.partial(sparse.kron, format="csr"), factors)
        ksp.getPC().setMGInterpolation(level, to_petsc(product, block_size=3))
    return ksp


def _halving(cells: int) -> sparse.csr_matrix:
    """Linear interpolation from a line of cells to their halves."""
    distances = np.arange(2 * cells + 1)[:, None] / 2 - np.arange(cells + 1)
    return sparse.csr_matrix(np.maximum(1 - np.abs(distances), 0))


def _update(design: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """The next design, with the price of material that keeps the volume found by bisection."""
    wanted = design * np.sqrt(np.maximum(gain, 0))
    least, most = np.maximum(design - _MOVE_LIMIT, 0), np.minimum(design + _MOVE_LIMIT, 1)
    cheap, dear = 0.0, 1e3 * gain.max()
    while dear - cheap > 1e-9 * dear:
        price = (cheap + dear) / 2
        trial = np.clip(wanted / np.sqrt(price), least, most)
        cheap, dear = (price, dear) if trial.mean() > large.VOLUME_FRACTION else (cheap, price)
    return trial
