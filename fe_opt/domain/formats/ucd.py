"""AVS UCD: a line of counts, node lines `id x y z`, and cell lines `id tag type nodes...`."""

import re

import numpy as np

from fe_opt.domain.formats.description import CellBlock, Description
from fe_opt.domain.formats.text import Lines, integers, unix_lines
from fe_opt.errors import InputError

_TYPES = {
    b"pt": ("point", 1),
    b"line": ("interval", 2),
    b"tri": ("triangle", 3),
    b"quad": ("quadrilateral", 4),
    b"tet": ("tetrahedron", 4),
    b"hex": ("hexahedron", 8),
}
# Types are replaced by these numbers, so that NumPy can parse the cell lines whole.
_CODES = {word: -1000 - position for position, word in enumerate(_TYPES)}


def recognises(content: bytes) -> bool:
    """Whether the first line that is no comment holds the five counts."""
    start = rb"(?:\s|#[^\r\n]*+)*+\d+(?:[ \t]+\d+){4}[ \t]*(?:[\r\n#]|\Z)"
    return re.match(start, content) is not None


def parse(content: bytes) -> Description:
    """The mesh in a UCD file. Data on its nodes and cells is skipped."""
    if not recognises(content):
        raise InputError("an AVS UCD file starts with a line of five counts, and this does not")
    text = re.sub(rb"#.*", b"", unix_lines(content)).lower()
    if unsupported := re.search(rb" (prism|pyr|(?:line|tri|quad|tet|hex)2) ", text):
        raise InputError(f"cells of type {unsupported[1].decode()!r} are not supported")
    for word, code in _CODES.items():
        text = text.replace(word, b"%d" % code)
    lines = Lines(text)
    node_count, cell_count, *data_counts = integers(lines.parse(0, 1)[0], "a count").tolist()
    first_cell, end = 1 + node_count, 1 + node_count + cell_count
    if len(lines) < end or (len(lines) > end and not any(data_counts)):
        cause = "the file is truncated or its header is" if len(lines) < end else "the header is"
        raise InputError(
            f"{cause} wrong: it announces {node_count} nodes and {cell_count} cells, "
            f"and {len(lines) - 1} lines follow"
        )
    lines.require(1, lines.widths[1:first_cell] == 4, "a node: id x y z")
    nodes = lines.parse(1, first_cell)[0].reshape(-1, 4)
    blocks = _blocks(lines, first_cell, end)
    return Description(integers(nodes[:, 0], "a node id"), nodes[:, 1:], blocks)


def _blocks(lines: Lines, start: int, stop: int) -> list[CellBlock]:
    widths = lines.widths[start:stop]
    lines.require(start, widths > 3, "a cell: id tag type nodes")
    floats, offsets = lines.parse(start, stop)
    values = integers(floats, "a cell's tag or node")
    codes = values[offsets + 2]
    known = b", ".join(_TYPES).decode()
    lines.require(start, np.isin(codes, list(_CODES.values())), f"one of the cell types {known}")
    blocks = []
    for word, (shape, size) in _TYPES.items():
        chosen = codes == _CODES[word]
        lines.require(start, ~chosen | (widths == 3 + size), f"{size} nodes for a {word.decode()}")
        rows = offsets[chosen]
        blocks.append(
            CellBlock(shape, 1, values[rows[:, None] + 3 + np.arange(size)], values[rows + 1])
        )
    return blocks
