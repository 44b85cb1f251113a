"""Plane meshes straight from gmsh, without a file."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import fe_opt as fo
from fe_opt.domain.read import from_gmsh
from fe_opt.parallel import on_root

if TYPE_CHECKING:
    import gmsh


def generate(
    draw: Callable[["type[gmsh.model]"], None], *, order: int = 1, comm: MPI.Comm = MPI.COMM_WORLD
) -> fo.Domain:
    """Mesh, on rank 0, the plane geometry that `draw` puts into a `gmsh.model`. Collective.

    A gmsh session that the user has open is left as it was.
    """
    with ExitStack() as cleanup:
        return from_gmsh(on_root(comm, lambda: _meshed_model(draw, order, cleanup)), comm)


def _meshed_model(draw: Callable[[Any], None], order: int, cleanup: ExitStack) -> Any:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise fo.ProblemError(f"This mesh needs gmsh, which does not load: {error}") from None

    if not gmsh.isInitialized():
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        cleanup.callback(gmsh.finalize)
    settings = {"General.Terminal": 0, "Mesh.ElementOrder": order, "Mesh.SecondOrderIncomplete": 0}
    for name, value in settings.items():
        cleanup.callback(gmsh.option.setNumber, name, gmsh.option.getNumber(name))
        gmsh.option.setNumber(name, value)
    cleanup.callback(gmsh.model.setCurrent, gmsh.model.getCurrent())
    gmsh.model.add("fe_opt")
    cleanup.callback(gmsh.model.remove)
    draw(gmsh.model)
    gmsh.model.mesh.generate(2)
    return gmsh.model
