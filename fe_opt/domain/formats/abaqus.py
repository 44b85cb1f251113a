"""Abaqus input files: nodes, elements, and their sets and surfaces. Other keywords are skipped."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fe_opt.domain.formats.abaqus_cards import Card, cards
from fe_opt.domain.formats.description import Block, Description, label_sets
from fe_opt.domain.formats.text import integers
from fe_opt.errors import InputError
from fe_opt.parallel import Indices

type Elements = list[tuple[Indices, Block]]

# The vertices of the faces S1, S2, ...
_FACES: dict[str, tuple[str, list[tuple[int, ...]]]] = {
    "interval": ("point", [(0,), (1,)]),
    "triangle": ("interval", [(0, 1), (1, 2), (2, 0)]),
    "quadrilateral": ("interval", [(0, 1), (1, 2), (2, 3), (3, 0)]),
    "tetrahedron": ("triangle", [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)]),
    "hexahedron": (
        "quadrilateral",
        [(0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0)],
    ),
}
# Skipping these would give a wrong mesh.
_REFUSED = {"INCLUDE", "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM"}


def recognises(content: bytes) -> bool:
    """Whether it opens with a keyword or a comment."""
    return re.match(rb"\s*\*[*A-Za-z]", content) is not None


def parse(content: bytes) -> Description:
    """Sets of elements tag those; surfaces, and sets of nodes on the boundary, tag facets."""
    listed = list(cards(content))
    _require_one_plain_mesh(listed)
    nodes = np.concatenate([np.empty((0, 4)), *(c.nodes() for c in listed if c.keyword == "NODE")])
    elements = {card.line: card.elements() for card in listed if card.keyword == "ELEMENT"}
    blocks = [block for _, block in elements.values()]
    numbers: dict[tuple[int, str], int] = {}
    names: dict[tuple[int, int], str] = {}
    for name, parts in _groups(listed, elements):
        for part in (part for part in parts if len(part.nodes)):
            number = numbers.setdefault((part.dim, name.upper()), len(numbers) + 1)
            names.setdefault((part.dim, number), name)
            blocks.append(replace(part, groups=np.full(len(part.nodes), number)))
    return Description(integers(nodes[:, 0], "a node id"), nodes[:, 1:], blocks, names)


def _require_one_plain_mesh(listed: list[Card]) -> None:
    keywords = [card.keyword for card in listed]
    for card in listed:
        is_moved = card.keyword == "INSTANCE" and card.body.strip()
        is_repeated = card.keyword in ("PART", "INSTANCE") and keywords.count(card.keyword) > 1
        is_indirect = card.keyword in ("NODE", "ELEMENT") and {"INPUT", "SYSTEM"} & {*card.options}
        if card.keyword in _REFUSED or is_moved or is_repeated or is_indirect:
            raise InputError(
                f"the *{card.keyword} on line {card.line} is not supported: write one flat file, "
                "without parts and assemblies"
            )


def _groups(
    listed: list[Card], by_line: dict[int, tuple[Indices, Block]]
) -> Iterator[tuple[str, list[Block]]]:
    elements = list(by_line.values())
    dim = max((block.dim for _, block in elements), default=0)
    cells = [(ids, block) for ids, block in elements if block.dim == dim]
    sets: dict[str, dict[str, Indices]] = {"ELSET": {}, "NSET": {}}
    spelling: dict[str, str] = {}
    explicit = set()
    for card in listed:
        kind = {"ELEMENT": "ELSET", "NODE": "NSET"}.get(card.keyword, card.keyword)
        if kind in sets and (name := card.options.get(kind)):
            if card.keyword in sets:
                ids = card.members(sets[kind])
            else:
                ids = by_line[card.line][0] if kind == "ELSET" else card.nodes()[:, 0].astype(int)
            sets[kind][name.upper()] = np.append(sets[kind].get(name.upper(), ids[:0]), ids)
            spelling.setdefault(name.upper(), name)
        elif kind == "SURFACE" and card.options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            explicit.add(card.options.get("NAME", "").upper())
            yield card.options.get("NAME", ""), _surface(card, cells, sets["ELSET"])
    for name, members in sets["ELSET"].items():
        parts = [replace(b, nodes=b.nodes[np.isin(ids, members)]) for ids, b in elements]
        explicit |= {name for part in parts if part.dim < dim and len(part.nodes)}
        yield spelling[name], parts
    outer = _boundary(cells) if sets["NSET"] and cells else []
    for name, members in sets["NSET"].items():
        if name not in explicit:
            yield (
                spelling[name],
                [replace(b, nodes=b.nodes[np.isin(b.nodes, members).all(axis=1)]) for b in outer],
            )


def _surface(card: Card, cells: Elements, sets: dict[str, Indices]) -> list[Block]:
    """A shell's sides, SPOS and SNEG, are no facets."""
    by_face: dict[int, list[Indices]] = {}
    for first, *rest in card.rows():
        if rest and (face := re.fullmatch(r"[SE]([1-6])", rest[0].upper())):
            by_face.setdefault(int(face[1]) - 1, []).append(card.resolve(first, sets))
        elif not rest:
            raise InputError(f"the surface on line {card.line} must name each face, such as S1")
    return [
        Block(
            _FACES[b.shape][0], 1, b.nodes[np.isin(ids, np.concatenate(members))][:, corners], None
        )
        for ids, b in cells
        for face, members in by_face.items()
        for corners in _FACES[b.shape][1][face : face + 1]
    ]


def _boundary(cells: Elements) -> list[Block]:
    shapes = {_FACES[block.shape][0] for _, block in cells}
    if len(shapes) > 1:
        return []
    faces = [block.nodes[:, face] for _, block in cells for face in _FACES[block.shape][1]]
    sides = np.concatenate(faces)
    labels = label_sets(np.unique(sides, return_inverse=True)[1].reshape(sides.shape))
    return [Block(shapes.pop(), 1, sides[np.bincount(labels)[labels] == 1], None)]
