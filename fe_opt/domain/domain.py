"""A mesh with tagged parts, and the measures, boundaries and submeshes that select them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import ArrayLike

from fe_opt.domain.entities import (
    everywhere,
    exterior_facets,
    interior_facet_pairs,
    with_ghosts,
)
from fe_opt.domain.submesh import linked_submesh
from fe_opt.domain.tags import Groups, Tag, TagTable
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, Indices, anywhere


@dataclass(frozen=True, eq=False)
class Boundary:
    """Facets of a mesh, as local indices, for the `on` of a boundary condition."""

    mesh: Mesh
    facets: Indices


class Domain:
    """A DOLFINx mesh whose cells and facets carry tags. Every method is collective.

    A tag is a name or a number. Several tags select their union, and none selects everything.

    Args:
        mesh: The mesh.
        cell_tags: Integer markers of cells.
        facet_tags: Integer markers of facets, on the boundary or inside.
        cell_groups: Names (or further numbers) for one value of `cell_tags`, or for several.
        facet_groups: The same for `facet_tags`.

    Attributes:
        curves: By facet tag, a function that takes coordinates of shape (3, n) to the nearest
            points of the true curve or surface. Refinement moves new nodes there.
    """

    def __init__(
        self,
        mesh: Mesh,
        cell_tags: MeshTags | None = None,
        facet_tags: MeshTags | None = None,
        *,
        cell_groups: Groups | None = None,
        facet_groups: Groups | None = None,
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise ProblemError(f"A Domain wraps a DOLFINx mesh, not a {type(mesh).__name__}.")
        self.mesh = mesh
        self.curves: dict[Tag, Callable[[Array], ArrayLike]] = {}
        self._cells = TagTable(mesh, "cell", cell_tags, cell_groups or {})
        self._facets = TagTable(mesh, "facet", facet_tags, facet_groups or {})
        self._interior_facets: list[tuple[int, Indices]] = []
        self._submeshes: dict[tuple[int, tuple[int, ...]], Mesh] = {}

    @property
    def cell_tags(self) -> MeshTags | None:
        """The markers of cells, ghosts included."""
        return self._cells.markers

    @property
    def facet_tags(self) -> MeshTags | None:
        """The markers of facets, ghosts included."""
        return self._facets.markers

    def dx(self, *tags: Tag, degree: int | None = None) -> ufl.Measure:
        """The measure on the tagged cells, with a quadrature `degree` if given."""
        return self._measure("dx", self._cells.values(tags), self.cell_tags, degree)

    def ds(self, *tags: Tag, degree: int | None = None) -> ufl.Measure:
        """The measure on the tagged facets of the boundary."""
        for tag in tags:
            if not self._anywhere(np.intersect1d(self._facets.find([tag]), self._exterior())):
                raise ProblemError(f"The facets tagged {tag!r} lie inside the mesh: use dS.")
        return self._measure("ds", self._facets.values(tags), self.facet_tags, degree)

    def dS(self, *tags: Tag, degree: int | None = None) -> ufl.Measure:
        """The measure on the tagged interior facets.

        Where the two cells of a facet have different numbers as tags, "+" is the side of the
        smaller. So the sides of an interface do not depend on the partition.
        """
        for tag in tags:
            if not self._anywhere(np.setdiff1d(self._facets.find([tag]), self._exterior())):
                raise ProblemError(f"The facets tagged {tag!r} lie on the boundary: use ds.")
        if tags and not self._interior_facets:
            self._interior_facets += [
                (value, interior_facet_pairs(self.mesh, facets, self._cells.dense()).ravel())
                for value, facets in self._facets.by_value()
            ]
        data = self._interior_facets if tags else None
        return self._measure("dS", self._facets.values(tags), data, degree)

    def boundary(self, *tags: Tag) -> Boundary:
        """The tagged facets, for the `on` of a `Dirichlet` condition."""
        return Boundary(self.mesh, self._facets.find(tags) if tags else self._exterior())

    def submesh(self, *tags: Tag, dim: int | None = None) -> Mesh:
        """A mesh of the tagged cells or facets, on which to build a function space.

        Its functions can be used in this domain's integrals as they are, with no entity maps.
        The same selection gives the same mesh.

        Args:
            tags: All of cells or all of facets.
            dim: The dimension of the submesh. Needed when a tag marks both cells and facets,
                and for the whole boundary (no tags).
        """
        table = self._table_for(tags, dim)
        key = (table.dim, table.values(tags))
        if key not in self._submeshes:
            if tags:
                entities = table.find(tags)
            elif table is self._facets:
                entities = self._exterior()
            else:
                entities = everywhere(self.mesh, table.dim)
            self._submeshes[key] = linked_submesh(self.mesh, table.dim, entities)
        return self._submeshes[key]

    def __repr__(self) -> str:
        cells = self.mesh.topology.index_map(self.mesh.topology.dim).size_global
        return (
            f"<Domain of {cells} cells ({self.mesh.topology.cell_name()}), "
            f"cell tags {self._cells.known}, facet tags {self._facets.known}>"
        )

    def _table_for(self, tags: tuple[Tag, ...], dim: int | None) -> TagTable:
        tables = [table for table in (self._cells, self._facets) if dim in (None, table.dim)]
        if not tables:
            raise ProblemError(
                f"A submesh has dimension {self._cells.dim} or {self._facets.dim}, not {dim!r}."
            )
        if len(tables) == 1:
            return tables[0]
        fitting = [table for table in tables if all(tag in table.known for tag in tags)]
        if len(fitting) == 2:
            raise ProblemError(
                f"submesh{tags!r} could mean cells or facets: "
                f"add dim={self._cells.dim} or dim={self._facets.dim}."
            )
        if not fitting:
            raise ProblemError(
                f"The tags {list(tags)} are neither all cell tags, which are "
                f"{self._cells.known}, nor all facet tags, which are {self._facets.known}."
            )
        return fitting[0]

    def _measure(
        self, kind: str, values: tuple[int, ...], data: object, degree: int | None
    ) -> ufl.Measure:
        return ufl.Measure(
            kind,
            domain=self.mesh,
            subdomain_id=(values[0] if len(values) == 1 else values) if values else "everywhere",
            subdomain_data=data,
            metadata=None if degree is None else {"quadrature_degree": degree},
        )

    def _exterior(self) -> Indices:
        return with_ghosts(self.mesh, self._facets.dim, exterior_facets(self.mesh))

    def _anywhere(self, entities: Indices) -> bool:
        return anywhere(self.mesh.comm, len(entities))


def tag_tables(domain: Domain) -> tuple[TagTable, TagTable]:
    """Those of the cells and of the facets."""
    return domain._cells, domain._facets  # noqa: SLF001
