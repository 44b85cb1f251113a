"""Sets of points as measures: a sum over points is then a form like any other."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from fe_opt.assembly.dofs import PointSpace
from fe_opt.assembly.sparse import first_index
from fe_opt.domain.entities import everywhere
from fe_opt.domain.location import Location, locate
from fe_opt.domain.nearest import distance_from, onto
from fe_opt.domain.reference_cell import push_forward, reference_midpoint
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, Indices, anywhere
from fe_opt.symbolic.structure import domains
from fe_opt.upstream import is_same_mesh

# Far enough inside a cell to tell it from its neighbours, despite round-off.
_NUDGE = 1e-4


class PointSet:
    """Points fixed in space. Each rank lists some; they may lie in any rank's cells."""

    def __init__(self, mesh: Mesh, coordinates: Array) -> None:
        self.mesh = mesh
        self.count = len(coordinates)
        self.domains = [mesh.ufl_domain()]
        self._coordinates = coordinates
        self._located: dict[ufl.Mesh, tuple[Any, Location | None]] = {}

    def sum(self, summand: ufl.core.expr.Expr) -> ufl.Form:
        """The form that sums a scalar expression over the points."""
        self.domains += [each for each in domains(summand) if each not in self.domains]
        return summand * ufl.Measure("custom", domain=self.mesh, subdomain_data=self)

    def space(self, shape: tuple[int, ...] = ()) -> PointSpace:
        """The space with one value of this shape at each point."""
        return PointSpace(self.mesh.ufl_domain(), shape, self.count)

    def ufl_id(self) -> int:
        """What UFL asks of a measure's data."""
        return id(self)

    def coordinates(self) -> Array:
        """Where this rank's points are now."""
        return self._coordinates

    def find_in(self, mesh: Mesh) -> Location:
        """The cells of a mesh that hold the points. Collective."""
        nodes, location = self._located.get(mesh.ufl_domain(), (None, None))
        if anywhere(mesh.comm, not np.array_equal(nodes, mesh.geometry.x)) or location is None:
            location = self._locate(mesh)
            self._located[mesh.ufl_domain()] = (mesh.geometry.x.copy(), location)
        return location

    def locate_in(self, mesh: Mesh) -> Location:
        """As `find_in`, but a point outside the mesh is an error."""
        location = self.find_in(mesh)
        if anywhere(mesh.comm, not location.found.all()):
            lost = np.concatenate(mesh.comm.allgather(self.coordinates()[~location.found]))
            others = f"; {len(lost) - 1} more lie outside too" if len(lost) > 1 else ""
            raise ProblemError(
                f"The point {tuple(lost[0].tolist())} lies outside the mesh of a function that "
                f"is evaluated there, by {distance_from(mesh, lost[0]):.3g}{others}."
            )
        return location

    def _locate(self, mesh: Mesh) -> Location:
        return locate(mesh, self.coordinates())


class Stations(PointSet):
    """A user's points, which all ranks have. Those just off a mesh count as on it.

    Attributes:
        everyones: All of them, of which this rank lists its `share`.
    """

    def __init__(self, mesh: Mesh, everyones: Array) -> None:
        ends = np.linspace(0, len(everyones), mesh.comm.size + 1).astype(int)
        self.everyones, self.share = everyones, slice(*ends[mesh.comm.rank :][:2])
        super().__init__(mesh, everyones[self.share])

    def _locate(self, mesh: Mesh) -> Location:
        location = locate(mesh, self.coordinates())
        if anywhere(mesh.comm, not location.found.all()):
            return locate(mesh, onto(mesh, self.coordinates()))
        return location


class CellPoints(PointSet):
    """Points that are fixed in this rank's cells, and move with the mesh.

    Args:
        mesh: The mesh.
        cells: The cell of each point.
        reference: Its reference coordinates.
        centres: The centre of the cell or facet for which the point stands. Functions that jump
            at the point are taken from that side.
        facets: The local number of that facet, if there is one.
    """

    def __init__(
        self,
        mesh: Mesh,
        cells: Indices,
        reference: Array,
        centres: Array,
        facets: Indices | None = None,
    ) -> None:
        super().__init__(mesh, reference)
        self.cells, self.facets = cells, facets
        self._reference, self._centres = reference, centres

    def coordinates(self) -> Array:
        return push_forward(self.mesh, self.cells, self._reference)

    def find_in(self, mesh: Mesh) -> Location:
        if is_same_mesh(mesh, self.mesh):
            numbers = first_index(mesh.comm, self.count) + np.arange(self.count)
            found = np.ones(self.count, dtype=bool)
            return Location(numbers, self.cells, self._reference, np.zeros(self.count), found)
        probes = self._reference + _NUDGE * (self._centres - self._reference)
        return locate(mesh, self.coordinates(), push_forward(self.mesh, self.cells, probes))


def is_point_sum(integral: ufl.Integral) -> bool:
    """Whether an integral is a sum over a `PointSet`."""
    return isinstance(integral.subdomain_data(), PointSet)


def nodes_of(space: fem.FunctionSpace) -> CellPoints:
    """The nodes of a Lagrange space, in the order of its owned dofs."""
    mesh = space.mesh
    dofs = space.dofmap.list[everywhere(mesh, mesh.topology.dim, ghosts=False)]
    first = np.unique(dofs, return_index=True)[1][: space.dofmap.index_map.size_local]
    cells, local = np.divmod(first, dofs.shape[1])
    return CellPoints(
        mesh, cells, space.element.interpolation_points[local], reference_midpoint(mesh)
    )
