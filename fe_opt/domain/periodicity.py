"""The two sides of a mesh that a shift takes to each other."""

import warnings
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from fe_opt.domain.location import locate
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, Flags, anywhere
from fe_opt.symbolic.plain_numbers import as_floats


def as_shift(given: Any, dimension: int) -> Array:
    """A user's vector, checked."""
    try:
        shift = as_floats(given).reshape(dimension)
    except (TypeError, ValueError):
        shift = np.zeros(0)
    if not (shift.any() and np.isfinite(shift).all()):
        raise ProblemError(
            f"The shift of a Periodic condition is a vector of {dimension} numbers, from one side "
            f"of the mesh to the other; not {given!r}."
        )
    return shift


def facets_with_image(mesh: Mesh, centres: Array, shift: Array) -> Flags:
    """Which boundary facets, given by their centres x, face another at x − shift. Collective."""
    has_image = locate(mesh, centres - shift).found
    is_too_short = locate(mesh, centres[has_image] - 1.001 * shift).found.any()
    if anywhere(mesh.comm, is_too_short) or not anywhere(mesh.comm, has_image.any()):
        raise ProblemError(
            f"The shift {tuple(shift.tolist())} does not take one side of the mesh to another."
        )
    sides = centres[has_image] - shift, centres[locate(mesh, centres + shift).found]
    images, facing = (np.concatenate(mesh.comm.allgather(side)) for side in sides)
    if not _coincide(images, facing, shift):
        warnings.warn(
            f"The sides that are {tuple(shift.tolist())} apart are meshed differently. Values are "
            "interpolated between them, which costs accuracy and spoils error estimates. Mesh them "
            "alike, with gmsh's setPeriodic or fo.refine(..., periodic=[shift]).",
            stacklevel=4,
        )
    return has_image


def _coincide(one: Array, other: Array, shift: Array) -> bool:
    from scipy.spatial import KDTree  # slow to import

    tolerance = 1e-6 * np.linalg.norm(shift)
    return len(one) == len(other) and bool((KDTree(other).query(one)[0] < tolerance).all())
