"""Reading through h5py and netCDF4: their errors in words, and no array larger than its file."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from fe_opt.domain.formats.apart import run_apart
from fe_opt.errors import InputError

SIGNATURE = b"\x89HDF\r\n\x1a\n"
# More than deflating can achieve.
MOST_COMPRESSION = 2000
_READ_HEAPS = """
import h5py
def visit(_, item):
    for name in item.attrs:
        try:
            item.attrs[name]
        except TypeError:
            pass
    if isinstance(item, h5py.Dataset) and item.dtype.hasobject:
        item[()]
with h5py.File(sys.argv[1]) as file:
    visit("", file)
    file.visititems(visit)
"""


def stored(dataset: Any) -> np.ndarray:
    """The values of an h5py dataset. Those that are announced but absent would be read as zeros."""
    if dataset.nbytes > MOST_COMPRESSION * dataset.id.get_storage_size():
        raise OSError(f"{dataset.name} announces {dataset.size} numbers, and is all but empty")
    return np.atleast_1d(dataset[()])


def require_whole(content: bytes) -> None:
    """Raise if it is HDF5, and truncated or unsafe to open."""
    # The superblock holds the length, at a place that depends on its version.
    at = {b"\0": 40, b"\1": 44}.get(content[8:9], 28)
    length = max(int.from_bytes(content[at : at + 8], "little"), at + 8)
    if content.startswith(SIGNATURE[: len(content)]) and len(content) < length:
        raise InputError(f"the file is truncated, after {len(content)} bytes")
    if content.startswith(SIGNATURE) and b"GCOL" in content:  # HDF5 loops in a damaged heap.
        run_apart("HDF5", _READ_HEAPS, "mesh.h5", content)


@contextmanager
def library_errors(format: str) -> Iterator[None]:
    """Raise InputError for whatever fails in the block."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"it is damaged, or no {format} file ({in_words(error)})") from None


def in_words(error: BaseException) -> str:
    """What a library's exception says, without Python's notation."""
    said = str(error.args[-1]) if error.args else ""
    if isinstance(error, KeyError) and " " not in said:
        return f"at the entry {said}"
    if isinstance(error, MemoryError):
        return "it announces more than it holds"
    is_internal = isinstance(
        error, IndexError | TypeError | AttributeError | ValueError | zlib.error
    )
    return "its entries do not fit together" if is_internal or not said else said.rstrip(".")
