"""Submeshes that remember their parent, so that users need not pass entity maps."""

from dataclasses import dataclass

import ufl
from dolfinx.mesh import EntityMap, Mesh, create_submesh

from fe_opt.parallel import Indices


@dataclass(frozen=True)
class ParentLink:
    """How the cells and nodes of a submesh lie in its parent."""

    parent: Mesh
    entity_map: EntityMap
    nodes: Indices


def linked_submesh(parent: Mesh, dim: int, entities: Indices) -> Mesh:
    """A submesh for which `parent_link` has an answer. Collective."""
    mesh, entity_map, _, nodes = create_submesh(parent, dim, entities)
    # Forms keep only the UFL domain, so that is where the link has to live.
    mesh.ufl_domain()._fe_opt_link = ParentLink(parent, entity_map, nodes)
    return mesh


def parent_link(domain: ufl.Mesh) -> ParentLink | None:
    """The link of a mesh made by `linked_submesh`."""
    return getattr(domain, "_fe_opt_link", None)
