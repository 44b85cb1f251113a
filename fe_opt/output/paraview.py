"""Fields as VTK files, which ParaView opens."""

from pathlib import Path
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem, io

# VTK holds scalars, vectors up to 3 and tensors up to 3×3; the rest goes by component.
_STORABLE_SHAPES = ((), (2,), (3,), (2, 2), (3, 3))


class VTKSeries:
    """The `.pvd` file `path` of a result of `as_lagrange`, with a piece a rank and time.

    Every method is collective. The `.pvd` file itself is written by `close`.
    """

    def __init__(self, path: Path, function: Any) -> None:
        self._function, space = function, function.function_space
        self._components = []
        if function.ufl_shape not in _STORABLE_SHAPES:
            element = basix.ufl.wrap_element(function.ufl_element().basix_element)
            scalars = fem.functionspace(space.mesh, element)
            for index in np.ndindex(function.ufl_shape):
                name = "_".join([function.name, *map(str, index)])
                self._components.append(fem.Function(scalars, name=name))
        self._file = io.VTKFile(space.mesh.comm, path, "w")

    def write(self, time: float) -> None:
        """Add the function's present values."""
        dofmap = self._function.function_space.dofmap
        values = self._function.x.array.reshape(-1, dofmap.bs)
        for column, component in enumerate(self._components):
            component.x.array[component.function_space.dofmap.list] = values[dofmap.list, column]
        self._file.write_function(self._components or [self._function], time)

    def close(self) -> None:
        """Write the list of all times."""
        self._file.close()
