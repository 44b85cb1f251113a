"""Walls along which a vector field may slide."""

import ufl
from dolfinx import fem

from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.variables import Layout
from fe_opt.conditions.condition import Condition, Enrich, Rewrite, block_of
from fe_opt.conditions.dof_constraint import DofConstraint
from fe_opt.conditions.dof_selection import Where, select_dofs
from fe_opt.conditions.wall import facet_nodes, wall_of
from fe_opt.domain.domain import Boundary
from fe_opt.errors import ProblemError


class Slip(Condition):
    """The condition u·n = 0, imposed at the nodes of a wall. Collective.

    It goes into `bcs`, and holds in the test functions too. Facets that meet at more than 40°, or
    belong to different `Slip`s, form an edge or a corner, where each side's condition holds.
    Others stand for a smooth wall. Dirichlet conditions win, wherever they stand in `bcs`.

    Args:
        V: The state's space, or a part of it such as `W.sub(0)`: vectors of Lagrange,
            MINI or H(div) elements.
        on: Facets, as for `Dirichlet`.
    """

    def __init__(self, V: fem.FunctionSpace, *, on: Where = None) -> None:
        super().__init__(space := V)
        element, shape = space.ufl_element(), (space.mesh.geometry.dim,)
        if element.is_mixed or space.value_shape != shape:
            found = "is mixed" if element.is_mixed else f"has shape {space.value_shape}"
            raise ProblemError(
                f"Slip needs a space of vectors of shape {shape}, but this one {found}. Of a "
                "mixed space, give the vector's part, such as W.sub(0)."
            )
        if not (on is None or isinstance(on, Boundary) or callable(on)):
            raise ProblemError(
                "Slip needs facets, which have a normal: `on` is None, a marker x -> bool or "
                f"domain.boundary(tags), not {on!r}."
            )
        self._selection, self._on = select_dofs(space, on), on
        self._nodes = None if element.sobolev_space == ufl.HDiv else facet_nodes(space)

    def _restated(self, enrich: Enrich, rewrite: Rewrite) -> Condition:
        return Slip(enrich(self._space), on=self._on)

    def _resolve(self, cache: DependencyCache, layout: Layout) -> DofConstraint:
        space, selection = self._space, self._selection
        block, zero = block_of(space, layout.spaces, "a Slip"), ufl.zero(space.value_shape)
        if self._nodes is None:  # The dofs of H(div) on a facet are its normal component.
            return DofConstraint(block, space, zero, selection, yields=True)
        may_have_pressure = len(layout.spaces) > 1 or len(space.component()) > 0
        wall = wall_of(space, self._nodes, selection, is_sealed=may_have_pressure)
        return DofConstraint(block, space, zero, selection, follows_geometry=True, wall=wall)
