"""Submeshes that remember their parent, so that users need not pass entity maps."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx.mesh import EntityMap, Mesh, create_submesh

from fe_opt.parallel import Array, Indices, anywhere, largest


@dataclass
class ParentLink:
    """How the cells and nodes of a submesh lie in its parent.

    Attributes:
        shared: The coordinates that the two had when they last agreed.
        is_apart: Whether the submesh has been moved away from its parent.
    """

    parent: Mesh
    entity_map: EntityMap
    nodes: Indices
    shared: Array
    is_apart: bool = False


def linked_submesh(parent: Mesh, dim: int, entities: Indices) -> Mesh:
    """A submesh for which `parent_link` has an answer. Collective."""
    mesh, entity_map, _, nodes = create_submesh(parent, dim, entities)
    # Forms keep only the UFL domain, so that is where the link has to live.
    mesh.ufl_domain().fe_opt_link = ParentLink(parent, entity_map, nodes, mesh.geometry.x.copy())
    return mesh


def follow_parent(domain: ufl.Mesh) -> None:
    """Move a submesh with its parent, unless the user has moved it elsewhere. Collective."""
    if (link := parent_link(domain)) is None:
        return
    follow_parent(link.parent.ufl_domain())
    comm, own = link.parent.comm, domain.ufl_cargo().geometry.x
    parents = link.parent.geometry.x[link.nodes]
    link.is_apart = anywhere(comm, not np.array_equal(own, link.shared)) and (
        largest(comm, own - parents) > 1e-14 * largest(comm, parents)
    )
    if not link.is_apart:
        own[...] = link.shared[...] = parents


def parent_link(domain: ufl.Mesh) -> ParentLink | None:
    """The link of a mesh made by `linked_submesh`."""
    return getattr(domain, "fe_opt_link", None)
