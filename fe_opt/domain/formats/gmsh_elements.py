"""gmsh's element types."""

import numpy as np

from fe_opt.domain.formats.description import CellBlock
from fe_opt.errors import InputError
from fe_opt.parallel import Indices

# By gmsh's number: the shape, the degree and the number of nodes.
_SUPPORTED = {
    15: ("point", 1, 1),
    1: ("interval", 1, 2),
    2: ("triangle", 1, 3),
    3: ("quadrilateral", 1, 4),
    4: ("tetrahedron", 1, 4),
    5: ("hexahedron", 1, 8),
    8: ("interval", 2, 3),
    9: ("triangle", 2, 6),
    10: ("quadrilateral", 2, 9),
    11: ("tetrahedron", 2, 10),
    12: ("hexahedron", 2, 27),
}


def node_count(element_type: int) -> int:
    """How many nodes an element has. Raises for the types that we cannot use."""
    if element_type in _SUPPORTED:
        return _SUPPORTED[element_type][2]
    if element_type in (6, 7, 13, 14, 18, 19):
        raise InputError("prisms and pyramids are not supported: mesh with tetrahedra or hexahedra")
    if element_type in (16, 17):
        raise InputError(
            "8-node quadrilaterals and 20-node hexahedra are not supported: "
            "mesh with Mesh.SecondOrderIncomplete = 0"
        )
    raise InputError(f"gmsh element type {element_type} is not supported: mesh with order 1 or 2")


def type_of(shape: str, degree: int) -> int:
    """gmsh's number for an element."""
    return next(number for number, kind in _SUPPORTED.items() if kind[:2] == (shape, degree))


def block(element_type: int, nodes: Indices, groups: Indices | None) -> CellBlock:
    """Elements of one type, each with a group number of its own."""
    nodes = nodes.reshape(-1, node_count(element_type))
    shape, degree, _ = _SUPPORTED[element_type]
    return CellBlock(shape, degree, nodes, groups)


def entity_blocks(element_type: int, nodes: Indices, groups: list[int]) -> list[CellBlock]:
    """The elements of a geometric entity, which all belong to each of `groups`."""
    size = nodes.size // node_count(element_type)
    # A minus sign only reverses the entity's orientation.
    tagged = [block(element_type, nodes, np.full(size, abs(group))) for group in groups]
    return tagged or [block(element_type, nodes, None)]
