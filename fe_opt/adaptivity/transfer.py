"""Carrying states and controls to a finer mesh, as a first guess."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from fe_opt.domain.entities import everywhere


def carry_over(old: Sequence[Any], new: Sequence[Any]) -> None:
    """Give each new variable the values of the old one at its place, if they fit. Collective."""
    for source, target in zip(old, new, strict=False):
        if source.ufl_shape != target.ufl_shape or type(source) is not type(target):
            continue
        if isinstance(target, fem.Constant):
            target.value[...] = source.value
        else:
            _interpolate(source, target)


def _interpolate(source: fem.Function, target: fem.Function) -> None:
    space, mesh = target.function_space, source.function_space.mesh
    if space.ufl_element().is_mixed:
        for index in range(min(space.num_sub_spaces, source.function_space.num_sub_spaces)):
            part = target.sub(index).collapse()
            carry_over([source.sub(index).collapse()], [part])
            target.sub(index).interpolate(part)
    elif space.ufl_element().is_real:
        target.x.array[:] = mesh.comm.bcast(source.x.array)
    elif not (space.ufl_element().is_quadrature or source.ufl_element().is_quadrature):
        # New nodes on a curve may lie outside the old mesh.
        dim = mesh.topology.dim
        padding = (
            min(mesh.comm.allgather(mesh.h(dim, everywhere(mesh, dim)).min(initial=np.inf))) / 4
        )
        cells = everywhere(space.mesh, space.mesh.topology.dim)
        data = fem.create_interpolation_data(space, source.function_space, cells, padding=padding)
        target.interpolate_nonmatching(source, cells, data)
    target.x.scatter_forward()
