"""Handing a file to meshio. Some of its readers never end on a truncated one, or take half."""

import gzip
import io
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_LOOPING = ("ansys", "mdpa", "ply", "tecplot")
_MOST_READS_AT_THE_END = 100
_NEWER_VTU = re.compile(rb'(<VTKFile[^>]*version=")2\.\d+')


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
            raise EOFError("it ends too early")
        return content


@contextmanager
def meshio_input(path: Path, format: str) -> Iterator[Any]:
    """The path or the open file to give to `meshio.read`.

    Raises:
        EOFError: The file is truncated.
    """
    if not _is_whole(path, format):
        raise EOFError("it ends too early")
    if format in _LOOPING:
        with _EndingFile(io.FileIO(path)) as file:
            yield io.TextIOWrapper(file, errors="replace") if format == "tecplot" else file
    elif format == "vtu" and _NEWER_VTU.search(content := path.read_bytes(), 0, 2000):
        # DOLFINx writes version 2, which meshio refuses. Only curved hexahedra differ in it.
        with tempfile.NamedTemporaryFile(suffix=".vtu") as copy:
            copy.write(_NEWER_VTU.sub(rb"\g<1>1.0", content, count=1))
            copy.flush()
            yield copy.name
    else:
        yield path


def _is_whole(path: Path, format: str) -> bool:
    if format == "tetgen":
        files = (path.with_suffix(ending).read_bytes() for ending in (".node", ".ele"))
        return all(re.search(rb"^\s*[^#\s]", content, re.MULTILINE) for content in files)
    if format not in ("permas", "stl", "wkt"):
        return True
    content = path.read_bytes()
    if format == "wkt":
        return content.count(b"(") == content.count(b")")
    if format == "stl":
        return b"endsolid" in content[-1000:] or b"outer loop" not in content[:1000]
    text = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    return b"$END STRUCTURE" in text.upper()
