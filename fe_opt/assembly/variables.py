"""Functions and constants as flat distributed arrays.

A function's array holds its owned dofs. All entries of a constant belong to rank 0.
"""

import math
from collections.abc import Mapping, Sequence

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, Indices
from fe_opt.symbolic.derivatives import ConstantSpace, space_of, substitute
from fe_opt.symbolic.structure import Symbolic, inputs
from fe_opt.upstream import storage_of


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


type Variable = fem.Function | fem.Constant | PointField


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


def count_values(variable: fem.Function | fem.Constant) -> int:
    """The length of a variable's array on all ranks together."""
    if isinstance(variable, fem.Constant):
        return variable.value.size
    dofmap = variable.function_space.dofmap
    return dofmap.index_map.size_global * dofmap.index_map_bs


def local_array(variable: Variable) -> Array:
    """A view of all that this rank holds of a variable: the owned part, then copies."""
    if isinstance(variable, fem.Constant):
        return variable.value.reshape(-1)
    return variable.array if isinstance(variable, PointField) else variable.x.array


def storage(variable: Variable) -> object:
    """What holds the values. Variables that are views of one another have the same."""
    return variable if isinstance(variable, PointField) else storage_of(variable)


def label(variable: Variable) -> str:
    """How a message names a variable."""
    if isinstance(variable, fem.Constant):
        return f"the Constant {np.array2string(variable.value, threshold=6, separator=', ')}"
    return f"the Function {variable.name!r}"


def cell_dofs(space: fem.FunctionSpace, cells: Indices) -> Indices:
    """Positions in the local array, with blocks written out: shape (cells, dofs of a cell)."""
    blocks, size = space.dofmap.list[cells], space.dofmap.bs
    return (blocks[:, :, None] * size + np.arange(size)).reshape(len(cells), blocks.shape[1] * size)


def global_dofs(space: fem.FunctionSpace, positions: Indices) -> Indices:
    """The global numbers of positions in the local array."""
    size = space.dofmap.index_map_bs
    blocks = space.dofmap.index_map.local_to_global((positions // size).astype(np.int32).ravel())
    return blocks.reshape(positions.shape) * size + positions % size


def resolve_views(symbolic: Symbolic, variable: Variable) -> Symbolic:
    """Write views of a variable, such as `u.sub(0)`, in terms of the variable itself.

    UFL takes a view for an unrelated coefficient, and would find its derivative to be zero.
    """
    views = [
        other
        for other in inputs(symbolic)
        if isinstance(other, fem.Function | fem.Constant)
        and other is not variable
        and storage(other) is storage(variable)
    ]
    return substitute(symbolic, {view: _as_part_of(view, variable) for view in views})


def part_of(function: fem.Function, space: fem.FunctionSpace) -> ufl.core.expr.Expr:
    """The components of a function that belong to a part of its space."""
    for index in space.component():
        function = ufl.split(function)[index]
    return function


def _as_part_of(view: Variable, variable: Variable) -> ufl.core.expr.Expr:
    part = part_of(variable, view.function_space) if isinstance(view, fem.Function) else variable
    if part.ufl_shape != view.ufl_shape:
        raise ProblemError(f"{label(view)} shares its values with {label(variable)}: copy it.")
    return part


class Layout:
    """The owned parts of several variables, one after the other in a single array."""

    def __init__(self, variables: Sequence[Variable]) -> None:
        self.variables = tuple(variables)
        self.spaces = [space_of(variable) for variable in variables]
        self.comm = comm_of(self.spaces[0])
        ends = np.cumsum([owned_size(space) for space in self.spaces]).tolist()
        self.slices = [slice(a, b) for a, b in zip([0, *ends], ends, strict=False)]
        self.size: int = ends[-1]

    def read(self) -> Array:
        """A copy of the variables' present values."""
        return np.concatenate(
            [
                local_array(variable)[: part.stop - part.start]
                for variable, part in zip(self.variables, self.slices, strict=True)
            ]
        )

    def split(self, array: Array) -> dict[Variable, Array]:
        """A view of each variable's part."""
        return {v: array[part] for v, part in zip(self.variables, self.slices, strict=True)}

    def join(self, parts: Mapping[Variable, Array]) -> Array:
        """The opposite of `split`. A missing variable is zero, and others are passed over."""
        array = np.zeros(self.size)
        for variable, part in zip(self.variables, self.slices, strict=True):
            if variable in parts:
                array[part] = parts[variable]
        return array
