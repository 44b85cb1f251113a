"""Domains from mesh files and from gmsh models."""

import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fe_opt.domain.build import distribute
from fe_opt.domain.domain import Domain
from fe_opt.domain.formats import (
    abaqus,
    dolfin_xml,
    exodus,
    foreign,
    gmsh,
    gmsh_model,
    hdf5,
    med,
    medit,
    nastran,
    su2,
    through_gmsh,
    through_meshio,
    ucd,
    unv,
    xdmf,
)
from fe_opt.domain.formats.description import Description
from fe_opt.domain.formats.text import load
from fe_opt.domain.whole_mesh import assemble
from fe_opt.errors import InputError, unknown
from fe_opt.interrupts import interruptible
from fe_opt.parallel import on_root

_PARSED = {
    "gmsh": gmsh,
    "ucd": ucd,
    "abaqus": abaqus,
    "unv": unv,
    "su2": su2,
    "medit": medit,
    "med": med,
    "exodus": exodus,
}
# These have several files, and may have several arrays of tags.
_LINKED = {"xdmf": xdmf, "dolfin-xml": dolfin_xml}
_RECOGNISED = {**_PARSED, **_LINKED, "nastran": nastran}
# Of the formats that meshio reads for us, those that we can show to be read whole.
_CHECKED = ("vtu", "vtk", "stl", "medit")
# meshio's names for the only tags that these have.
_TAG_ARRAYS = {"medit": "medit:ref", "nastran": "nastran:ref", "su2": "su2:tag", "med": "cell_tags"}


@interruptible
def read_mesh(
    path: str | os.PathLike[str],
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
    format: str | None = None,
    tags: str | None = None,
    orient: bool = False,
) -> Domain:
    """Read a mesh with its tags, and distribute it with ghost cells. Collective.

    Args:
        path: A file from gmsh, Abaqus, Salome, Cubit or DOLFIN, or in another of the formats that
            the manual lists. Only rank 0 opens it.
        comm: The ranks that share the mesh.
        format: A name such as "gmsh", "ucd", "abaqus" or "xdmf". By default the content decides,
            and else the extension.
        tags: The array of cell data, or DOLFIN's marker file, that holds the tags, if there are
            several.
        orient: Whether to wind all cells of a surface in 3D as most of them are, here and in
            domains refined from this one. H(div) elements need that.

    Raises:
        InputError: On all ranks, if the file is unreadable or the mesh is invalid.
    """
    return _domain(lambda: _describe(Path(path), format, tags), f"the mesh {path}", comm, orient)


def from_gmsh(model: Any, comm: MPI.Comm) -> Domain:
    """The domain of a meshed `gmsh.model`, which is used on rank 0 alone. Collective."""
    return _domain(lambda: gmsh_model.describe(model), "the gmsh model", comm)


def _domain(
    describe: Callable[[], Description], source: str, comm: MPI.Comm, orient: bool = False
) -> Domain:
    try:
        whole = on_root(comm, lambda: assemble(describe()))
    except ModuleNotFoundError as error:
        raise InputError(f"Cannot read {source} without {error.name}: install it.") from None
    except InputError as error:
        raise InputError(f"Cannot read {source}: {str(error).removesuffix('.')}.") from None
    return distribute(whole, comm, orient=orient)


def _describe(path: Path, format: str | None, tags: str | None) -> Description:
    if format not in (None, *_RECOGNISED):
        known = dict.fromkeys([*_RECOGNISED, *through_meshio.formats(), *through_gmsh.FORMATS])
        if format not in known:
            raise InputError(unknown("mesh format", format, known))
    hdf5.require_whole(content := load(path))
    format = format or _detect(path, content)
    is_binary_medit = format == "medit" and b"\0" in content[:4]
    if format in _LINKED:
        return _LINKED[format].read(path, content, tags)
    # meshio writes a CGNS of its own, without a version.
    by_gmsh = format in through_gmsh.FORMATS and (format != "cgns" or b"CGNSLibrary" in content)
    if (format in _PARSED and not is_binary_medit) or by_gmsh or format == "nastran":
        if tags not in (None, _TAG_ARRAYS.get(format)):
            raise InputError(f"its format, {format}, has groups of its own: leave out `tags`")
        if format == "nastran":
            return nastran.read(path, content)
        if not by_gmsh:
            return _PARSED[format].parse(content)
        description = through_gmsh.read(content, format)
    else:
        description = through_meshio.read(path, content, format, tags)
    if format not in _CHECKED and any(len(block.nodes) for block in description.blocks):
        warnings.warn(
            f"{path} was read as {format} by {'gmsh' if by_gmsh else 'meshio'}, which may skip "
            "what it does not know. It was not checked that all zones, kinds of cells, coordinate "
            "systems and groups were read, or that the file is whole. Compare the mesh's size and "
            "tags with what you expect, or save it in gmsh's format.",
            stacklevel=1,
        )
    return description


def _detect(path: Path, content: bytes) -> str:
    if path.suffix.lower() not in (".node", ".ele"):
        foreign.refuse_by_content(content)
    if re.search(rb"<VTKFile[^>]*(PUnstructuredGrid|Collection)", content[:2000]):
        raise InputError("it only lists pieces: name a .vtu file that holds the whole mesh")
    if re.search(rb"<VTKFile[^>]*UnstructuredGrid", content[:2000]):
        return "vtu"
    if re.match(rb"\s*# vtk DataFile", content):
        return "vtk"
    for name, module in _RECOGNISED.items():
        if module.recognises(content):
            return name
    path = path.with_name(path.name.removesuffix(".gz"))
    if (ending := path.suffix[1:].lower()) in (*through_gmsh.FORMATS, "unv"):
        return ending
    fitting = through_meshio.formats(path)
    # ANSYS shares gmsh's extension, and opens with a bracket.
    if fitting and (fitting != ["ansys"] or content.lstrip().startswith(b"(")):
        return fitting[0]
    foreign.refuse_by_extension(path)
    raise InputError(
        "it starts neither like a gmsh mesh ($MeshFormat) nor like AVS UCD (five counts), Abaqus "
        "or another format that is read, and its extension tells none"
    )
