"""The cells or facets over which an integral runs."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import get_integration_domains
from dolfinx.mesh import MeshTags, meshtags

from fe_opt.domain.entities import (
    everywhere,
    exterior_facet_sides,
    interior_facet_pairs,
    mesh_of,
)
from fe_opt.domain.tags import present_values
from fe_opt.errors import ProblemError, unknown
from fe_opt.parallel import Indices, anywhere
from fe_opt.upstream import are_tags_of

# The numbers that DOLFINx takes for one entity: a cell, or (cell, local entity), or two of those.
_ROW_LENGTH = {"cell": 1, "exterior_facet": 2, "interior_facet": 4, "vertex": 2, "ridge": 2}
_MEASURE = ufl.measure.integral_type_to_measure_name


def integration_entities(integral: ufl.Integral) -> Indices:
    """One row for each of this rank's entities, as DOLFINx describes them. Collective.

    Raises:
        ProblemError: The integral names a tag that selects nothing, and would silently be zero.
    """
    mesh, kind = mesh_of(integral.ufl_domain()), integral.integral_type()
    tag, markers = integral.subdomain_id(), integral.subdomain_data()
    if kind not in _ROW_LENGTH:
        raise ProblemError(f"DOLFINx cannot integrate with the measure {_MEASURE[kind]}.")
    if tag == "everywhere":
        return _select(integral, everywhere(mesh, _entity_dimension(integral)))
    measure = f"{_MEASURE[kind]}({tag})"
    if isinstance(markers, MeshTags):
        if not are_tags_of(markers, mesh):
            raise ProblemError(f"The subdomain_data of {measure} belong to another mesh.")
        if markers.dim != _entity_dimension(integral):
            raise ProblemError(f"The subdomain_data of {measure} have dimension {markers.dim}.")
        known, rows = present_values(mesh, markers), _select(integral, markers.find(tag))
    elif isinstance(markers, list):
        known = sorted(set().union(*mesh.comm.allgather([number for number, _ in markers])))
        rows = np.array(dict(markers).get(tag, []), dtype=np.int32).reshape(-1, _ROW_LENGTH[kind])
    else:
        advice = "Give" if kind == "vertex" else f"Use domain.{measure}, or give"
        raise ProblemError(
            f"The measure {measure} has no subdomain_data, so it knows no tags. "
            f"{advice} the measure the mesh's tags."
        )
    if tag not in known:
        raise ProblemError(f"In {measure}: {unknown('tag', tag, known)}")
    if not anywhere(mesh.comm, len(rows)):
        raise ProblemError(
            f"{measure} is empty. Facets on the boundary go with ds, and those inside with dS."
        )
    return rows


def _entity_dimension(integral: ufl.Integral) -> int:
    dim = integral.ufl_domain().topological_dimension
    return {"cell": dim, "vertex": 0, "ridge": dim - 2}.get(integral.integral_type(), dim - 1)


def _select(integral: ufl.Integral, entities: Indices) -> Indices:
    mesh, kind = mesh_of(integral.ufl_domain()), integral.integral_type()
    if kind == "exterior_facet":
        return exterior_facet_sides(mesh, entities)
    if kind == "interior_facet":
        return interior_facet_pairs(mesh, entities)
    markers = meshtags(mesh, _entity_dimension(integral), entities, 1)
    [(_, rows)] = get_integration_domains(fem.IntegralType[kind], markers, [1])
    return rows.reshape(-1, _ROW_LENGTH[kind])
