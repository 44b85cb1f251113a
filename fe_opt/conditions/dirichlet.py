"""Dirichlet conditions."""

from typing import Any

import numpy as np
from dolfinx import fem, la
from ufl.core.expr import Expr

from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.dofs import cell_dofs
from fe_opt.assembly.variables import Layout
from fe_opt.conditions.condition import Condition, Enrich, Rewrite, block_of
from fe_opt.conditions.dof_constraint import DofConstraint
from fe_opt.conditions.dof_selection import Where, listed_dofs, place_of, select_dofs
from fe_opt.conditions.interpolant import Expression, as_expression
from fe_opt.errors import ProblemError
from fe_opt.parallel import anywhere
from fe_opt.upstream import constant_view


class Dirichlet(Condition):
    """The condition u = value, imposed on the dofs of a part of the boundary. Collective.

    The value is interpolated anew whenever something in it changes, and derivatives with respect
    to controls in it are exact. Where conditions share a dof, the later one in `bcs` wins.

    Args:
        space: The state's space `V`, or a part of it such as `V.sub(0)`.
        value: A number (for every component), a tuple, a `Function`, a `Constant` or a UFL
            expression. A Python function of the coordinates is interpolated once, now.
        on: None for the whole boundary; a marker `x -> bool` that holds at all vertices of the
            boundary facets meant; `domain.boundary(...)`; or the coordinates of one or more
            vertices to pin.
    """

    def __init__(self, space: fem.FunctionSpace, value: Expression, *, on: Where = None) -> None:
        super().__init__(space)
        self._value = as_expression(space, value, "The value of a Dirichlet condition")
        self._selection, self._on = select_dofs(space, on), on
        self._formula = value if callable(value) and not isinstance(value, Expr) else None

    def _restated(self, enrich: Enrich, rewrite: Rewrite) -> Condition:
        return Dirichlet(enrich(self._space), self._formula or rewrite(self._value), on=self._on)

    def _resolve(self, cache: DependencyCache, layout: Layout) -> DofConstraint:
        block = block_of(self._space, layout.spaces, "a Dirichlet condition")
        return DofConstraint(block, self._space, self._value, self._selection)


def resolve_native(condition: fem.DirichletBC, spaces: list[fem.FunctionSpace]) -> DofConstraint:
    """What one of DOLFINx's own conditions says of the states."""
    block = block_of(condition.function_space, spaces, "a DirichletBC")
    space = spaces[block]
    for index in condition.function_space.component():
        space = space.sub(index)
    dofs, _ = condition.dof_indices()
    if not anywhere(space.mesh.comm, len(dofs)):
        raise ProblemError("The boundary of a DirichletBC is empty: it has no dofs on any rank.")
    return DofConstraint(block, space, _view_of_value(condition, space), listed_dofs(space, dofs))


def as_condition(condition: Any, spaces: list[fem.FunctionSpace]) -> Condition:
    """A member of `bcs` in terms of the mesh rather than of dofs. Collective."""
    if isinstance(condition, Condition):
        return condition
    native = resolve_native(condition, spaces)
    return Dirichlet(native.space, native.value, on=place_of(native.space, native.selection))


def _view_of_value(condition: fem.DirichletBC, space: fem.FunctionSpace) -> Any:
    """A DirichletBC keeps only the C++ side of its value, which may well be a control."""
    value = condition.g
    if not hasattr(value, "function_space"):
        if tuple(space.value_shape) != value.value.shape:
            raise ProblemError(
                f"The value of a DirichletBC has shape {value.value.shape}, "
                f"but its space has {space.value_shape}."
            )
        return constant_view(space.mesh, value, value.value.shape)
    home = fem.FunctionSpace(space.mesh, space.ufl_element(), value.function_space)
    view = fem.Function(home, la.Vector(value.x), name=value.name)
    _check_pairing(condition, space, view)
    return view


def _check_pairing(
    condition: fem.DirichletBC, space: fem.FunctionSpace, view: fem.Function
) -> None:
    """DOLFINx lets any dof take its value from any other; we interpolate instead."""
    values, index_map = view.x.array, space.dofmap.index_map
    size = (index_map.size_local + index_map.num_ghosts) * space.dofmap.index_map_bs
    sources, kept = np.full(size, -1.0), values.copy()
    values[:] = np.arange(len(values))
    condition.set(sources)
    values[:] = kept
    selection = listed_dofs(space, condition.dof_indices()[0])
    targets, expected = (cell_dofs(each, selection.cells) for each in (space, view.function_space))
    if anywhere(space.mesh.comm, (sources[targets] != expected)[selection.selected].any()):
        raise ProblemError("A DirichletBC pairs dofs that lie at different places: use Dirichlet.")
