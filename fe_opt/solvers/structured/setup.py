"""Telling a configured KSP what its dofs mean."""

from collections.abc import Callable, Sequence

from petsc4py import PETSc

from fe_opt.parallel import Operator
from fe_opt.solvers.options import Options, PrefixedOptions
from fe_opt.solvers.scaled_matrix import ScaledMatrix
from fe_opt.solvers.structured.blocks import BlockPreconditioner
from fe_opt.solvers.structured.multigrid import Multigrid, node_points, rigid_motions
from fe_opt.solvers.structured.parts import Part, numbered_fields

type SetUp = Callable[[ScaledMatrix], None]


def suit_multigrid(parts: Sequence[Part]) -> bool:
    """Whether all are Lagrange; or a vector, which may be a flux, comes with scalars."""
    if all(part.is_lagrange for part in parts):
        return bool(parts)
    vectors = [part for part in parts if part.is_vector]
    scalars = [part for part in parts if not part.space.value_shape]
    if len(vectors) != 1 or len(scalars) != len(parts) - 1 or not scalars:
        return False
    is_flux = vectors[0].space.ufl_element().sobolev_space.name == "HDiv"
    is_local = not any(part.space.ufl_element().is_real for part in parts)
    return is_local and (is_flux or vectors[0].is_lagrange)


def install(
    pc: PETSc.PC,
    parts: Sequence[Part],
    matrix: ScaledMatrix,
    options: PrefixedOptions,
    chosen: Options,
    unconstrained: Operator | None,
) -> SetUp:
    """Complete one of our own choices. The result sets it up for the values of a matrix."""
    smoother = {name: value for name, value in chosen.items() if name.startswith("mg_levels_")}
    if pc.getType() == PETSc.PC.Type.FIELDSPLIT:
        return BlockPreconditioner(pc, parts, matrix, options, smoother, unconstrained).set_up
    if pc.getType() == PETSc.PC.Type.MG:
        cycle = Multigrid(pc, parts[0] if parts else None, matrix, options, smoother)
        return lambda _: cycle.set_up()
    return lambda _: None


def describe(pc: PETSc.PC, parts: Sequence[Part], matrix: ScaledMatrix) -> None:
    """For a user's choice: name the fields "0", "1", ..., and give rigid motions to multigrid."""
    if parts and pc.getType() == PETSc.PC.Type.FIELDSPLIT:
        for number, field in enumerate(numbered_fields([*parts])):
            pc.setFieldSplitIS((str(number), field.index_set(len(matrix.scaling.free))))
    is_vector = len(parts) == 1 and parts[0].is_lagrange and parts[0].is_vector
    if is_vector and pc.getType() == PETSc.PC.Type.GAMG:
        dofs = parts[0].dofs.reshape(-1, parts[0].components)
        matrix.approximation.setNearNullSpace(rigid_motions(node_points(parts[0]), dofs, matrix))
