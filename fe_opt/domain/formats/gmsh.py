"""gmsh's .msh files, versions 2.2 and 4.1, in text or binary.

The gmsh library is not used: it runs what it does not recognise as a script, and a sibling .opt
file too. meshio is not either: it loses unnamed groups that overlap, and trusts header counts.
"""

import re

from fe_opt.domain.formats import gmsh22, gmsh41
from fe_opt.domain.formats.description import Description, Names
from fe_opt.domain.formats.gmsh_sections import Binary, Section, split
from fe_opt.domain.formats.text import decode_name, unix_lines
from fe_opt.errors import InputError

_HEADER = re.compile(rb"\$MeshFormat\s+(\d+\.?\d*)[ \t]+([01])[ \t]+([48])[ \t]*(?:\r\n|\n|\r)")
_BYTE_ORDERS = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}


def recognises(content: bytes) -> bool:
    """Whether the content opens like a gmsh mesh of any version."""
    return re.match(rb"\s*\$(MeshFormat|Comments)", content) is not None


def parse(content: bytes) -> Description:
    """The mesh in a gmsh file. Views and periodic links are skipped."""
    version, binary = _header(content)
    sections = split(content if binary else unix_lines(content))
    if version != 4.1 and "ParametricNodes" in sections:
        sections.setdefault("Nodes", sections["ParametricNodes"])
    for name in ("Nodes", "Elements"):
        if name not in sections:
            raise InputError(f"it holds no mesh, as there is no ${name} section")
    names = _names(sections["PhysicalNames"]) if "PhysicalNames" in sections else []
    if version == 4.1:
        ids, points = gmsh41.nodes(sections["Nodes"], binary)
        blocks = gmsh41.elements(sections, binary)
    else:
        ids, points = gmsh22.nodes(sections["Nodes"], binary)
        zero_is_named = any(number == 0 for _, number, _ in names)
        blocks = gmsh22.elements(sections["Elements"], binary, zero_is_named=zero_is_named)
    return Description(ids, points, blocks, names)


def _header(content: bytes) -> tuple[float, Binary | None]:
    header = _HEADER.search(content)
    if header is None:
        raise InputError("there is no valid $MeshFormat header, so this is no gmsh 2.2 or 4.1 mesh")
    version = float(header[1])
    if version not in (2, 2.1, 2.2, 4.1):
        raise InputError(f"gmsh format {version:g} is not supported: save as version 4.1 or 2.2")
    if header[2] == b"0":
        return version, None
    one = content[header.end() : header.end() + 4]
    if one not in _BYTE_ORDERS:
        raise InputError("the binary header is damaged")
    return version, Binary(_BYTE_ORDERS[one], int(header[3]))


def _names(section: Section) -> Names:
    lines = [line.strip() for line in section.body.splitlines() if line.strip()]
    if not lines or lines[0] != b"%d" % (len(lines) - 1):
        raise section.miscounted()
    names = {}
    for line in lines[1:]:
        match = re.fullmatch(rb'(\d)\s+(-?\d{1,18})\s+"(.*)"', line)
        if match is None:
            raise InputError(
                f'expected `dimension number "name"`, found {decode_name(line[:80])!r}'
            )
        if match[3]:
            names[int(match[1]), int(match[2])] = decode_name(match[3])
    return [(*group, name) for group, name in names.items()]
