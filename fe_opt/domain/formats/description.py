"""What a mesh file says, before any check: the meeting point of all formats."""

from dataclasses import dataclass, field

import numpy as np

from fe_opt.parallel import Array, Indices

DIMENSIONS = {
    "point": 0,
    "interval": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "tetrahedron": 3,
    "hexahedron": 3,
}

# The dimension, the number and the name of groups. Names and numbers may both be repeated.
type Names = list[tuple[int, int, str]]


@dataclass(frozen=True)
class CellBlock:
    """Elements of one kind. An element of several groups is listed once for each.

    Attributes:
        shape: A key of `DIMENSIONS`.
        degree: The degree of the geometry.
        nodes: A row of node ids for each element, in gmsh's order, so vertices first.
        groups: A group number for each element, or None if they are in no group.
    """

    shape: str
    degree: int
    nodes: Indices
    groups: Indices | None

    @property
    def dim(self) -> int:
        return DIMENSIONS[self.shape]


@dataclass(frozen=True)
class Description:
    """Nodes (any ids, three coordinates each), elements, and the names of groups."""

    node_ids: Indices
    points: Array
    blocks: list[CellBlock]
    names: Names = field(default_factory=list)


def label_sets(rows: Indices) -> Indices:
    """Consecutive labels, equal for rows that hold the same numbers in any order."""
    base = int(rows.max(initial=0)) + 1
    keys = np.zeros(len(rows), dtype=np.int64)
    # Packing rows into integers is many times faster than np.unique along an axis.
    for column in np.sort(rows, axis=1).T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return np.unique(keys, return_inverse=True)[1]
