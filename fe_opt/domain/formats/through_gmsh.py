"""Formats that only the gmsh library reads. It converts a copy, in a process of its own.

gmsh runs a file as a script unless it has a reader for its extension, and runs an .opt file
beside it too. So it gets a file only if the content is of the format, alone in a folder and under
a name of our choice.
"""

import re

from fe_opt.domain.formats import gmsh
from fe_opt.domain.formats.apart import run_apart
from fe_opt.domain.formats.description import Description
from fe_opt.errors import InputError

# By extension, the content.
FORMATS = {
    "cgns": rb"(?s)(\x89HDF|.{4}ADF Database).*CGNSLibraryVersion",
    "diff": rb"\s*Finite element mesh \(GridFE\)",
    "ply2": rb"\s*\d+\s*[\r\n]\s*\d+\s*[\r\n][-+\d\s.eE]*\Z",
}
_CONVERT = """
try:
    import gmsh
    gmsh.initialize(readConfigFiles=False)
except Exception as error:
    sys.exit(f"its format needs gmsh, which does not load ({error}): install its system libraries")
if sys.argv[1].endswith("cgns") and "Cgns" not in gmsh.option.getString("General.BuildOptions"):
    sys.exit("its format needs a gmsh that was built with CGNS")
try:
    gmsh.merge(sys.argv[1])
    gmsh.option.setNumber("Mesh.SaveAll", 1)
    gmsh.option.setNumber("Mesh.Binary", 1)
    gmsh.write("out.msh")
except Exception as error:
    sys.exit(f"it is damaged or incomplete (gmsh says: {error})")
"""


def read(content: bytes, format: str) -> Description:
    """The mesh with the physical groups that gmsh finds."""
    if not re.match(FORMATS[format], content):
        raise InputError(f"its content is not that of a {format} file")
    return gmsh.parse(run_apart("gmsh", _CONVERT, f"mesh.{format}", content))
