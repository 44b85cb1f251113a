"""Integrals with dP as sums over points.

DOLFINx takes each vertex from whichever cell comes first. So what jumps there would depend on the
partition, and a submesh would miss some of the vertices on its border.
"""

import basix
import numpy as np
import ufl
from dolfinx import la
from dolfinx.mesh import Mesh

from fe_opt.assembly.points import CellPoints
from fe_opt.domain.entities import mesh_of
from fe_opt.domain.location import Location, cell_vertices, locate, locate_vertices
from fe_opt.domain.reference_cell import reference_midpoint
from fe_opt.domain.regions import integration_entities
from fe_opt.upstream import is_same_mesh


class _Vertices(CellPoints):
    def find_in(self, mesh: Mesh) -> Location:
        is_own = is_same_mesh(mesh, self.mesh)
        return super().find_in(mesh) if is_own else locate(mesh, self.coordinates())


def as_point_sum(integral: ufl.Integral) -> ufl.Integral:
    """The same integral, unless it is one over vertices. Collective."""
    if integral.integral_type() != "vertex":
        return integral
    mesh = mesh_of(integral.ufl_domain())
    cells, corners = integration_entities(integral).T
    marks = la.vector(mesh.topology.index_map(0), dtype=np.int32)
    marks.array[cell_vertices(mesh)[cells, corners]] = 1
    marks.scatter_reverse(la.InsertMode.add)
    marks.scatter_forward()
    cells, corners = locate_vertices(mesh, marks.array > 0)
    reference = basix.geometry(mesh.basix_cell())[corners]
    vertices = _Vertices(mesh, cells, reference, reference_midpoint(mesh))
    return vertices.sum(integral.integrand()).integrals()[0]
