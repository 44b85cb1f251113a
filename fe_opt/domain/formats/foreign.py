"""Formats that we know and do not read, each with a way to one that we do."""

import re
from pathlib import Path

from fe_opt.errors import InputError

_SAVE = "have the program that wrote it save a gmsh .msh, MED or Abaqus file instead"
_GMSH = "convert it with `gmsh FILE -save -format msh41 -o mesh.msh`"
_MESH = "mesh it first, as with `gmsh FILE -3 -o mesh.msh`"
_PARAVIEW = "in ParaView, apply Append Datasets or Merge Blocks, and save a .vtu file"
# The name, the extensions, how the content starts, and the remedy.
_FORMATS = [
    ("a COMSOL mesh", "mphtxt mphbin mph", rb"# Created by COMSOL", "export it as Nastran (.nas)"),
    ("in gmsh format 1", "", rb"\$NOD\s", _GMSH),
    ("a gmsh script", "geo geo_unrolled pos", b"", _MESH),
    ("a CAD geometry", "step stp iges igs brep xao", rb"ISO-10303|DBRep_Drawable", _MESH),
    ("an LS-DYNA deck", "k key dyn", rb"(?i:(\$.*+\s*+)*+\*KEYWORD)", _SAVE),
    ("a Radioss deck", "rad", rb"#RADIOSS", _SAVE),
    ("a Gambit neutral file", "neu", rb"CONTROL INFO", _SAVE),
    ("an ANSYS archive", "cdb", rb"/COM,ANSYS", "export it as Nastran or Abaqus"),
    (
        "a Fluent mesh of faces",
        "cas",
        rb"(?s:\(.*?\((20|30)?13 ?\()",
        "export it as CGNS or Nastran",
    ),
    ("an Abaqus database", "cae odb", b"", "have Abaqus/CAE write the job's .inp file"),
    ("an MFEM mesh", "", rb"MFEM ", "save it with MFEM's PrintVTK"),
    ("a FreeFEM mesh", "", rb"\d+ \d+ \d+ *\r?\n(\S+ ){2,3}\d+\s", "save it as .mesh"),
    ("an OpenFOAM case", "foam", rb"(?s:/\*.{0,2000}FoamFile)", "convert it with foamToVTK"),
    ("a Tochnog input file", "", rb"\(-+Tochnog", _SAVE),
    ("a Plot3D grid", "p3d", b"", _GMSH),
    ("a scene for display", "wrl vrml x3d", rb"#VRML", _SAVE),
    ("a MATLAB, CEA, Iridium or Celum mesh", "m mail ir3 celum", b"", _SAVE),
    ("VTK polygonal data", "vtp", rb"# vtk.*\n.*\n\s*\w+\s+DATASET\s+POLYDATA", _PARAVIEW),
    ("a VTK grid or collection", "vti vtr vts vtm vtkhdf", b"", _PARAVIEW),
]


def refuse_by_content(content: bytes) -> None:
    """Raise if the content is of one of these formats."""
    for name, _, start, remedy in _FORMATS:
        if start and re.match(rb"\s*(?:%b)" % start, content):
            raise InputError(f"it is {name}, which is not read: {remedy}")


def refuse_by_extension(path: Path) -> None:
    """Raise if the extension is that of one of these formats."""
    for name, extensions, _, remedy in _FORMATS:
        if path.suffix[1:].lower() in extensions.split():
            raise InputError(f"it is {name}, which is not read: {remedy}")
