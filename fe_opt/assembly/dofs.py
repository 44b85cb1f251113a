"""The dofs of a space: how many a rank owns, their numbers, and their places in cells."""

import math
from collections.abc import Iterator

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from fe_opt.parallel import Array, Indices, anywhere
from fe_opt.symbolic.derivatives import ConstantSpace


class PointSpace(ufl.FunctionSpace):
    """One value of a given shape for each of this rank's `count` points."""

    def __init__(self, domain: ufl.Mesh, shape: tuple[int, ...], count: int) -> None:
        super().__init__(domain, basix.ufl.real_element(domain.ufl_cell().cellname, shape))
        self.count = count


class PointField(ufl.Coefficient):
    """A member of a `PointSpace`."""

    def __init__(self, space: PointSpace) -> None:
        super().__init__(space)
        self.array = np.zeros(owned_size(space))


def comm_of(space: ufl.FunctionSpace) -> MPI.Comm:
    """The communicator over which a space is distributed."""
    return space.ufl_domain().ufl_cargo().comm


def owned_size(space: ufl.FunctionSpace) -> int:
    """The length of this rank's part of an array."""
    if isinstance(space, PointSpace):
        return space.count * math.prod(space.value_shape)
    if isinstance(space, ConstantSpace):
        return math.prod(space.value_shape) if comm_of(space).rank == 0 else 0
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs


def cell_dofs(space: fem.FunctionSpace, cells: Indices) -> Indices:
    """Positions in the local array, with blocks written out: shape (cells, dofs of a cell)."""
    blocks, size = space.dofmap.list[cells], space.dofmap.bs
    return (blocks[:, :, None] * size + np.arange(size)).reshape(len(cells), blocks.shape[1] * size)


def global_dofs(space: fem.FunctionSpace, positions: Indices) -> Indices:
    """The global numbers of positions in the local array."""
    size = space.dofmap.index_map_bs
    blocks = space.dofmap.index_map.local_to_global((positions // size).astype(np.int32).ravel())
    return blocks.reshape(positions.shape) * size + positions % size


def part_of(function: fem.Function, space: fem.FunctionSpace) -> ufl.core.expr.Expr:
    """The components of a function that belong to a part of its space."""
    for index in space.component():
        function = ufl.split(function)[index]
    return function


def unmixed_parts(space: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    """The space itself; or, if its element is mixed, the innermost parts."""
    if not space.ufl_element().is_mixed:
        yield space
        return
    for index in range(space.num_sub_spaces):
        yield from unmixed_parts(space.sub(index))


def hats_at_dofs(space: fem.FunctionSpace) -> Array:
    """The vertices' hat functions: shape (dofs, vertices). A moment sits amid its entity."""
    element, cell = space.ufl_element(), space.mesh.basix_cell()
    if cell == basix.CellType.point:
        return np.ones((element.dim, 1))
    corners = basix.geometry(cell)
    points = np.tile(corners.mean(axis=0), (element.dim, 1))
    if not element.is_real and space.element.interpolation_ident:
        points = np.repeat(space.element.interpolation_points, element.block_size, axis=0)
    elif not element.is_real:
        for entities, dofs in zip(basix.topology(cell), element.entity_dofs, strict=True):
            for vertices, own in zip(entities, dofs, strict=True):
                points[own] = corners[vertices].mean(axis=0)
    return basix.create_element(basix.ElementFamily.P, cell, 1).tabulate(0, points)[0, :, :, 0]


def has_same_dofs(function: fem.Function, space: ufl.FunctionSpace) -> bool:
    """Whether a function's array can be read as one of `space`. Collective."""
    own = function.function_space
    if not isinstance(space, fem.FunctionSpace) or own.ufl_domain() != space.ufl_domain():
        return False
    is_alike = own.ufl_element() == space.ufl_element() and not len(own.component())
    return is_alike and not anywhere(
        own.mesh.comm, not np.array_equal(own.dofmap.list, space.dofmap.list)
    )
