"""Domains from mesh files and from gmsh models."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fe_opt.domain.build import distribute
from fe_opt.domain.domain import Domain
from fe_opt.domain.formats import abaqus, gmsh, gmsh_model, through_meshio, ucd, xdmf
from fe_opt.domain.formats.description import Description
from fe_opt.domain.formats.text import without_byte_order_mark
from fe_opt.domain.whole_mesh import assemble
from fe_opt.errors import InputError, unknown
from fe_opt.interrupts import interruptible
from fe_opt.parallel import on_root

_PARSED = {"gmsh": gmsh, "ucd": ucd, "abaqus": abaqus}
_RECOGNISED = {**_PARSED, "xdmf": xdmf}


@interruptible
def read_mesh(
    path: str | os.PathLike[str],
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
    format: str | None = None,
    tags: str | None = None,
) -> Domain:
    """Read a mesh with its tags, and distribute it with ghost cells. Collective.

    Args:
        path: A file from gmsh, in AVS UCD, Abaqus, XDMF or VTU, or in another format that meshio
            reads. Only rank 0 opens it.
        comm: The ranks that share the mesh.
        format: "gmsh", "ucd", "abaqus", "xdmf", or a name of meshio's. By default the content
            decides; for meshio's formats other than "vtu", the extension.
        tags: In XDMF and meshio's formats, the array of cell data that holds the tags, if there
            are several.

    Raises:
        InputError: On all ranks, if the file is unreadable or the mesh is invalid.
    """
    return _domain(lambda: _describe(Path(path), format, tags), f"the mesh {path}", comm)


def from_gmsh(model: Any, comm: MPI.Comm) -> Domain:
    """The domain of a meshed `gmsh.model`, which is used on rank 0 alone. Collective."""
    return _domain(lambda: gmsh_model.describe(model), "the gmsh model", comm)


def _domain(describe: Callable[[], Description], source: str, comm: MPI.Comm) -> Domain:
    try:
        whole = on_root(comm, lambda: assemble(describe()))
    except InputError as error:
        raise InputError(f"Cannot read {source}: {str(error).removesuffix('.')}.") from None
    return distribute(whole, comm)


def _describe(path: Path, format: str | None, tags: str | None) -> Description:
    if format not in (None, *_RECOGNISED) and format not in through_meshio.formats():
        raise InputError(unknown("mesh format", format, [*_RECOGNISED, *through_meshio.formats()]))
    try:
        content = without_byte_order_mark(path.read_bytes())
    except OSError as error:
        raise InputError((error.strerror or str(error)).lower()) from None
    if not content.strip():
        raise InputError("the file is empty")
    format = format or _detect(path, content)
    if format in _PARSED:
        if tags is not None:
            raise InputError(f"its format, {format}, has groups of its own: leave out `tags`")
        return _PARSED[format].parse(content)
    return (
        xdmf.read(path, content, tags)
        if format == "xdmf"
        else through_meshio.read(path, format, tags)
    )


def _detect(path: Path, content: bytes) -> str:
    for name, module in _RECOGNISED.items():
        if module.recognises(content):
            return name
    if re.search(rb"<VTKFile[^>]*(PUnstructuredGrid|Collection)", content[:2000]):
        raise InputError("it only lists pieces: name a .vtu file that holds the whole mesh")
    if re.search(rb"<VTKFile[^>]*UnstructuredGrid", content[:2000]):
        return "vtu"
    fitting = through_meshio.formats(path)
    # ANSYS shares gmsh's extension, and opens with a bracket.
    if fitting and (fitting != ["ansys"] or content.lstrip().startswith(b"(")):
        return fitting[0]
    raise InputError(
        "it starts neither like a gmsh mesh ($MeshFormat) nor like AVS UCD (five counts), Abaqus, "
        "XDMF or VTU, and meshio does not know its extension"
    )
