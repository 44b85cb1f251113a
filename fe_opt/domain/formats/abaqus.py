"""Abaqus input files: nodes, elements, and their sets and surfaces. Other keywords are skipped."""

import re
from collections.abc import Iterator

import numpy as np

from fe_opt.domain.formats.abaqus_cards import Card, cards
from fe_opt.domain.formats.description import CellBlock, Description
from fe_opt.domain.formats.sets import Elements, Group
from fe_opt.domain.formats.text import integers
from fe_opt.errors import InputError
from fe_opt.parallel import Indices

# A name in capitals, and whether it is the part's: the assembly has names of its own.
type Key = tuple[str, bool]

_SETS = {"ELSET": "ELSET", "NSET": "NSET", "ELEMENT": "ELSET", "NODE": "NSET"}
# Skipping these would give a wrong mesh.
_REFUSED = {"INCLUDE", "IMPORT", "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"}
_REFUSED |= {"SYMMETRIC MODEL GENERATION"}
_NONE = np.empty(0, dtype=np.int64)


def recognises(content: bytes) -> bool:
    """Whether it opens with a keyword or a comment."""
    return re.match(rb"\s*\*[*A-Za-z]", content) is not None


def parse(content: bytes) -> Description:
    """Sets of elements tag those; surfaces, and sets of nodes on the boundary, tag facets."""
    listed = list(cards(content))
    _require_one_plain_mesh(listed)
    # Beside a part, the assembly's own nodes and elements are reference points and connectors.
    has_part = {c.in_part for c in listed if c.keyword == "ELEMENT" and c.has_extent} == {True}
    meshed = [card for card in listed if card.in_part or not has_part]
    nodes = np.concatenate([np.empty((0, 4)), *(c.nodes for c in meshed if c.keyword == "NODE")])
    elements = Elements([card.elements for card in meshed if card.keyword == "ELEMENT"])
    groups = _groups(listed, _Sets(listed, elements, has_part))
    return elements.describe(integers(nodes[:, 0], "a node id"), nodes[:, 1:], groups)


def _require_one_plain_mesh(listed: list[Card]) -> None:
    keywords = [card.keyword for card in listed]
    for card in listed:
        is_moved = card.keyword in ("INSTANCE", "SYSTEM") and card.body.strip(b"0., \t\n")
        is_polar = card.keyword == "NODE" and card.options.get("SYSTEM", "R").upper() != "R"
        if card.keyword in ("PART", "INSTANCE") and keywords.count(card.keyword) > 1:
            cause = "is one of several"
        elif is_moved or is_polar:
            cause = "places nodes in a coordinate system of its own"
        elif card.keyword in _REFUSED or (card.keyword in _SETS and "INPUT" in card.options):
            cause = "generates a mesh, or takes data from another file"
        else:
            continue
        raise InputError(
            f"the *{card.keyword} on line {card.line} {cause}, which is not supported: write one "
            "flat file, without parts and assemblies, that lists all nodes in global x, y and z"
        )
    for scope in ("PART", "INSTANCE", "ASSEMBLY"):
        if scope in keywords and f"END {scope}" not in keywords:
            goes_on = {"ASSEMBLY", "END ASSEMBLY", "STEP"} & {
                *keywords[keywords.index(scope) + 1 :]
            }
            cause = "it is damaged" if goes_on else "the file is truncated"
            raise InputError(f"{cause}: *{scope} has no *END {scope}")


class _Sets:
    """The ids in each set of nodes or of elements."""

    def __init__(self, listed: list[Card], elements: Elements, has_part: bool) -> None:
        self.elements, self._has_part = elements, has_part
        self.members: dict[str, dict[Key, Indices]] = {"ELSET": {}, "NSET": {}}
        self.spelling: dict[str, str] = {}
        self._meshed, self._beside = {}, {}
        for keyword in ("NODE", "ELEMENT"):
            found = [(c, c.in_part or not has_part) for c in listed if c.keyword == keyword]
            meshed = np.concatenate([_NONE, *(c.ids(True) for c, in_mesh in found if in_mesh)])
            beside = np.concatenate([_NONE, *(c.ids(False) for c, in_mesh in found if not in_mesh)])
            self._meshed[_SETS[keyword]], self._beside[_SETS[keyword]] = np.sort(meshed), beside
        for card in listed:
            if (kind := _SETS.get(card.keyword)) and (name := card.options.get(kind)):
                key, known = (name.upper(), card.in_part), self.members[kind]
                known[key] = np.append(known.get(key, _NONE), self._listed(card, kind))
                self.spelling.setdefault(name.upper(), name)

    def resolve(self, card: Card, word: str, kind: str) -> Indices:
        """An id or the name of a set, either of which may follow that of an instance."""
        name, bare = word.upper(), word.upper().partition(".")[2]
        own = card.in_part or "INSTANCE" in card.options
        for key in ((name, own), (name, not own), (bare, True), (bare, False)):
            if key in self.members[kind]:
                return self.members[kind][key]
            if re.fullmatch(r"\d{1,15}", key[0], re.ASCII):
                ids = np.array([int(key[0])])
                return self._in_mesh(card, kind, ids) if key[0] == name else ids
        raise InputError(f"the set {word!r} after line {card.line} is not defined")

    def _listed(self, card: Card, kind: str) -> Indices:
        if card.keyword in ("NODE", "ELEMENT"):
            return self._in_mesh(card, kind, card.ids(card.in_part or not self._has_part))
        if kind == "NSET" and (source := card.options.get("ELSET")):
            blocks = self.elements.select(self.resolve(card, source, "ELSET"))
            return np.concatenate([_NONE, *(block.nodes.ravel() for block in blocks)])
        if "GENERATE" in card.options:
            return self._in_mesh(card, kind, card.generated(self._meshed[kind]))
        if not re.search(rb"[^\d\s,.+]", card.body):
            return self._in_mesh(card, kind, card.integers())
        words = [word for row in card.rows() for word in row]
        return np.concatenate([_NONE, *(self.resolve(card, word, kind) for word in words)])

    def _in_mesh(self, card: Card, kind: str, ids: Indices) -> Indices:
        """Without an instance, an id in the assembly means one of its own, if it has that."""
        own = card.in_part or "INSTANCE" in card.options
        return ids if own else ids[~np.isin(ids, self._beside[kind])]


def _groups(listed: list[Card], sets: _Sets) -> Iterator[Group]:
    """Where both use a name, the assembly keeps it, and the part's follows its instance's name."""
    found = list(_in_both_scopes(listed, sets))
    members: dict[tuple[str, bool, int], bytes] = {}
    for key, _, block in found:
        members[*key, block.dim] = members.get((*key, block.dim), b"") + block.nodes.tobytes()
    owners = [c.options.get("NAME", "") for c in listed if c.keyword in ("PART", "INSTANCE")]
    for key, name, block in found:
        own = members[*key, block.dim]
        is_shadowed = members.get((key[0], False, block.dim), own) != own
        yield None, f"{owners[-1]}.{name}" if is_shadowed else name, [block]


def _in_both_scopes(listed: list[Card], sets: _Sets) -> Iterator[tuple[Key, str, CellBlock]]:
    elements, explicit = sets.elements, set()
    for card in listed:
        if card.keyword == "SURFACE" and card.options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            name = card.options.get("NAME", "")
            explicit.add(key := (name.upper(), card.in_part))
            yield from ((key, name, block) for block in _surface(card, sets))
    for key, members in sets.members["ELSET"].items():
        for block in elements.select(members):
            if block.dim < elements.dim and len(block.nodes):
                explicit.add(key)
            if block.dim == elements.dim or len(block.nodes):
                yield key, sets.spelling[key[0]], block
    for key, members in sets.members["NSET"].items():
        if key not in explicit:
            yield from ((key, sets.spelling[key[0]], b) for b in elements.spanned(members))


def _surface(card: Card, sets: _Sets) -> Iterator[CellBlock]:
    """A shell's sides, SPOS and SNEG, are no facets."""
    by_face: dict[int, list[Indices]] = {}
    for first, *rest in card.rows():
        if rest and (face := re.fullmatch(r"[SE]([1-6])", rest[0].upper())):
            by_face.setdefault(int(face[1]) - 1, []).append(sets.resolve(card, first, "ELSET"))
        elif not rest:
            raise InputError(f"the surface on line {card.line} must name each face, such as S1")
    for number, members in by_face.items():
        yield from sets.elements.faces(np.concatenate(members), number)
