"""Deciding on which mesh and entities each integral is assembled.

DOLFINx takes one integration mesh for a form, with functions on that mesh or on its submeshes.
Several cases in between give wrong numbers with no error; they are repaired or refused here.
"""

import functools
from dataclasses import dataclass

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap, Mesh
from ufl import classes

from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.domain.entities import facet_numbers, mesh_of
from fe_opt.domain.nesting import Nesting
from fe_opt.domain.orientation import is_wound_alike
from fe_opt.domain.regions import integration_entities
from fe_opt.domain.submesh import parent_link
from fe_opt.errors import ProblemError
from fe_opt.parallel import Indices
from fe_opt.symbolic.derivatives import ConstantSpace, substitute
from fe_opt.symbolic.quadrature import is_macro
from fe_opt.symbolic.structure import find
from fe_opt.upstream import is_map_between

OTHER_MESHES = "fe_opt_other_meshes"


@dataclass(frozen=True)
class PlacedIntegral:
    """An integral, with the mesh and the rows of entities that it runs over (None for all)."""

    integral: ufl.Integral
    mesh: Mesh
    entities: Indices | None


def entity_map(cache: DependencyCache, parent: ufl.Mesh, part: ufl.Mesh) -> EntityMap | None:
    """The map from the cells of `part` to the entities of `parent`, if it is a submesh."""
    link = parent_link(part)
    for candidate in [*([link.entity_map] if link else []), *cache.entity_maps]:
        if is_map_between(candidate, parent, part) and candidate.dim == part.topological_dimension:
            return candidate
    return None


def relating_map(cache: DependencyCache, one: ufl.Mesh, other: ufl.Mesh) -> EntityMap | None:
    """The entity map between two meshes, whichever is the submesh."""
    return entity_map(cache, one, other) or entity_map(cache, other, one)


def fields(integral: ufl.Integral) -> list[classes.FormArgument]:
    """The finite element functions and arguments that live off the integral's mesh."""
    found = [
        node
        for node in find(integral.integrand(), classes.FormArgument)
        if not isinstance(node.ufl_function_space(), ConstantSpace)
        and domain_of(node) != integral.ufl_domain()
    ]
    return sorted(
        found, key=lambda n: (0, n.number()) if isinstance(n, ufl.Argument) else (1, n.count())
    )


def domain_of(field: classes.FormArgument) -> ufl.Mesh:
    """The mesh of a function or an argument."""
    return field.ufl_function_space().ufl_domain()


def check(cache: DependencyCache, integral: ufl.Integral) -> None:
    """Refuse an integral that cannot be assembled correctly. Collective."""
    home = integral.ufl_domain()
    if integral.subdomain_id() != "everywhere" or integral.integral_type() != "cell":
        integration_entities(integral)
    _check_winding(cache, integral)
    _check_macro_gradients(integral)
    _check_quadrature_elements(integral)
    for field in fields(integral):
        gap = home.topological_dimension - domain_of(field).topological_dimension
        is_related = relating_map(cache, home, domain_of(field)) is not None
        if gap < 0:
            raise ProblemError(
                "An integral over a facet submesh can hold only functions of that submesh. "
                "Integrate with the parent mesh's ds or dS instead."
            )
        if gap > 0 and not is_related:
            raise ProblemError(
                "An integral holds a function on a mesh of lower dimension, with no entity map "
                "to it. Make that mesh with domain.submesh(...), or pass entity_maps."
            )
        if gap > 0:
            _check_facet_field(integral, field, gap)
        if not is_related and integral.integral_type() == "ridge":
            raise ProblemError("Only dx, ds, dS and dP can hold functions of another mesh.")
    for quantity in find(integral.integrand(), classes.GeometricQuantity):
        other = ufl.domain.extract_unique_domain(quantity)
        same_cells = other.topological_dimension == home.topological_dimension
        if other == home or isinstance(quantity, classes.SpatialCoordinate):
            continue
        if not (same_cells and relating_map(cache, home, other)):
            raise ProblemError(
                f"An integral holds the {type(quantity).__name__} of another mesh than its "
                "measure's. Take it from the mesh of the measure."
            )


def _check_winding(cache: DependencyCache, integral: ufl.Integral) -> None:
    found = find(integral.integrand(), classes.FormArgument)
    with_flux = {domain_of(field) for field in found if _has_flux(field.ufl_element())}
    for domain in sorted(with_flux, key=ufl.Mesh.ufl_id):
        if not cache.lookup(
            ("winding", domain), (), functools.partial(is_wound_alike, mesh_of(domain))
        ):
            raise ProblemError(
                "An H(div) element, such as Raviart–Thomas, needs a surface whose cells all wind "
                "the same way, and here they do not. read_mesh(path, orient=True) winds them "
                "alike, unless the surface is one-sided or branches."
            )


def _has_flux(element: ufl.AbstractFiniteElement) -> bool:
    if element.sub_elements:
        return any(map(_has_flux, element.sub_elements))
    return bool(element.sobolev_space == ufl.HDiv)


def _check_quadrature_elements(integral: ufl.Integral) -> None:
    elements = [each.ufl_element() for each in find(integral.integrand(), classes.FormArgument)]
    points = [each.custom_quadrature()[0] for each in elements if each.has_custom_quadrature]
    if any(each.shape != points[0].shape or not np.allclose(each, points[0]) for each in points):
        raise ProblemError(
            "An integral holds quadrature elements with different points. Give them one degree."
        )
    dimension = integral.ufl_domain().topological_dimension
    if integral.integral_type() != "cell" and any(each.shape[1] == dimension for each in points):
        raise ProblemError(
            "A quadrature element has values only inside cells, so only dx can hold it. That "
            "goes for all of a mixed element with such a part: make its parts separate states."
        )


def _check_macro_gradients(integral: ufl.Integral) -> None:
    gradients = find(integral.integrand(), classes.Grad)
    elements = [f.ufl_element() for g in gradients for f in find(g, classes.FormArgument)]
    if any(is_macro(e) and e.cell.cellname not in ("triangle", "tetrahedron") for e in elements):
        slopes = basix.ufl.element("iso", "interval", 1).tabulate(1, np.array([[0.7]]))[1]
        if not np.isclose(np.abs(slopes).max(), 2):
            raise ProblemError(
                "This Basix gives wrong gradients for macro elements on intervals, quadrilaterals "
                "and hexahedra. Use triangles or tetrahedra, or a refined mesh."
            )


def _check_facet_field(integral: ufl.Integral, field: classes.FormArgument, gap: int) -> None:
    kinds = {1: ("exterior_facet", "interior_facet"), 2: ("ridge",)}.get(gap, ())
    if integral.integral_type() not in kinds:
        raise ProblemError(
            "A function on a facet submesh has no values inside cells: integrate it with ds or dS."
        )
    gradients = find(integral.integrand(), classes.Grad)
    is_mapped = not isinstance(field.ufl_element().pullback, ufl.pullback.IdentityPullback)
    if is_mapped or any(field in find(gradient, classes.FormArgument) for gradient in gradients):
        raise ProblemError(
            "DOLFINx gives wrong values for the gradient of a function on a facet submesh under "
            "the parent's ds or dS. Put that term in an integral of its own, with "
            "ufl.dx(domain=submesh)."
        )


def place(cache: DependencyCache, integral: ufl.Integral) -> list[PlacedIntegral]:
    """Where to assemble an integral: in one place, or on the finer parts of two meshes."""
    home, mesh = integral.ufl_domain(), mesh_of(integral.ufl_domain())
    guests = fields(integral)
    if integral.subdomain_id() == "everywhere" and not (
        guests or OTHER_MESHES in integral.metadata()
    ):
        return [PlacedIntegral(integral, mesh, None)]
    rows = integration_entities(integral)
    for guest in guests:
        link = entity_map(cache, home, domain_of(guest))
        # Off its submesh a function reads as zero, but an argument would read garbage.
        if link is not None and isinstance(guest, ufl.Argument):
            rows = rows[_meets_submesh(mesh, link, rows)]
            if integral.integral_type() == "interior_facet" and link.dim == mesh.topology.dim:
                # DOLFINx adds the entries of a side that is missing to the dofs of another cell.
                masked = {guest: _indicator(cache, domain_of(guest)) * guest}
                integral = integral.reconstruct(substitute(integral.integrand(), masked))
    return _on_common_refinement(cache, PlacedIntegral(integral, mesh, rows))


def _indicator(cache: DependencyCache, submesh: ufl.Mesh) -> fem.Function:
    def make() -> fem.Function:
        function = fem.Function(fem.functionspace(mesh_of(submesh), ("DG", 0)))
        function.x.array[:] = 1.0
        return function

    return cache.lookup(("indicator", submesh), (), make)


def _meets_submesh(mesh: Mesh, link: EntityMap, rows: Indices) -> Indices:
    entities = rows[:, ::2] if link.dim == mesh.topology.dim else facet_numbers(mesh, rows)[:, None]
    inside = link.sub_topology_to_topology(entities.astype(np.int32).ravel(), inverse=True)
    return np.flatnonzero((np.reshape(inside, entities.shape) >= 0).any(axis=1))


def _on_common_refinement(cache: DependencyCache, placed: PlacedIntegral) -> list[PlacedIntegral]:
    """The meshes to consider were noted before differentiation, which may remove a function."""
    integral, rows = placed.integral, placed.entities
    home = integral.ufl_domain()
    assert rows is not None
    splits = [
        (other, nesting)
        for other in integral.metadata().get(OTHER_MESHES, ())
        if (nesting := _nesting(cache, home, other)).is_split
        and nesting.touches_coarse_cells(rows[:, ::2].ravel())
    ]
    if not splits:
        return [placed]
    other, nesting = splits[0]
    geometry = find(integral.integrand(), classes.GeometricQuantity)
    if (
        len(splits) > 1
        or integral.integral_type() == "interior_facet"
        or not all(isinstance(g, classes.SpatialCoordinate | classes.FacetNormal) for g in geometry)
        or any(relating_map(cache, home, domain_of(field)) for field in fields(integral))
    ):
        raise ProblemError(
            "An integral that holds a function of a finer mesh has to be moved to that mesh. "
            "That is not possible with dS, cell sizes, submeshes or several finer meshes. "
            "Write it with a measure of the finest mesh."
        )
    own, finer = nesting.split(rows)
    return [
        PlacedIntegral(integral, placed.mesh, own),
        PlacedIntegral(integral, mesh_of(other), finer),
    ]


def _nesting(cache: DependencyCache, home: ufl.Mesh, other: ufl.Mesh) -> Nesting:
    dependencies = [cache.track_mesh(home), cache.track_mesh(other)]
    return cache.lookup(
        ("nesting", home, other), dependencies, lambda: Nesting(mesh_of(home), mesh_of(other))
    )


def note_other_meshes(cache: DependencyCache, integral: ufl.Integral) -> ufl.Integral:
    """Record the unrelated meshes in an integral, so that its derivatives are placed alike."""
    home = integral.ufl_domain()
    others = dict.fromkeys(domain_of(field) for field in fields(integral))
    unrelated = tuple(other for other in others if relating_map(cache, home, other) is None)
    if not unrelated:
        return integral
    return integral.reconstruct(metadata=integral.metadata() | {OTHER_MESHES: unrelated})
