"""Where the dofs of a space sit in their cells."""

from collections.abc import Iterator

import basix
import numpy as np
from dolfinx import fem

from fe_opt.parallel import Array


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
