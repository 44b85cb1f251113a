"""The only module that uses private names of DOLFINx, UFL and Basix. Check it for each release."""

from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap, Mesh, MeshTags
from ufl.core.expr import Expr

type Element = basix.ufl._ElementBase


def reconstruct(node: Expr, *operands: Expr) -> Expr:
    """A node of the same kind with other operands."""
    return node._ufl_expr_reconstruct_(*operands)


def storage_of(terminal: fem.Function | fem.Constant) -> object:
    """The C++ object that holds the values. Views of one another have the same."""
    return (terminal if isinstance(terminal, fem.Constant) else terminal.x)._cpp_object


def constant_view(mesh: Mesh, storage: object, shape: tuple[int, ...]) -> fem.Constant:
    """A Constant on `mesh` whose values are those in `storage`."""
    view = fem.Constant(mesh, np.zeros(shape))
    view._cpp_object = storage
    return view


class UpdatedOnAccess:
    """A base of a Function or Constant, which calls `update` before DOLFINx reads its values."""

    def update(self) -> None:
        """Bring them up to date."""

    @property
    def _cpp_object(self) -> Any:
        self.update()
        return self._storage

    @_cpp_object.setter
    def _cpp_object(self, storage: Any) -> None:
        self._storage = storage


def is_same_mesh(one: Mesh, other: Mesh) -> bool:
    """Whether two wrappers hold the same mesh."""
    return one._cpp_object is other._cpp_object


def are_tags_of(markers: MeshTags, mesh: Mesh) -> bool:
    """Whether markers belong to a mesh."""
    return markers.topology is mesh.topology._cpp_object


def is_map_between(entity_map: EntityMap, parent: ufl.Mesh, part: ufl.Mesh) -> bool:
    """Whether an entity map takes entities of `part` to those of `parent`."""
    return (
        entity_map.topology._cpp_object is parent.ufl_cargo().topology
        and entity_map.sub_topology._cpp_object is part.ufl_cargo().topology
    )


def contains(whole: fem.FunctionSpace, part: object) -> bool:
    """Whether a space, or the C++ side of one, is `whole` or a sub-space of it."""
    return bool(whole._cpp_object.contains(getattr(part, "_cpp_object", part)))
