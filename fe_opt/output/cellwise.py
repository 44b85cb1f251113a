"""Any field, recast as Lagrange functions that VTK can store and that are easy to sample."""

from collections.abc import Mapping
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from fe_opt.assembly.dofs import cell_dofs
from fe_opt.assembly.jit import compile_expression
from fe_opt.domain.entities import mesh_of
from fe_opt.errors import ProblemError

# UFL's estimate for a non-polynomial expression grows without bound.
_HIGHEST_EXPRESSION_DEGREE = 3


def split_mixed(fields: Mapping[str, Any]) -> list[tuple[str, Any]]:
    """The fields with their names; a mixed function gives its parts, `name_0`, `name_1`, ..."""
    parts = []
    for name, field in fields.items():
        if isinstance(field, fem.Function) and field.ufl_element().is_mixed:
            count = field.function_space.num_sub_spaces
            parts += split_mixed({f"{name}_{i}": field.sub(i) for i in range(count)})
        else:
            parts.append((name, field))
    return parts


class LagrangeCopy:
    """A copy of `field` on equispaced Lagrange nodes, continuous only if `field` is. Collective.

    The copy is exact for polynomial elements. An expression is interpolated, on the one of
    `meshes` that it is defined on. Quadrature values become their mean on each cell.

    Attributes:
        function: The copy, as of the last `update`.
    """

    def __init__(self, name: str, field: Any, meshes: list[Any]) -> None:
        self._source, self._is_averaged = field, False
        self._at_points: Any = None
        is_plain = isinstance(field, fem.Function) and not field.ufl_element().is_symmetric
        if not is_plain and (rule := _rule_of(field)):
            mesh, shape = _mesh_of(name, field, meshes), field.ufl_shape
            element = basix.ufl.quadrature_element(mesh.basix_cell(), shape, **rule)
            self._source = fem.Function(fem.functionspace(mesh, element), name=name)
            self._at_points, field = _compiled(field, self._source), self._source
        if not isinstance(field, fem.Function):
            mesh = _mesh_of(name, field, meshes)
            degree = estimate_total_polynomial_degree(expand_derivatives(field))
            degree = min(max(degree, 1), _HIGHEST_EXPRESSION_DEGREE)
            self.function = _blank(name, mesh, degree, field.ufl_shape, False)
            self._source = _compiled(field, self.function)
            return
        mesh, element = field.function_space.mesh, field.ufl_element()
        self._is_averaged = element.is_quadrature or mesh.topology.dim == 0 or element.is_real
        if self._is_averaged:
            self.function = _blank(name, mesh, 0, field.ufl_shape, False)
            return
        continuous = element.sobolev_space == ufl.H1 and not element.discontinuous
        degree = element.embedded_superdegree
        self.function = _blank(name, mesh, degree, field.ufl_shape, continuous)
        if element.is_symmetric:  # stores fewer components than it has
            self._source = _compiled(field, self.function)

    def update(self) -> Any:
        """Take the field's present values, and return the copy. Nothing is built or compiled."""
        if self._at_points is not None:
            self._source.interpolate(self._at_points)
        if self._is_averaged:
            _average(self._source, self.function)
        else:
            self.function.interpolate(self._source)
            self.function.x.scatter_forward()
        return self.function


def lagrange_parts(field: Any) -> list[Any]:
    """The `LagrangeCopy` of the present values of a field, or of each of its parts. Collective."""
    name = field.name if isinstance(field, fem.Function) else "expression"
    meshes = [mesh_of(domain) for domain in ufl.domain.extract_domains(field)]
    for function in ufl.algorithms.extract_coefficients(field):
        function.x.scatter_forward()
    return [LagrangeCopy(*part, meshes).update() for part in split_mixed({name: field})]


def _rule_of(expression: Any) -> dict[str, Any] | None:
    """That of a quadrature element in it, at whose points alone it has values."""
    for function in ufl.algorithms.extract_coefficients(expression):
        if function.ufl_element().has_custom_quadrature:
            points, weights = function.ufl_element().custom_quadrature()
            return {"points": points, "weights": weights}
    return None


def _blank(name: str, mesh: Any, degree: int, shape: tuple[int, ...], continuous: bool) -> Any:
    if degree > 0:  # the nodes also carry the shape of curved cells
        degree = max(degree, mesh.geometry.cmaps[0].degree)
    element = basix.ufl.element(
        "Lagrange",
        mesh.basix_cell(),
        degree,
        lagrange_variant=basix.LagrangeVariant.equispaced,
        discontinuous=not continuous,
        shape=shape or None,
    )
    return fem.Function(fem.functionspace(mesh, element), name=name)


def _compiled(expression: Any, copy: Any) -> Any:
    space = copy.function_space
    try:
        compiled = compile_expression(
            space.mesh.comm, expression, space.element.interpolation_points
        )
        copy.interpolate(compiled)  # some faults show only now
    except (ProblemError, RuntimeError, ValueError) as error:
        raise ProblemError(
            f"The field {copy.name!r} cannot be evaluated in cells: {error}"
        ) from error
    return compiled


def _average(function: Any, copy: Any) -> None:
    element, space = function.ufl_element(), copy.function_space
    weights = element.custom_quadrature()[1] if element.is_quadrature else np.ones(1)
    cells = np.arange(len(space.dofmap.list))
    values = function.x.array[cell_dofs(function.function_space, cells)]
    values = values.reshape(len(cells), len(weights), space.dofmap.bs)
    means = np.einsum("cpk,p->ck", values, weights / weights.sum())
    copy.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[:, 0]] = means


def _mesh_of(name: str, expression: Any, meshes: list[Any]) -> Any:
    domains = ufl.domain.extract_domains(expression)
    functions = ufl.algorithms.extract_coefficients(expression)
    if len(domains) == 1:
        for mesh in [*(f.function_space.mesh for f in functions), *meshes]:
            if mesh.ufl_domain() == domains[0]:
                return mesh
    raise ProblemError(f"The field {name!r} must be defined on exactly one mesh of the problem.")
