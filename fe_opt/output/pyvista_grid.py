"""Fields and meshes for PyVista, which is optional."""

from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import dolfinx.plot
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from fe_opt.domain.domain import Domain
from fe_opt.domain.entities import everywhere
from fe_opt.errors import ProblemError
from fe_opt.output.cellwise import lagrange_parts
from fe_opt.parallel import gather_large, on_root

if TYPE_CHECKING:
    from pyvista import UnstructuredGrid


def to_pyvista(subject: ufl.core.expr.Expr | Domain | Mesh) -> "UnstructuredGrid | None":
    """A field or a mesh as a `pyvista.UnstructuredGrid` on rank 0, None on the others. Collective.

    Args:
        subject: A Function or an expression, whose values become the grid's active data; or a
            mesh, or a `Domain`, whose cells get their `tag` (−1 for none).
    """
    if find_spec("pyvista") is None:
        raise ProblemError("to_pyvista needs PyVista: pip install 'fe-opt[pyvista]'.")
    function = _as_function(subject)
    space, mesh = function.function_space, function.function_space.mesh
    cells = everywhere(mesh, mesh.topology.dim, ghosts=False)
    values = function.x.array.reshape(-1, space.dofmap.bs)
    is_cellwise = space.ufl_element().degree == 0
    if is_cellwise:
        layout = dolfinx.plot.vtk_mesh(mesh, mesh.topology.dim, cells)
        values = values[space.dofmap.list[cells, 0]]
    else:
        layout = dolfinx.plot.vtk_mesh(space, cells)
    if function.ufl_shape == (2,):  # VTK's vectors have three components
        values = np.pad(values, ((0, 0), (0, 1)))
    ranks = gather_large(mesh.comm, (layout, values if function.ufl_shape else values[:, 0]))

    def join() -> Any:
        import pyvista

        grids = []
        for (nodes, kinds, points), data in ranks or ():
            if len(kinds):
                grids.append(grid := pyvista.UnstructuredGrid(nodes, kinds, points))
                (grid.cell_data if is_cellwise else grid.point_data)[function.name] = data
        is_continuous = is_cellwise or not space.ufl_element().discontinuous
        return pyvista.merge(grids, merge_points=is_continuous) if len(grids) > 1 else grids[0]

    return on_root(mesh.comm, join)


def _as_function(subject: Any) -> fem.Function:
    if isinstance(subject, Domain | Mesh):
        domain = subject if isinstance(subject, Domain) else Domain(subject)
        tags = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)), name="tag")
        tags.x.array[:] = -1
        if (markers := domain.cell_tags) is not None:
            tags.x.array[tags.function_space.dofmap.list[markers.indices, 0]] = markers.values
        return tags
    if not isinstance(subject, ufl.core.expr.Expr):
        raise ProblemError(
            "to_pyvista takes a Function, an expression, a Domain or a mesh, not a "
            f"{type(subject).__name__}."
        )
    first, *others = lagrange_parts(subject)
    if others:
        raise ProblemError("A grid holds one part of a mixed function: give it u.sub(i).")
    return first
