"""An order of the dofs that depends on the mesh as it was given, and not on the partition.

Cells are sorted by the input numbers of their vertices. A dof goes with the first of its cells,
and has the value that it has in that cell's reference orientation.
"""

from typing import Any

import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from fe_opt.assembly.dofs import cell_dofs, hats_at_dofs, owned_size, unmixed_parts
from fe_opt.domain.entities import everywhere, least_over_ranks
from fe_opt.domain.orientation import was_oriented
from fe_opt.domain.reference_cell import cell_nodes
from fe_opt.parallel import Array, Indices, gather_large, scatter_large


class Numbering:
    """Moves rows of owned dofs to rank 0, in that order, and back. Every method is collective.

    Attributes:
        description: What another space must share for the order to mean the same, as JSON.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        self._space, self._comm, mesh = space, space.mesh.comm, space.mesh
        cells = everywhere(mesh, mesh.topology.dim, ghosts=False)
        corners = mesh.geometry.dofmaps[0][cells, : mesh.ufl_cell().num_vertices]
        ids, self._parts = mesh.geometry.input_global_indices[corners], [*unmixed_parts(space)]
        hats = [hats_at_dofs(part) for part in self._parts]
        self._dofs = np.hstack([cell_dofs(part, cells) for part in self._parts])
        self._starts = np.cumsum([0, *map(len, hats)])
        places = np.hstack(
            [
                start + _places(part, ids, table)
                for start, part, table in zip(self._starts, self._parts, hats, strict=False)
            ]
        )
        keys = _cell_numbers(mesh, ids)[:, None] * self._starts[-1] + places
        index_map, size = space.dofmap.index_map, space.dofmap.index_map_bs
        self._chosen = least_over_ranks(index_map, size, self._dofs, keys) == keys
        self._vector = la.vector(index_map, size)

        gathered = gather_large(self._comm, keys[self._chosen]) or [keys[:0, 0]]
        self._order, self._ends = (
            np.argsort(np.concatenate(gathered)),
            np.cumsum([*map(len, gathered)]),
        )
        rows, columns = np.nonzero(self._chosen)
        vertices = cell_nodes(mesh, cells)[:, : corners.shape[1]]
        self.description = self._describe(
            np.einsum("nv,nvd->nd", np.vstack(hats)[columns], vertices[rows])
        )

    def to_root(self, rows: Array) -> Array:
        """Rows of all dofs on rank 0, and empty ones elsewhere."""
        chosen = np.empty((len(rows), int(self._chosen.sum())))
        for row, owned in zip(chosen, rows, strict=True):
            self._vector.array[: len(owned)] = owned
            self._vector.scatter_forward()
            row[:] = self._transformed(self._vector.array[self._dofs], "Tt_apply")[self._chosen]
        return self._gathered(chosen)

    def from_root(self, rows: Array | None) -> Array:
        """The opposite of `to_root`."""
        shares = None
        if rows is not None:
            shares = np.split(rows[:, np.argsort(self._order)], self._ends[:-1], axis=1)
        chosen = scatter_large(self._comm, shares)
        result = np.empty((len(chosen), owned_size(self._space)))
        for owned, row in zip(result, chosen, strict=True):
            values = np.zeros(self._dofs.shape)
            values[self._chosen] = row
            self._vector.array[:] = 0.0
            values = self._transformed(values, "Tt_inv_apply")
            self._vector.array[self._dofs[self._chosen]] = values[self._chosen]
            self._vector.scatter_reverse(la.InsertMode.add)
            owned[:] = self._vector.array[: len(owned)]
        return result

    def _gathered(self, rows: Array) -> Array:
        return np.hstack(gather_large(self._comm, rows) or [rows[:, :0]])[:, self._order]

    def _transformed(self, values: Array, operation: str) -> Array:
        topology = self._space.mesh.topology
        for part, start, end in zip(self._parts, self._starts, self._starts[1:], strict=False):
            if part.element.needs_dof_transformations:
                topology.create_entity_permutations()
                own = np.ascontiguousarray(values[:, start:end])
                if len(own):
                    permutations = topology.get_cell_permutation_info()[: len(own)]
                    apply = getattr(part.element, operation)
                    apply(own.reshape(-1), permutations, part.ufl_element().block_size)
                values[:, start:end] = own
        return values

    def _describe(self, positions: Array) -> dict[str, Any]:
        positions = self._gathered(positions.T)
        weights = np.sin(np.arange(positions.shape[1]) * 1.0)
        found = {
            "element": [_name(part) for part in self._parts],
            "dofs": positions.shape[1],
            "landmark": (positions * weights).sum(axis=1).tolist(),
            "extent": float(np.abs(positions).max(initial=0.0)),
        }
        # Moments change with the winding, and those inside a cell do not show it in the landmark.
        if was_oriented(self._space.mesh.ufl_domain()) and any(map(_has_moments, self._parts)):
            found["oriented"] = True
        return self._comm.bcast(found)


def difference(stored: dict[str, Any], own: dict[str, Any]) -> str | None:
    """How the space of a stored `description` differs from another, in words."""
    if stored["element"] != own["element"]:
        return f"another element: {' × '.join(stored['element'])}, not {' × '.join(own['element'])}"
    if stored["dofs"] != own["dofs"]:
        return f"another mesh: it has {stored['dofs']} dofs, not {own['dofs']}"
    if (orient := "oriented" in stored) != ("oriented" in own):
        return f"a mesh that was read with orient={orient}, whose cells may wind otherwise"
    is_same = len(stored["landmark"]) == len(own["landmark"]) and np.allclose(
        stored["landmark"], own["landmark"], rtol=0, atol=1e-12 * own["extent"] * own["dofs"] ** 0.5
    )
    return None if is_same else "another mesh: its nodes lie elsewhere, or are numbered otherwise"


def _has_moments(space: fem.FunctionSpace) -> bool:
    return not (space.ufl_element().is_real or space.element.interpolation_ident)


def _name(space: fem.FunctionSpace) -> str:
    element = space.ufl_element()
    words = [element.cell_type.name, str(space.value_shape)]
    if element.is_real or element.is_quadrature:
        return " ".join(["real" if element.is_real else "quadrature", *words])
    scalar = element.basix_element
    flags = ["discontinuous"] * scalar.discontinuous + ["symmetric"] * element.is_symmetric
    # The variants of point values show in the landmark.
    is_nodal = scalar.interpolation_is_identity
    variants = [] if is_nodal else [scalar.lagrange_variant.name, scalar.dpc_variant.name]
    return " ".join([f"{scalar.family.name}{scalar.degree}", *words, *flags, *variants])


def _cell_numbers(mesh: Mesh, ids: Indices) -> Indices:
    gathered, shares = gather_large(mesh.comm, np.sort(ids, axis=1)), None
    if gathered is not None:
        numbers = np.argsort(np.lexsort(np.concatenate(gathered).T[::-1]))
        shares = np.split(numbers, np.cumsum([*map(len, gathered)])[:-1])
    return scatter_large(mesh.comm, shares)


def _places(space: fem.FunctionSpace, ids: Indices, hats: Array) -> Indices:
    """The place of each dof in its cell. The cells of a facet submesh turn with the partition."""
    if space.ufl_element().is_real or not space.element.interpolation_ident:
        return np.broadcast_to(np.arange(len(hats)), (len(ids), len(hats)))
    # Weights that go with the order of the vertices' numbers, and tell all points apart.
    weights = np.exp(np.sqrt(2) * np.argsort(np.argsort(ids, axis=1), axis=1))
    return np.argsort(np.argsort((weights @ hats.T).round(8), axis=1, kind="stable"), axis=1)
