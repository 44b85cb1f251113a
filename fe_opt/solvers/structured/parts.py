"""The unmixed parts of a PDE's states, such as a velocity and a pressure."""

import functools
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fe_opt.assembly.dofs import unmixed_parts
from fe_opt.assembly.sparse import first_index
from fe_opt.assembly.variables import Layout, Variable
from fe_opt.parallel import Indices
from fe_opt.solvers.options import Options


@dataclass(frozen=True, eq=False)
class Part:
    """A state, or a sub-space of it. A node holds a dof of each component.

    Attributes:
        start: Where the state begins in the array of all unknowns.
        is_tied: Whether some of its dofs follow others, which its mesh does not show.
    """

    state: Variable
    space: fem.FunctionSpace
    start: int
    is_tied: bool = False

    @property
    def components(self) -> int:
        """How many dofs a node has."""
        return int(self.space.ufl_element().block_size)

    @property
    def is_lagrange(self) -> bool:
        """Whether it is continuous and nodal: the kind that multigrid knows."""
        element = self.space.ufl_element()
        is_plain = not (element.is_mixed or element.is_real)
        return is_plain and element.sobolev_space.name == "H1" and element.family_name in ("P", "Q")

    @property
    def is_vector(self) -> bool:
        """Whether its values are displacements, velocities or fluxes, by their shape."""
        dimension = self.space.mesh.geometry.dim
        return dimension > 1 and self.space.value_shape == (dimension,)

    @functools.cached_property
    def dofs(self) -> Indices:
        """The owned ones in the array of all unknowns, node by node."""
        if not len(self.space.component()):
            return np.arange(self.start, self.start + self.state.size)
        cells, places = self.places()
        return self.start + self._cell_nodes()[cells, places].ravel()

    def places(self) -> tuple[Indices, Indices]:
        """For each owned node, a cell that holds it and its place there."""
        firsts, size = self._cell_nodes()[:, :, 0], self.space.dofmap.bs
        slots = np.full(len(self.state.values) // size, -1, dtype=np.int64)
        slots[firsts] = np.arange(firsts.size, dtype=np.int32).reshape(firsts.shape)
        slots = slots[: self.state.size // size]
        return np.divmod(slots[slots >= 0], firsts.shape[1])

    def first_dofs(self, cells: Indices) -> Indices:
        """In the state's local array, that of each node of some cells."""
        return self._cell_nodes()[cells, :, 0] * self.space.dofmap.bs

    def index_set(self, size: int) -> PETSc.IS:
        """`dofs` as global numbers, where this rank has `size` unknowns. Collective."""
        numbers = (first_index(self.state.comm, size) + self.dofs).astype(PETSc.IntType)
        indices = PETSc.IS().createGeneral(numbers, self.state.comm)
        indices.setBlockSize(self.components)
        return indices

    def _cell_nodes(self) -> Indices:
        """Shape (cells, nodes, components); but one column where the dofmap counts in blocks."""
        listed, width = self.space.dofmap.list, self.components // self.space.dofmap.bs
        return listed.reshape(len(listed), listed.shape[1] // width, width)


def parts_of(layout: Layout, are_tied: list[bool]) -> list[Part]:
    """Those of all states."""
    return [
        Part(state, space, rows.start, is_tied)
        for state, rows, is_tied in zip(layout.variables, layout.slices, are_tied, strict=True)
        for space in unmixed_parts(state.space)
    ]


def numbered_fields(parts: list[Part]) -> list[Part]:
    """What users' options call "0", "1", ...: the states; or, if there is one, its sub-spaces."""
    states = {part.state: Part(part.state, part.state.space, part.start) for part in parts}
    [first, *others] = states.values()
    if others or not first.space.num_sub_spaces:
        return [first, *others]
    return [Part(first.state, first.space.sub(i), 0) for i in range(first.space.num_sub_spaces)]


def with_field_numbers(options: Options, parts: list[Part]) -> Options:
    """With the numbers of several states where options name them as their Functions are named."""
    names = [state.terminal.name.lower() for state in dict.fromkeys(p.state for p in parts)]
    known = [n for n in names if len(names) > 1 and names.count(n) == 1 and not n.isdigit()]

    def numbered(option: str) -> str:
        for name in sorted(known, key=len, reverse=True):
            if option.lower().startswith(start := f"fieldsplit_{name}_"):
                return f"fieldsplit_{names.index(name)}_{option[len(start) :]}"
        return option

    return {numbered(option): value for option, value in options.items()}
