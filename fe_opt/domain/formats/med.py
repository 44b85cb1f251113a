"""Salome's MED files. Each element has the number of a family, which lies in named groups."""

import io
from dataclasses import replace
from typing import Any

import numpy as np

from fe_opt.domain.formats import vtk_order
from fe_opt.domain.formats.description import Description
from fe_opt.domain.formats.hdf5 import SIGNATURE, library_errors, stored
from fe_opt.domain.formats.sets import Elements
from fe_opt.domain.formats.text import decode_name
from fe_opt.errors import InputError

_SHAPES = {
    "PO1": "point",
    **dict.fromkeys(("SE2", "SE3"), "interval"),
    **dict.fromkeys(("TR3", "TR6"), "triangle"),
    **dict.fromkeys(("QU4", "QU8", "QU9"), "quadrilateral"),
    **dict.fromkeys(("TE4", "T10"), "tetrahedron"),
    **dict.fromkeys(("HE8", "H20", "H27"), "hexahedron"),
}
_ORDERS = {("hexahedron", 27): [*range(20), 24, 22, 21, 23, 20, 25, 26]}


def recognises(content: bytes) -> bool:
    """Whether it is HDF5 with a group of meshes."""
    return content.startswith(SIGNATURE) and b"ENS_MAA" in content


def parse(content: bytes) -> Description:
    """Families tag elements. Groups of nodes tag facets on the boundary, unless elements do."""
    import h5py

    with library_errors("MED"), h5py.File(io.BytesIO(content)) as file:
        name, mesh = _only(file["ENS_MAA"], "meshes")
        if mesh.attrs.get("TYP", 0) or mesh.attrs.get("REP", 0):
            raise InputError("its mesh is structured, or not Cartesian: export it as unstructured")
        if "JNT" in file and len(file["JNT"]):
            raise InputError("it is one piece of a partitioned mesh: export the whole")
        step = mesh if "NOE" in mesh else _only(mesh, "time steps of its mesh")[1]
        families = step["FAS"] if "FAS" in step else file.get(f"FAS/{name}", {})
        points = stored(step["NOE/COO"]).reshape(int(mesh.attrs["ESP"]), -1).T
        blocks = []
        for kind, cells in step.get("MAI", {}).items():
            if kind not in _SHAPES:
                raise InputError(f"cells of type {kind} are not supported: {vtk_order.REMEDY}")
            nodes = stored(cells["NOD"]).reshape(-1, int(cells["NOD"].attrs["NBR"])).T - 1
            block = vtk_order.block(_SHAPES[kind], nodes, _ORDERS)
            blocks += (
                vtk_order.with_tags([block], stored(cells["FAM"])) if "FAM" in cells else [block]
            )
        present = {(b.dim, n) for b in blocks if b.groups is not None for n in np.unique(b.groups)}
        names = [
            (dim, number, group)
            for group, numbers in _groups(families.get("ELEME", {})).items()
            for number in numbers
            for dim in range(4)
            if (dim, number) in present
        ]
        elements = Elements([(np.arange(len(block.nodes)), block) for block in blocks])
        of_nodes = stored(step["NOE/FAM"]) if "NOE/FAM" in step else np.empty(0)
        spanned = [
            (None, group, elements.spanned(np.flatnonzero(np.isin(of_nodes, numbers))))
            for group, numbers in _groups(families.get("NOEUD", {})).items()
            if not any((dim, each) == (elements.dim - 1, group) for dim, _, each in names)
        ]
    whole = elements.describe(np.arange(len(points)), vtk_order.padded(points), spanned)
    return replace(whole, names=names + whole.names)


def _only(group: Any, what: str) -> tuple[str, Any]:
    if len(group) != 1:
        raise InputError(f"it holds {len(group)} {what}: export one alone")
    return next(iter(group.items()))


def _groups(families: Any) -> dict[str, list[int]]:
    """The numbers of the families in each group."""
    groups: dict[str, list[int]] = {}
    for family in families.values():
        for row in stored(family["GRO/NOM"]).reshape(-1, 80) if "GRO" in family else ():
            name = decode_name(row.astype(np.uint8).tobytes().partition(b"\0")[0].strip())
            groups.setdefault(name, []).append(int(family.attrs["NUM"]))
    return groups
