"""A polynomial degree for each cell, as ties between the dofs of the highest degree.

An edge or face has the lowest degree of its cells. Some of the nodes on it determine a polynomial
of that degree, and the others are tied to them.
"""

from collections.abc import Callable, Iterator

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.dofs import cell_dofs, global_dofs, owned_size
from fe_opt.assembly.sparse import from_entries
from fe_opt.assembly.variables import Layout
from fe_opt.conditions.condition import Condition, Enrich, Rewrite, block_of
from fe_opt.conditions.dof_constraint import DofConstraint
from fe_opt.conditions.dof_selection import listed_dofs
from fe_opt.domain.entities import everywhere, least_around
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, Indices, anywhere, fail_together
from fe_opt.symbolic.plain_numbers import as_floats


class VariableDegree(Condition):
    """Lowers the degree of a Lagrange space cell by cell, and keeps its continuity. Collective.

    It goes into `bcs`. The state is stored, and assembled, at the space's own degree.

    Args:
        space: The state's space `V`, or a part of it, of the highest degree wanted.
        degree: A `Function`, or a function of coordinates of shape (3, n). It is read now, at the
            midpoints of the cells.
    """

    def __init__(
        self, space: fem.FunctionSpace, degree: fem.Function | Callable[[Array], ArrayLike]
    ) -> None:
        super().__init__(space)
        element = space.ufl_element()
        is_lagrange = not element.is_mixed and element.element_family == basix.ElementFamily.P
        if not (is_lagrange and space.element.interpolation_ident):
            raise ProblemError(
                "VariableDegree needs a Lagrange space. Of a mixed one, give each part, V.sub(i)."
            )
        self._degrees = _cell_degrees(space, degree)

    def _restated(self, enrich: Enrich, rewrite: Rewrite) -> Condition:
        cellwise = fem.Function(fem.functionspace(self._space.mesh, ("DG", 0)))
        dofs = cellwise.function_space.dofmap.list[: len(self._degrees), 0]
        cellwise.x.array[dofs] = self._degrees + 1
        cellwise.x.scatter_forward()
        return VariableDegree(enrich(self._space), cellwise)

    def _resolve(self, cache: DependencyCache, layout: Layout) -> DofConstraint:
        space, mesh = self._space, self._space.mesh
        block = block_of(space, layout.spaces, "a VariableDegree")
        entries = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0)), *self._entries()]
        tied, sources, weights = (
            np.concatenate([array.ravel() for array in each]) for each in zip(*entries, strict=True)
        )
        rows, columns = global_dofs(space, tied), global_dofs(space, sources)
        matrix = from_entries(mesh.comm, (owned_size(space),) * 2, rows, columns, weights)
        zero, selection = ufl.zero(space.value_shape), listed_dofs(space, tied)
        return DofConstraint(block, space, zero, selection, matrix, is_part_of_space=True)

    def _entries(self) -> Iterator[tuple[np.ndarray, ...]]:
        """Local positions of tied dofs and their sources, with weights. One cell gives each."""
        mesh, element = self._space.mesh, self._space.ufl_element()
        cells = everywhere(mesh, mesh.topology.dim, ghosts=False)
        shape = (len(cells), element.basix_element.dim, element.block_size)
        dofs = cell_dofs(self._space, cells).reshape(shape)
        numbers = mesh.topology.original_cell_index
        for dim in range(1, mesh.topology.dim + 1):
            degrees = least_around(mesh, dim, self._degrees)
            # Which nodes are kept, and take Dirichlet values, must not depend on the partition.
            is_first = least_around(mesh, dim, numbers[cells]) == numbers[cells, None]
            for entity, degree in np.ndindex(degrees.shape[1], element.degree):
                chosen = dofs[is_first[:, entity] & (degrees[:, entity] == degree)]
                if len(chosen):
                    tied, kept, weights = _ties(element.basix_element, degree, dim, entity)
                    yield np.broadcast_arrays(chosen[:, tied], chosen[:, kept], weights[:, None])


def _cell_degrees(space: fem.FunctionSpace, degree: object) -> Indices:
    mesh, element = space.mesh, space.ufl_element()
    cellwise = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    with fail_together(mesh.comm):
        try:
            if not callable(degree):  # DOLFINx would take a number for a function's address.
                raise TypeError(type(degree).__name__)
            is_field = isinstance(degree, fem.Function)
            cellwise.interpolate(degree if is_field else lambda x: as_floats(degree(x)))
        except Exception as error:
            raise ProblemError(
                "The degree is a scalar Function, or takes coordinates of shape (3, n) to n "
                f"numbers; but it failed: {error!r}"
            ) from error
    cells = everywhere(mesh, mesh.topology.dim, ghosts=False)
    values = cellwise.x.array[cellwise.function_space.dofmap.list[cells, 0]]
    lowest = 0 if element.discontinuous else 1
    if anywhere(mesh.comm, not np.isin(values.round(8), range(lowest, element.degree + 1)).all()):
        raise ProblemError(
            f"The degree of each cell is a whole number from {lowest} to that of the space, "
            f"{element.degree}."
        )
    return np.rint(values).astype(int)


def _ties(
    element: basix.finite_element.FiniteElement, degree: int, dim: int, entity: int
) -> tuple[Indices, Indices, Array]:
    """Tied node, source node and weight, for all that makes one entity of a cell of `degree`."""
    import scipy.linalg

    lower = basix.create_element(
        element.family,
        element.cell_type,
        degree,
        basix.LagrangeVariant.gll_warped,
        discontinuous=element.discontinuous,
    )
    table = lower.tabulate(0, element.points)[0, :, :, 0]
    kept, functions = [], []
    parts = basix.cell.sub_entity_connectivity(element.cell_type)[dim][entity][: dim + 1]
    for part_dim, members in enumerate(parts):
        for part in members:
            nodes, own = element.entity_dofs[part_dim][part], lower.entity_dofs[part_dim][part]
            if own:
                pivots = scipy.linalg.qr(table[np.ix_(nodes, own)].T, mode="r", pivoting=True)[1]
                kept += [nodes[pivot] for pivot in pivots[: len(own)]]
                functions += own
    tied = np.setdiff1d(element.entity_dofs[dim][entity], kept).astype(int)
    weights = table[np.ix_(tied, functions)] @ np.linalg.inv(table[np.ix_(kept, functions)])
    rows, columns = np.nonzero(np.abs(weights) > 1e-13)
    return tied[rows], np.array(kept, dtype=int)[columns], weights[rows, columns]
