"""The cells and tagged facets of a mesh as polygons, lines or points, gathered on rank 0."""

from dataclasses import dataclass
from typing import Any

import basix
import numpy as np

from fe_opt.domain.domain import Domain, tag_tables
from fe_opt.domain.entities import count, everywhere, exterior_facets
from fe_opt.domain.tags import TagTable
from fe_opt.output.sampling import in_cells, require_drawable, spanned_axes
from fe_opt.parallel import Array, Indices, gather_large

_PIECES_OF_A_CURVED_EDGE = 6
_AROUND = {1: [0], 2: [0, 1], 3: [0, 1, 2, 0], 4: [0, 1, 3, 2, 0]}


@dataclass(frozen=True)
class Outlines:
    """Entities of one dimension.

    Attributes:
        points: Of shape (entities, points along the outline, coordinates).
        tags: For each, its place among the `captions` of the `MeshSample`, or −1.
    """

    dimension: int
    points: Array
    tags: Indices


@dataclass(frozen=True)
class MeshSample:
    """The cells, or a solid's surface; the tagged facets that go on top; and the tags' names."""

    body: Outlines
    facets: Outlines | None
    captions: list[str]
    axes: str


def sample_mesh(domain: Domain) -> MeshSample | None:
    """What to draw of a domain. A solid's untagged facets show their cells' tags. Collective."""
    mesh, dim = domain.mesh, domain.mesh.topology.dim
    require_drawable(mesh.basix_cell())
    cell_tags, captions = numbered_tags(tag_tables(domain)[0], [])
    facet_tags, captions = numbered_tags(tag_tables(domain)[1], captions)
    if dim == 3:
        facets = exterior_facets(mesh)
        behind = cell_tags[_cells_at(mesh, 2, facets)]
        shown = [(2, facets, np.where(facet_tags[facets] < 0, behind, facet_tags[facets]))]
    else:
        cells = everywhere(mesh, dim, ghosts=False)
        facets = np.flatnonzero(facet_tags[: count(mesh, dim - 1, ghosts=False)] >= 0)
        shown = [(dim, cells, cell_tags[cells]), (dim - 1, facets, facet_tags[facets])]
    ranks = gather_large(mesh.comm, [(_outlines(mesh, d, some), tags) for d, some, tags in shown])
    if ranks is None:
        return None
    joined = [
        [np.concatenate(arrays) for arrays in zip(*layer, strict=True)]
        for layer in zip(*ranks, strict=True)
    ]
    kept = spanned_axes(joined[0][0])
    body, *on_top = (
        Outlines(d, points[:, :, kept], tags)
        for (d, _, _), (points, tags) in zip(shown, joined, strict=True)
    )
    return MeshSample(
        body, on_top[0] if on_top else None, captions, "".join("xyz"[a] for a in kept)
    )


def numbered_tags(table: TagTable, earlier: list[str]) -> tuple[Indices, list[str]]:
    """For each local entity, the place of its tag in a list that goes on from `earlier`, or −1."""
    places, captions = np.full(len(table.dense()), -1), list(earlier)
    for value, entities in table.by_value():
        tags = [tag for tag in table.known if value in table.groups[tag]]
        names = ", ".join(tag for tag in tags if isinstance(tag, str))
        figures = ", ".join(str(tag) for tag in tags if not isinstance(tag, str))
        places[entities] = len(captions)
        captions.append(f"{names} ({figures})" if names and figures else names or figures)
    return places, captions


def _cells_at(mesh: Any, dim: int, entities: Indices) -> Indices:
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    neighbours = mesh.topology.connectivity(dim, mesh.topology.dim)
    return neighbours.array[neighbours.offsets[entities]]


def _outlines(mesh: Any, dim: int, entities: Indices) -> Array:
    cell_type, topology = mesh.basix_cell(), mesh.topology
    cells, sides = _cells_at(mesh, dim, entities), basix.topology(cell_type)[dim]
    topology.create_connectivity(topology.dim, dim)
    own = topology.connectivity(topology.dim, dim).array.reshape(-1, len(sides))[cells]
    pieces = _PIECES_OF_A_CURVED_EDGE if mesh.geometry.cmaps[0].degree > 1 else 1
    order = _AROUND[len(sides[0])]
    steps = np.linspace(0, len(order) - 1, pieces * (len(order) - 1) + 1)
    points = np.zeros((len(entities), len(steps), mesh.geometry.dim))
    for side, vertices in enumerate(sides):
        corners = basix.geometry(cell_type)[np.array(vertices)[order]]
        path = np.transpose([np.interp(steps, np.arange(len(order)), x) for x in corners.T])
        chosen = own[:, side] == entities
        points[chosen] = in_cells(mesh, cells[chosen], np.ascontiguousarray(path))
    return points
