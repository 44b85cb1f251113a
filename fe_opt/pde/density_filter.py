"""The cone filter of topology optimisation, as a sparse matrix."""

import functools
import math
import numbers

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fe_opt.assembly.assembled import mass_matrix
from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.sparse import first_index, from_entries
from fe_opt.assembly.variables import Variable
from fe_opt.errors import ProblemError
from fe_opt.interrupts import interruptible
from fe_opt.parallel import Array, anywhere
from fe_opt.pde.base import stage_of
from fe_opt.pde.maps import Map, ends_of


@interruptible
def density_filter(source: fem.Function, target: fem.Function, radius: float) -> Map:
    """The `Map` that makes each value of `target` a mean of `source` within `radius`. Collective.

    The weight of a value at a distance d is max(0, radius − d), times the volume that it stands
    for.

    Args:
        source: A scalar Function of point values, usually one for each cell.
        target: Another, in the same space or not.
        radius: In the units of the mesh.

    Raises:
        ProblemError: The statement is faulty, or a point of the target has none within reach.
    """
    design, filtered = ends_of(source, target, "density_filter")
    if not (isinstance(radius, numbers.Real) and 0 < radius < math.inf):
        raise ProblemError(f"The radius of a filter is a positive number, not {radius!r}.")
    weights = functools.partial(_weights, design, filtered, radius)
    stage = Map(source, target, weights())
    stage_of(stage).follow_meshes(weights)
    return stage


def _weights(design: Variable, filtered: Variable, radius: float) -> PETSc.Mat:
    from scipy.spatial import KDTree

    comm, centres = design.comm, _points(filtered)
    owned = np.column_stack(
        [_points(design), _volumes(design), first_index(comm, design.size) + np.arange(design.size)]
    )
    near = _within_reach(comm, owned, centres, radius)
    pairs = KDTree(centres).sparse_distance_matrix(
        KDTree(near[:, :3]), radius, output_type="ndarray"
    )
    rows, weights = pairs["i"], (1 - pairs["v"] / radius) * near[pairs["j"], 3]
    sums = np.bincount(rows, weights, filtered.size)
    if anywhere(comm, (sums <= 0).any()):
        raise ProblemError(
            f"A point of {filtered.label} has no value of {design.label} within the radius "
            f"{radius:g}. The radius is in the units of the mesh."
        )
    entries = first_index(comm, filtered.size) + rows, near[pairs["j"], 4].astype(np.int64)
    matrix = from_entries(comm, (filtered.size, design.size), *entries, weights / sums[rows])
    return matrix.mat


def _points(variable: Variable) -> Array:
    space = variable.space
    is_scalar = variable.is_distributed and not space.value_shape
    if not is_scalar or space.ufl_element().is_real or not space.element.interpolation_ident:
        raise ProblemError(
            f"density_filter takes scalar Functions of point values, such as those of DG 0, and "
            f"{variable.label} is none."
        )
    return space.tabulate_dof_coordinates()[: variable.size]


def _volumes(variable: Variable) -> Array:
    """Up to a factor. Unlike row sums, the diagonal is positive for every element."""
    [(_, mass)] = mass_matrix(DependencyCache(variable.comm), variable.space).parts()
    return mass.diagonal()


def _within_reach(comm: MPI.Comm, owned: Array, centres: Array, radius: float) -> Array:
    """Those rows of all ranks that start with a point in or near the box around `centres`."""
    box = (
        centres.min(axis=0, initial=np.inf) - radius,
        centres.max(axis=0, initial=-np.inf) + radius,
    )
    points = owned[:, :3]
    parts = [
        owned[((low <= points) & (points <= high)).all(axis=1)] for low, high in comm.allgather(box)
    ]
    return np.concatenate(comm.alltoall(parts))
