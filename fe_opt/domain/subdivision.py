"""The mesh of some children, with the shape and the tags of their parents."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from mpi4py import MPI

import basix
import numpy as np
from numpy.typing import ArrayLike

from fe_opt.domain.children import Children
from fe_opt.domain.markers import UNMARKED
from fe_opt.domain.slices import SortedKeys, fetch, starts
from fe_opt.domain.validity import oriented_volume
from fe_opt.domain.whole_mesh import WholeMesh
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, Flags, Indices, fail_together
from fe_opt.symbolic.plain_numbers import as_floats

type Curve = Callable[[Array], ArrayLike]


def subdivide(
    coarse: WholeMesh, children: Children, curves: Mapping[int, Curve], comm: MPI.Comm
) -> WholeMesh:
    """A slice of the fine mesh from one of the coarse mesh. Collective.

    Stored fields rely on the numbers: cells are in the order of `children`, and nodes in that of
    their names. `curves` move the new nodes on the facets of each marker value.
    """
    count = len(coarse.points)
    keys = fetch(comm, _random_keys(count, int(starts(comm, count)[comm.rank])), coarse.cells)
    positions = fetch(comm, coarse.points, coarse.cells)
    with fail_together(comm):
        fine, names, is_new = _piece(coarse, children, keys, positions)
    by_name = SortedKeys(comm, names)
    if curves:
        # A rank may have a node of a facet, and not the facet.
        moves = [(curves[v], by_name.anywhere(is_new & _on_facets(fine, v))) for v in curves]
        with fail_together(comm):
            _snap(fine, moves)
    return replace(fine, points=by_name.arrange(fine.points), cells=by_name.numbers[fine.cells])


def _piece(
    coarse: WholeMesh, children: Children, keys: Indices, positions: Array
) -> tuple[WholeMesh, Indices, Flags]:
    """This rank's children as a mesh of their own, the names of its nodes, and which are new.

    `keys` and `positions` are those of each node of each coarse cell.
    """
    old, new = _element(coarse.shape, coarse.degree), _element(children.shape, coarse.degree)
    if not len(children.parents):
        nothing = replace(
            coarse,
            shape=children.shape,
            points=np.zeros((0, positions.shape[2])),
            cells=np.zeros((0, new.dim), np.int64),
            markers=np.zeros((0, 1 + len(new.entity_dofs[-2])), np.int32),
        )
        return nothing, np.zeros(0, np.uint64), np.zeros(0, bool)
    straight = _element(children.shape, 1).tabulate(0, new.points)[0, :, :, 0]
    # Children come in few patterns, so bases are tabulated once for each.
    flat = children.corners.reshape(len(children.parents), -1)
    codes = _numerators(flat) @ _random_keys(flat.shape[1])
    _, firsts, patterns = np.unique(codes, return_index=True, return_inverse=True)
    corners = children.corners[firsts]
    nodes = straight @ corners

    names = _names(coarse.shape, keys, children.parents, nodes, patterns)
    names, first, cells = np.unique(names, return_index=True, return_inverse=True)
    child, local = np.divmod(first, new.dim)
    table = _tabulated(old, nodes)[patterns[child], local]
    points = np.einsum("nk,nkd->nd", table, positions[children.parents[child]])

    sides = _parent_facets(coarse.shape, children.shape, corners)[patterns]
    markers = coarse.markers[children.parents]
    markers = np.column_stack(
        [
            markers[:, 0],
            np.where(sides < 0, UNMARKED, np.take_along_axis(markers, 1 + sides, axis=1)),
        ]
    )
    fine = replace(
        coarse,
        shape=children.shape,
        points=points,
        cells=cells.reshape(-1, new.dim),
        markers=markers,
    )
    return fine, names, np.abs(table).max(axis=1) < 1 - 1e-9


def _element(shape: str, degree: int) -> basix.finite_element.FiniteElement:
    variant = basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, basix.CellType[shape], degree, variant)


def _tabulated(element: basix.finite_element.FiniteElement, nodes: Array) -> Array:
    table = element.tabulate(0, nodes.reshape(-1, nodes.shape[2]))[0, :, :, 0]
    return table.reshape(*nodes.shape[:2], -1)


def _names(shape: str, keys: Indices, parents: Indices, nodes: Array, patterns: Indices) -> Indices:
    """A number for each node of each child, equal where they are the same mix of old vertices.

    Comparing coordinates instead would close slits.
    """
    weights = _numerators(_tabulated(_element(shape, 1), nodes))
    vertices = keys[parents, : weights.shape[2]]
    return np.einsum("cnv,cv->cn", weights[patterns], vertices).ravel()


def _numerators(fractions: Array) -> Indices:
    """Those of fractions that come from halving, over their common denominator."""
    scaled = np.rint(fractions * 2.0**32).astype(np.uint64)
    common = int(np.bitwise_or.reduce(scaled, axis=None))
    return scaled >> np.uint64((common & -common).bit_length() - 1)


def _random_keys(count: int, start: int = 0) -> Indices:
    """Different sums of these agree by chance only, and the 2⁶⁴ of them make that remote."""
    return np.random.PCG64(0).advance(start).random_raw(count)


def _parent_facets(parent: str, child: str, corners: Array) -> Indices:
    """For each facet of each pattern, the parent's facet in which it lies, or −1."""
    cell = basix.CellType[parent]
    normals = basix.cell.facet_outward_normals(cell)
    anchors = basix.geometry(cell)[[facet[0] for facet in basix.topology(cell)[-2]]]
    centres = corners[:, basix.topology(basix.CellType[child])[-2]].mean(axis=2)
    lies_in = np.abs(centres @ normals.T - (normals * anchors).sum(axis=1)) < 1e-9
    return np.where(lies_in.any(axis=2), lies_in.argmax(axis=2), -1)


def _on_facets(whole: WholeMesh, value: int) -> Flags:
    """Which nodes lie on the facets with a marker value."""
    closures = np.array(_element(whole.shape, whole.degree).entity_closure_dofs[-2])
    cells, facets = np.nonzero(whole.markers[:, 1:] == value)
    flags = np.zeros(len(whole.points), dtype=bool)
    flags[whole.cells[cells[:, None], closures[facets]]] = True
    return flags


def _snap(whole: WholeMesh, moves: list[tuple[Curve, Flags]]) -> None:
    before = _volumes(whole)
    for curve, nodes in moves:
        if not nodes.any():
            continue
        x = whole.points[nodes].T
        try:
            moved = as_floats(curve(np.pad(x, ((0, 3 - len(x)), (0, 0)))))[: len(x)]
            if moved.shape != x.shape or not np.isfinite(moved).all():
                raise ValueError(f"it returned NaN, or the shape {moved.shape}")
        except Exception as error:
            raise ProblemError(
                f"A curve must take coordinates of shape (3, n) to points on it: {error!r}"
            ) from error
        whole.points[nodes] = moved.T
    if ((before * _volumes(whole)).sum(axis=-1) <= 0).any():
        raise ProblemError(
            "Moving new nodes onto the domain's curves folds a cell. Is each curve that of its "
            "tag? If so, start from a mesh that follows them more closely."
        )


def _volumes(whole: WholeMesh) -> Array:
    """Those of the Jacobians at each cell's vertices, with their orientation."""
    element = _element(whole.shape, whole.degree)
    tables = element.tabulate(1, basix.geometry(element.cell_type))[1:, :, :, 0].swapaxes(0, 1)
    nodes = whole.points[whole.cells]
    return np.array([oriented_volume(table @ nodes) for table in tables])
