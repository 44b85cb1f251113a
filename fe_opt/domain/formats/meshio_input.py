"""Handing a file to meshio. Some of its readers never end on a truncated one, or take half."""

import io
import math
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fe_opt.domain.formats.apart import run_apart
from fe_opt.domain.formats.hdf5 import SIGNATURE, stored
from fe_opt.domain.formats.text import decode_name, load, unix_lines, xml_root
from fe_opt.domain.limits import require_room
from fe_opt.errors import InputError, ProblemError

# These readers get an open file that cannot be read for ever.
_BINARY = ("ansys", "mdpa", "ply")
_TEXT = ("netgen", "obj", "off", "permas", "tecplot")
_MOST_READS_AT_THE_END = 100
# meshio's own pattern for WKT takes exponential time to fail.
_POINT = rb"\s*+(?:[-+]?(?:\d++\.?\d*+|\.\d++)(?![^\s,)])\s*+){3,4}"
_TIN = rb"TIN\s*\((?:\s*+\(\s*\((?:%b,){3}%b\)\s*\)\s*+,?)*+\s*\)\s*" % (_POINT, _POINT)


class _EndingFile(io.BufferedReader):
    """A file that raises when it is read at its end again and again."""

    _empty_reads = 0

    def read(self, size: int | None = -1) -> bytes:
        return self._counted(super().read(size))

    def read1(self, size: int = -1) -> bytes:
        return self._counted(super().read1(size))

    def readline(self, size: int | None = -1) -> bytes:
        return self._counted(super().readline(size))

    def _counted(self, content: bytes) -> bytes:
        self._empty_reads = 0 if content else self._empty_reads + 1
        if self._empty_reads > _MOST_READS_AT_THE_END:
            raise EOFError
        return content


@contextmanager
def meshio_input(path: Path, content: bytes, format: str) -> Iterator[Any]:
    """The name or the open file to give to meshio's reader.

    Raises:
        EOFError: The file is truncated.
    """
    if format == "tetgen":
        files = (load(path.with_suffix(ending)) for ending in (".node", ".ele"))
        if not all(re.search(rb"(?m)^\s*[^#\s]", each) for each in files):
            raise EOFError
        yield str(path)
        return
    with tempfile.TemporaryDirectory() as folder:
        name = "mesh.meshb" if format == "medit" else path.name.removesuffix(".gz")
        (copy := Path(folder, name)).write_bytes(_mended(content, format))
        if format not in _BINARY + _TEXT:
            yield str(copy)
            return
        with _EndingFile(io.FileIO(copy)) as file:
            yield io.TextIOWrapper(file, errors="replace") if format in _TEXT else file


def _mended(content: bytes, format: str) -> bytes:
    """The content as meshio needs it. Raises if it would be read in part, or for ever."""
    if content.startswith(SIGNATURE):
        import h5py

        with h5py.File(io.BytesIO(content)) as file:
            names: list[str] = []
            file.visit(names.append)
            for name in (name for name in names if isinstance(file[name], h5py.Dataset)):
                stored(file[name])
    elif b"\0" not in content and b"BINARY" not in content[:400].upper() and format != "vtu":
        content = unix_lines(content).lstrip()
    if format == "vtu":
        return _mended_vtu(content)
    if format == "vtk":
        if grid := re.search(rb"DIMENSIONS((?:\s+\d+){3})", content[:1000]):
            try:
                require_room(math.prod(map(float, grid[1].split())))
            except ProblemError as error:
                raise InputError(f"it announces too large a grid. {error}") from None
        # The title may be in any code page, and gmsh ends binary data without a newline.
        return re.sub(rb"\n.*", b"\n", content, count=1) + b"\n"
    if format == "flac3d":  # meshio makes an array as long as the largest id.
        run_apart("meshio", "import meshio; meshio.flac3d.read(sys.argv[1])", "mesh", content)
    if format == "off":
        return re.sub(rb"\AOFF[ \t]+(?=\d)", b"OFF\n", content)
    if format == "tecplot" and len(re.findall(rb"(?im)^\s*ZONE\b", content)) > 1:
        raise InputError("it holds several zones: save them as one")
    if format == "stl" and len(content) != 84 + 50 * int.from_bytes(content[80:84], "little"):
        if b"\0" in content:
            raise InputError("its length does not fit its count of triangles: it is cut or damaged")
        if b"endsolid" not in content.rpartition(b"endfacet")[2]:
            raise EOFError
        return re.sub(rb"\n\s*\n", b"\n", content.rstrip())
    if format == "permas" and b"$END STRUCTURE" not in content.upper():
        raise EOFError
    if format == "wkt" and not re.fullmatch(_TIN, content):
        raise ValueError
    return content


def _mended_vtu(content: bytes) -> bytes:
    head, raw, _ = content.partition(b'encoding="raw"')
    if raw and b"</VTKFile>" not in content[-100:]:
        raise EOFError
    if not raw:
        xml_root(content)
        content = re.sub(r"\A\s*<\?xml[^>]*>", "", decode_name(content)).encode()
    if len(re.findall(rb"<Piece\s[^>]*NumberOfCells\s*=\s*[\"']\s*[1-9]", head)) > 1:
        raise InputError(
            "it holds several pieces, which share no nodes: in ParaView, apply Clean to Grid and "
            "save one piece"
        )
    # DOLFINx writes version 2, which meshio refuses. Only curved hexahedra differ in it.
    return re.sub(rb'(<VTKFile[^>]*version=")2\.\d+', rb"\g<1>1.0", content, count=1)
