"""Telling preconditioners what the dofs mean."""

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fe_opt.assembly.dofs import cell_dofs, owned_size
from fe_opt.assembly.sparse import first_index
from fe_opt.assembly.variables import Layout
from fe_opt.domain.entities import everywhere
from fe_opt.parallel import Array, Indices
from fe_opt.solvers.scaled_matrix import ScaledMatrix


def is_single_lagrange_field(layout: Layout) -> bool:
    """Whether the state is one continuous, nodal field: the kind that multigrid knows."""
    element = layout.spaces[0].ufl_element()
    is_plain = len(layout.spaces) == 1 and not (element.is_mixed or element.is_real)
    return is_plain and element.sobolev_space.name == "H1" and element.family_name in ("P", "Q")


def describe(layout: Layout, ksp: PETSc.KSP, matrix: ScaledMatrix) -> None:
    """Name the fields "0", "1", ... for fieldsplit, and give rigid motions to multigrid."""
    pc, space = ksp.getPC(), layout.spaces[0]
    if pc.getType() == PETSc.PC.Type.FIELDSPLIT:
        first = first_index(layout.comm, layout.size)
        for number, (dofs, block_size) in enumerate(_fields(layout)):
            indices = PETSc.IS().createGeneral((first + dofs).astype(PETSc.IntType), layout.comm)
            indices.setBlockSize(block_size)
            pc.setFieldSplitIS((str(number), indices))
    elif pc.getType() == PETSc.PC.Type.GAMG and is_single_lagrange_field(layout):
        dimension = space.mesh.geometry.dim
        if dimension > 1 and space.value_shape == (dimension,):
            owned = space.tabulate_dof_coordinates()[: layout.size // dimension, :dimension]
            matrix.mat.setNearNullSpace(_rigid_motions(owned, matrix))


def _rigid_motions(points: Array, matrix: ScaledMatrix) -> PETSc.NullSpace:
    """In the unknowns of the scaled matrix."""
    nodes, scaling = matrix.mat.createVecRight(), matrix.scaling
    nodes.array_w[:] = points.ravel()
    # Components that the matrix finds to be of very different sizes are in different units.
    is_alike = scaling.columns.max() <= 5 * scaling.columns.min()
    sizes = np.ones_like(scaling.columns) if is_alike else scaling.columns
    motions: list[PETSc.Vec] = []
    rigid = PETSc.NullSpace().createRigidBody(nodes)
    for vector in rigid.getVecs():
        motion = vector.copy()
        motion.array_w[:] = vector.array_r * scaling.fields.spread(sizes) / matrix.right
        for earlier in motions:
            motion.axpy(-motion.dot(earlier), earlier)
        motion.normalize()
        motions.append(motion)
    return PETSc.NullSpace().create(vectors=motions, comm=nodes.comm)


def _fields(layout: Layout) -> list[tuple[Indices, int]]:
    """The states; or, if there is only one, its parts."""
    space = layout.spaces[0]
    if len(layout.spaces) == 1 and space.num_sub_spaces:
        parts = map(space.sub, range(space.num_sub_spaces))
        return [(_owned_dofs(part), part.ufl_element().block_size) for part in parts]
    return [
        (np.arange(rows.start, rows.stop), each.dofmap.index_map_bs)
        for rows, each in zip(layout.slices, layout.spaces, strict=True)
    ]


def _owned_dofs(part: fem.FunctionSpace) -> Indices:
    dofs = cell_dofs(part, everywhere(part.mesh, part.mesh.topology.dim))
    # The components of a node have to stay together, in their order.
    nodes = dofs.reshape(-1, part.ufl_element().block_size)
    nodes = nodes[np.unique(nodes[:, 0], return_index=True)[1]]
    return nodes[nodes[:, 0] < owned_size(part)].ravel()
