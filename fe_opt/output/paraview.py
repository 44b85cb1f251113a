"""Fields as VTK files, which ParaView opens."""

import html
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import basix.ufl
import numpy as np
from dolfinx import fem, io

from fe_opt.errors import InputError
from fe_opt.files.atomic import replacing
from fe_opt.parallel import on_root

# VTK holds scalars, vectors up to 3 and tensors up to 3×3; the rest goes by component.
_STORABLE_SHAPES = ((), (2,), (3,), (2, 2), (3, 3))


class VTKSeries:
    """The `.pvd` file `path` of a result of `as_lagrange`, with a piece a rank and time.

    DOLFINx lists the pieces only at the end, so we keep that list: it then outlives a kill. With
    `keep_before`, the file's earlier times stay in it. Every method is collective.
    """

    def __init__(self, path: Path, function: Any, keep_before: float | None = None) -> None:
        self._function, space = function, function.function_space
        self._components = []
        if function.ufl_shape not in _STORABLE_SHAPES:
            element = basix.ufl.wrap_element(function.ufl_element().basix_element)
            scalars = fem.functionspace(space.mesh, element)
            for index in np.ndindex(function.ufl_shape):
                name = "_".join([function.name, *map(str, index)])
                self._components.append(fem.Function(scalars, name=name))
        self._path, self._comm, self._written = path, space.mesh.comm, 0
        self._listed = (
            []
            if keep_before is None
            else self._comm.bcast(on_root(self._comm, lambda: _listed_before(path, keep_before)))
        )
        self._own = path.with_stem(f"{path.stem}@{len(self._listed)}_") if self._listed else path
        self._file = io.VTKFile(self._comm, self._own, "w")

    def write(self, time: float) -> None:
        """Add the function's present values."""
        dofmap = self._function.function_space.dofmap
        values = self._function.x.array.reshape(-1, dofmap.bs)
        for column, component in enumerate(self._components):
            component.x.array[component.function_space.dofmap.list] = values[dofmap.list, column]
        self._file.write_function(self._components or [self._function], time)
        self._listed.append((float(time), f"{self._own.stem}{self._written:06}.pvtu"))
        self._written += 1
        on_root(self._comm, self._write_list)

    def close(self) -> None:
        """Release the file."""
        self._file.close()
        if self._comm.rank == 0 and self._own != self._path:
            self._own.unlink(missing_ok=True)

    def _write_list(self) -> None:
        lines = [
            f'<DataSet timestep="{t!r}" part="0" file="{html.escape(f)}"/>' for t, f in self._listed
        ]
        head = '<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0">\n<Collection>'
        with replacing(self._path, durable=False) as file:
            file.write("\n".join([head, *lines, "</Collection>\n</VTKFile>\n"]).encode())


def _listed_before(path: Path, time: float) -> list[tuple[float, str]]:
    try:
        sets = ElementTree.parse(path).iter("DataSet")
        listed = [(float(each.attrib["timestep"]), each.attrib["file"]) for each in sets]
    except (OSError, ElementTree.ParseError, KeyError, ValueError) as error:
        raise InputError(f"Cannot go on with {path}: {error}") from None
    # DOLFINx rounds the times that it lists.
    return [entry for entry in listed if entry[0] < time - 1e-12 * abs(time)]
