"""Domains from mesh files and from gmsh models."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fe_opt.domain.build import distribute
from fe_opt.domain.domain import Domain
from fe_opt.domain.formats import gmsh, gmsh_model, ucd
from fe_opt.domain.formats.description import Description
from fe_opt.domain.formats.text import without_byte_order_mark
from fe_opt.domain.whole_mesh import assemble
from fe_opt.errors import InputError, unknown
from fe_opt.parallel import on_root

_FORMATS = {"gmsh": gmsh, "ucd": ucd}


def read_mesh(
    path: str | os.PathLike[str], *, comm: MPI.Comm = MPI.COMM_WORLD, format: str | None = None
) -> Domain:
    """Read a mesh with its tags, and distribute it with ghost cells. Collective.

    Args:
        path: A gmsh .msh file (2.2 or 4.1) or an AVS UCD .inp file. Only rank 0 opens it.
        comm: The ranks that share the mesh.
        format: "gmsh" or "ucd". By default the content decides, whatever the extension.

    Raises:
        InputError: On all ranks, if the file is unreadable or the mesh is invalid.
    """
    return _domain(lambda: _describe(Path(path), format), f"the mesh {path}", comm)


def from_gmsh(model: Any, comm: MPI.Comm) -> Domain:
    """The domain of a meshed `gmsh.model`, which is used on rank 0 alone. Collective."""
    return _domain(lambda: gmsh_model.describe(model), "the gmsh model", comm)


def _domain(describe: Callable[[], Description], source: str, comm: MPI.Comm) -> Domain:
    try:
        whole = on_root(comm, lambda: assemble(describe()))
    except InputError as error:
        raise InputError(f"Cannot read {source}: {str(error).removesuffix('.')}.") from None
    return distribute(whole, comm)


def _describe(path: Path, format: str | None) -> Description:
    if format is not None and format not in _FORMATS:
        raise InputError(unknown("mesh format", format, _FORMATS))
    try:
        content = without_byte_order_mark(path.read_bytes())
    except OSError as error:
        raise InputError((error.strerror or str(error)).lower()) from None
    if not content.strip():
        raise InputError("the file is empty")
    return _FORMATS[format or _detect(content)].parse(content)


def _detect(content: bytes) -> str:
    for name, module in _FORMATS.items():
        if module.recognises(content):
            return name
    if re.match(rb"\s*\*[*A-Za-z]", content):
        raise InputError("it is an Abaqus file, which is not supported: convert it to gmsh .msh")
    raise InputError(
        "it starts neither like a gmsh mesh ($MeshFormat) nor like an AVS UCD one (five counts)"
    )
