"""Writing a mesh with its tags, as a gmsh 2.2 text file."""

import io
from collections.abc import Iterator

import basix
import dolfinx.io.gmsh
import dolfinx.mesh
import numpy as np

from fe_opt.domain.formats.description import label_sets
from fe_opt.domain.formats.gmsh_elements import type_of
from fe_opt.domain.markers import UNMARKED, GroupValues
from fe_opt.domain.whole_mesh import WholeMesh
from fe_opt.parallel import Indices


def as_gmsh(whole: WholeMesh) -> bytes:
    """The file's content. An element is listed once for each of its groups."""
    cell = basix.CellType[whole.shape]
    element = basix.create_element(
        basix.ElementFamily.P, cell, whole.degree, basix.LagrangeVariant.equispaced
    )
    names, tables = [], []
    side_shape = basix.cell.subentity_types(cell)[-2][0]
    cells, local = np.nonzero(whole.markers[:, 1:] != UNMARKED)
    sides = whole.cells[cells[:, None], _facet_nodes(element, side_shape)[local]]
    once = np.unique(label_sets(sides), return_index=True)[1]
    for dim, shape, nodes, markers, groups in (
        (whole.dimension, cell, whole.cells, whole.markers[:, 0], whole.cell_groups),
        (
            whole.dimension - 1,
            side_shape,
            sides[once],
            whole.markers[cells, 1 + local][once],
            whole.facet_groups,
        ),
    ):
        numbered = list(_numbered(groups))
        names += [f'{dim} {number} "{name}"' for number, name, _ in numbered if name is not None]
        members = {number: np.isin(markers, values) for number, _, values in numbered}
        for number, chosen in members.items():
            tables.append(_rows(shape.name, whole.degree, nodes[chosen], [number, number]))
        if shape == cell:
            rest = ~np.any([np.zeros(len(nodes), bool), *members.values()], axis=0)
            tables.append(_rows(shape.name, whole.degree, nodes[rest], []))

    file = io.StringIO()
    file.write("$MeshFormat\n2.2 0 8\n$EndMeshFormat\n")
    file.write("\n".join(["$PhysicalNames", str(len(names)), *names, "$EndPhysicalNames\n"]))
    file.write(f"$Nodes\n{len(whole.points)}\n")
    points = np.pad(whole.points, ((0, 0), (0, 3 - whole.points.shape[1])))
    file.write(_numbered_lines(1, points, "%r"))
    file.write(f"$EndNodes\n$Elements\n{sum(map(len, tables))}\n")
    for start, table in zip(np.cumsum([1, *map(len, tables)]), tables, strict=False):
        file.write(_numbered_lines(start, table, "%d"))
    file.write("$EndElements\n")
    return file.getvalue().encode()


def _numbered_lines(first: int, table: np.ndarray, style: str) -> str:
    """Several times faster than np.savetxt."""
    rows = np.column_stack([first + np.arange(len(table)), table])
    return (f"%d{f' {style}' * table.shape[1]}\n" * len(rows)) % tuple(rows.ravel().tolist())


def _facet_nodes(element: basix.finite_element.FiniteElement, side: basix.CellType) -> Indices:
    """The cell's nodes on each facet, in the order of that facet's own element."""
    corners = basix.topology(element.cell_type)[-2]
    if element.degree == 1 or side == basix.CellType.point:
        return np.array(corners)
    parts = [part for dim in basix.topology(side) for part in dim]
    vertices = basix.geometry(element.cell_type)[corners]
    places = np.stack([vertices[:, part].mean(axis=1) for part in parts], axis=1)
    nearest = np.linalg.norm(places[:, :, None] - element.points, axis=3).argmin(axis=2)
    return nearest[:, : 6 if side == basix.CellType.triangle else None]


def _numbered(groups: GroupValues) -> Iterator[tuple[int, str | None, tuple[int, ...]]]:
    """Number, name and marker values. A name takes the number that has the same values, if free."""
    unnamed = {tag: values for tag, values in groups.items() if not isinstance(tag, str)}
    fresh = max(unnamed, default=0)
    for name, values in groups.items():
        if isinstance(name, str):
            number = next((n for n, own in unnamed.items() if own == values), None)
            number = (fresh := fresh + 1) if number is None else number
            unnamed.pop(number, None)
            yield number, " ".join(name.splitlines()), values
    for number, values in unnamed.items():
        # gmsh writes 0 for "in no group", so that number needs a name to count.
        yield number, None if number else "0", values


def _rows(shape: str, degree: int, nodes: Indices, tags: list[int]) -> Indices:
    if shape != "point":
        order = dolfinx.io.gmsh.cell_perm_array(dolfinx.mesh.to_type(shape), nodes.shape[1])
        nodes = nodes[:, np.argsort(order)]
    heading = [type_of(shape, 1 if shape == "point" else degree), len(tags), *tags]
    return np.column_stack([np.tile(heading, (len(nodes), 1)), 1 + nodes])
