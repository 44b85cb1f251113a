"""The one container for saved fields and checkpoints: a zip file of JSON and NumPy arrays."""

import io
import json
import math
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from fe_opt.errors import InputError, unknown
from fe_opt.files.atomic import replacing
from fe_opt.files.numbering import Numbering, difference
from fe_opt.parallel import Array, on_root

FORMAT = 1
_MANIFEST = "manifest.json"


@dataclass(frozen=True)
class Rows:
    """Rows of owned dofs of a space. Those of any other space are numbers that rank 0 holds."""

    space: ufl.FunctionSpace | None
    values: Array


class Archive:
    """A file of one `kind`, which messages name. Every method is collective.

    Attributes:
        facts: The JSON that goes with the arrays, after `open`.
    """

    def __init__(self, path: Path, kind: str, comm: MPI.Comm) -> None:
        self.path, self._kind, self._comm = path, kind, comm
        self._numberings: dict[int, tuple[fem.FunctionSpace, Numbering]] = {}
        self._arrays: dict[str, Array] = {}
        self.facts: dict[str, Any] = {}

    def exists(self) -> bool:
        """Whether there is anything at the path."""
        return self._comm.bcast(on_root(self._comm, self.path.exists))

    def write(self, facts: Mapping[str, Any], entries: Mapping[str, Rows]) -> None:
        """Replace the file, wholly or not at all.

        Raises:
            OSError: On all ranks.
        """
        listed, arrays = {}, {}
        for number, (name, rows) in enumerate(entries.items()):
            numbering, file = self._numbering(rows.space), f"{number}.npy"
            arrays[file] = numbering.to_root(rows.values) if numbering else rows.values
            listed[name] = {"file": file, "space": numbering and numbering.description}
        manifest = {"format": FORMAT, "kind": self._kind, "facts": facts, "arrays": listed}

        def write() -> None:
            with replacing(self.path) as file, zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_MANIFEST, json.dumps(manifest, indent=1))
                for name, array in arrays.items():
                    with archive.open(name, "w", force_zip64=True) as member:
                        np.lib.format.write_array(
                            member, np.ascontiguousarray(array, "<f8"), (1, 0)
                        )

        on_root(self._comm, write)

    def open(self) -> None:
        """Read and check the whole file."""
        self.facts, self._listed = self._comm.bcast(on_root(self._comm, self._read))

    def __contains__(self, name: str) -> bool:
        return name in self._listed

    def rows(self, name: str, like: Rows) -> Array:
        """The stored rows of a name, which must fit those given."""
        if name not in self._listed:
            raise self.refusal(unknown("name", name, self._listed).rstrip("."))
        stored, numbering = self._listed[name]["space"], self._numbering(like.space)
        if (stored is None) != (numbering is None):
            raise self.refusal(f"{name!r} is {'a Function' if stored else 'no Function'} there")
        if numbering and (cause := difference(stored, numbering.description)):
            raise self.refusal(f"{name!r} belongs to {cause}")
        found, wanted = self._comm.bcast(
            (self._arrays.get(name, like.values).shape, like.values.shape)
        )
        if found != ((wanted[0], stored["dofs"]) if numbering else wanted):
            raise self.refusal(f"{name!r} has the shape {found}, from another problem")
        if numbering:
            return numbering.from_root(self._arrays.get(name))
        return self._arrays.get(name, like.values)

    def refusal(self, cause: str) -> InputError:
        """The error for a file that cannot serve."""
        return InputError(f"Cannot use the {self._kind} {self.path}: {cause}. It is left as it is.")

    def _numbering(self, space: ufl.FunctionSpace | None) -> Numbering | None:
        if not isinstance(space, fem.FunctionSpace):
            return None
        if id(space) not in self._numberings:
            self._numberings[id(space)] = (space, Numbering(space))
        return self._numberings[id(space)][1]

    def _read(self) -> tuple[dict[str, Any], dict[str, Any]]:
        try:
            with zipfile.ZipFile(self.path) as archive:
                manifest = json.loads(_member(archive, _MANIFEST))
                if (version := manifest["format"]) != FORMAT:
                    raise self.refusal(f"it has format {version!r}, and this fe_opt reads {FORMAT}")
                if manifest["kind"] != self._kind:
                    raise self.refusal(f"it is a {manifest['kind']}")
                listed = manifest["arrays"]
                self._arrays = {k: _array(_member(archive, v["file"])) for k, v in listed.items()}
                return dict(manifest["facts"]), listed
        except InputError:
            raise
        except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
            raise self.refusal(str(error.strerror).lower()) from None
        except Exception as error:  # zipfile has many ways to say so.
            raise self.refusal(f"it is damaged, or not from fe_opt ({error})") from None


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    """Its checksum is tested. We compress nothing, so no member can outgrow the file."""
    if archive.getinfo(name).compress_type != zipfile.ZIP_STORED:
        raise ValueError(f"{name} is compressed")
    return archive.read(name)


def _array(content: bytes) -> Array:
    file = io.BytesIO(content)
    np.lib.format.read_magic(file)
    shape, is_transposed, dtype = np.lib.format.read_array_header_1_0(file)
    if dtype != "<f8" or is_transposed or 8 * math.prod(shape) != len(content) - file.tell():
        raise ValueError("an array is not what its header says")
    return np.frombuffer(content, dtype, offset=file.tell()).reshape(shape)
