"""Groups that a file gives as sets: of elements, of their faces, or of nodes.

Each look-up takes time in the size of the set, not in that of the mesh.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from itertools import count

import numpy as np

from fe_opt.domain.formats.description import CellBlock, Description, label_sets
from fe_opt.parallel import Array, Indices

# The number that the file gives it, if any, its name, which may be empty, and its members.
type Group = tuple[int | None, str, list[CellBlock]]

# The shape and the vertices of each face, in Abaqus's order.
FACES: dict[str, tuple[str, list[tuple[int, ...]]]] = {
    "point": ("", []),
    "interval": ("point", [(0,), (1,)]),
    "triangle": ("interval", [(0, 1), (1, 2), (2, 0)]),
    "quadrilateral": ("interval", [(0, 1), (1, 2), (2, 3), (3, 0)]),
    "tetrahedron": ("triangle", [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)]),
    "hexahedron": (
        "quadrilateral",
        [(0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0)],
    ),
}


class _Index:
    """Finds the places of numbers in an array."""

    def __init__(self, values: Indices) -> None:
        self._order = np.argsort(values, kind="stable")
        self._sorted = values[self._order]

    def find(self, wanted: Indices) -> Indices:
        wanted = np.unique(wanted)
        starts, stops = (self._sorted.searchsorted(wanted, side) for side in ("left", "right"))
        sizes = stops - starts
        return self._order[np.repeat(stops - sizes.cumsum(), sizes) + np.arange(sizes.sum())]


class Elements:
    """Blocks of elements, each with an array of their ids."""

    def __init__(self, listed: list[tuple[Indices, CellBlock]]) -> None:
        self.blocks = [block for _, block in listed]
        self.dim = max((block.dim for block in self.blocks if len(block.nodes)), default=0)
        self._kinds = []
        for kind in dict.fromkeys((block.shape, block.degree) for block in self.blocks):
            alike = [(ids, b.nodes) for ids, b in listed if (b.shape, b.degree) == kind]
            ids, nodes = map(np.concatenate, zip(*alike, strict=True))
            self._kinds.append((_Index(ids), CellBlock(*kind, nodes, None)))

    def select(self, ids: Indices) -> list[CellBlock]:
        """The elements with these ids."""
        return [replace(b, nodes=b.nodes[index.find(ids)]) for index, b in self._kinds]

    def faces(self, ids: Indices, face: int) -> list[CellBlock]:
        """One face of each of these cells, by its place in `FACES`."""
        return [
            CellBlock(FACES[cells.shape][0], 1, cells.nodes[:, corners], None)
            for cells in self.select(ids)
            for corners in FACES[cells.shape][1][face : face + 1]
            if cells.dim == self.dim
        ]

    def spanned(self, node_ids: Indices) -> list[CellBlock]:
        """The facets on the boundary that have all their vertices among these nodes."""
        found = []
        for index, outer in self._boundary:
            width = outer.nodes.shape[1]
            rows, hits = np.unique(index.find(node_ids) // width, return_counts=True)
            found.append(replace(outer, nodes=outer.nodes[rows[hits == width]]))
        return found

    def describe(self, node_ids: Indices, points: Array, groups: Iterable[Group]) -> Description:
        """The mesh. A group without a number gets one for each dimension that it has."""
        groups, blocks, names = list(groups), list(self.blocks), []
        taken = {number for number, _, _ in groups}
        taken.update(*(np.unique(b.groups).tolist() for b in blocks if b.groups is not None))
        unused = (number for number in count(1) if number not in taken)
        given: dict[tuple[int, str], int] = {}
        for number, name, parts in groups:
            for part in (part for part in parts if len(part.nodes)):
                if number is None and (part.dim, name) not in given:
                    given[part.dim, name] = next(unused)
                tag = given[part.dim, name] if number is None else number
                blocks.append(replace(part, groups=np.full(len(part.nodes), tag)))
                names += [(part.dim, tag, name)] if name else []
        return Description(node_ids, points, blocks, list(dict.fromkeys(names)))

    @cached_property
    def _boundary(self) -> list[tuple[_Index, CellBlock]]:
        cells = [block for _, block in self._kinds if block.dim == self.dim > 0]
        shapes = {FACES[block.shape][0] for block in cells}
        if len(shapes) != 1:
            return []
        sides = np.concatenate([b.nodes[:, face] for b in cells for face in FACES[b.shape][1]])
        labels = label_sets(np.unique(sides, return_inverse=True)[1].reshape(sides.shape))
        outer = sides[np.bincount(labels)[labels] == 1]
        return [(_Index(outer.ravel()), CellBlock(shapes.pop(), 1, outer, None))]
