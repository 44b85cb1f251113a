"""Interpolation of an expression onto some dofs, as a vector that can be differentiated."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from numpy.typing import ArrayLike
from petsc4py import PETSc
from ufl import pullback
from ufl.core.expr import Expr

from fe_opt.assembly.assembled import AssembledMatrix, prepare
from fe_opt.assembly.cached_assembly import added
from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.differentiable import LinearForm
from fe_opt.assembly.dofs import cell_dofs, global_dofs, owned_size
from fe_opt.assembly.points import CellPoints
from fe_opt.assembly.sparse import SparseMatrix, first_index, from_entries, scaled_rows
from fe_opt.assembly.variables import Variable
from fe_opt.conditions.dof_selection import DofSelection, whole_space
from fe_opt.domain.reference_cell import reference_midpoint
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, Flags, Indices, fail_together
from fe_opt.symbolic.plain_numbers import as_floats
from fe_opt.symbolic.structure import arguments, domains

#: A value in space: numbers, UFL, or a Python function of coordinates of shape (3, n).
type Expression = Expr | ArrayLike | Sequence[Expression] | Callable[[Array], ArrayLike]
type Bound = Expression | None


@dataclass(frozen=True)
class WeightedForm:
    """The vector scale · (weightsᵀ · form), on the owned dofs of one function."""

    form: LinearForm
    scale: Array
    weights: SparseMatrix | None = None

    def scatter(self, values: Array) -> Array:
        """From the form's own entries to dofs."""
        return self.scale * (
            values if self.weights is None else self.weights.apply_transposed(values)
        )

    def scatter_matrix(self, mat: PETSc.Mat, factor: float) -> PETSc.Mat:
        """`scatter` applied to the columns of factor·mat."""
        product = mat if self.weights is None else self.weights.mat.transposeMatMult(mat)
        return scaled_rows(product, factor * self.scale)

    def gather(self, values: Array) -> Array:
        """The transpose of `scatter`."""
        scaled = self.scale * values
        return scaled if self.weights is None else self.weights.apply(scaled)


def _numbers(values: Any, role: str) -> Array:
    try:
        return as_floats(values)
    except (TypeError, ValueError) as error:
        raise ProblemError(
            f"{role} is a Python function, which must return numbers, but {error}. Give a UFL "
            "expression as it is, with SpatialCoordinate for x."
        ) from None


def as_expression(space: fem.FunctionSpace, value: Any, role: str) -> Expr:
    """A user's number, tuple, function of x or UFL expression, in the shape of `space`."""
    shape = space.value_shape
    if callable(value) and not isinstance(value, Expr):
        function = fem.Function(space.collapse()[0] if len(space.component()) else space)
        with fail_together(space.mesh.comm):
            function.interpolate(lambda x: _numbers(value(x), role))
        return function
    try:
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        expression = ufl.as_tensor(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)
        is_valid = isinstance(expression, Expr) and not expression.ufl_free_indices
    except (ValueError, TypeError, AssertionError):
        is_valid = False
    if not is_valid or arguments(expression):
        raise ProblemError(
            f"{role} is a number, a tuple, a Function, a Constant or a UFL expression without "
            f"test functions, not {value!s}."
        )
    if not expression.ufl_shape and not domains(expression):
        return _reshaped([expression] * math.prod(shape), shape)
    if expression.ufl_shape != shape:
        raise ProblemError(f"{role} has shape {expression.ufl_shape}, but its space has {shape}.")
    return expression


def interpolate(
    cache: DependencyCache,
    space: fem.FunctionSpace,
    value: Expr,
    selection: DofSelection,
    sample: Callable[[CellPoints, Expr], Expr] = lambda points, value: value,
) -> tuple[list[WeightedForm], Flags]:
    """Terms that add up to the interpolant, and a flag for each owned dof that they reach.

    A dof takes the mean of what its cells or facets give it. So a value that jumps there is
    independent of the partition. `sample` may put another value at the points. Collective.
    """
    multiplicity = la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)
    dofs = cell_dofs(space, selection.cells)[selection.selected]
    multiplicity.array[:] = np.bincount(dofs, minlength=len(multiplicity.array))
    multiplicity.scatter_reverse(la.InsertMode.add)
    counts = multiplicity.array[: owned_size(space)]
    scale = (counts > 0) / np.maximum(counts, 1)
    terms = []
    for part, part_value, part_selection in _unmixed(space, value, selection):
        points, weights = _functionals(part, part_selection)
        reference_value = _pulled_back(part, sample(points, part_value))
        test = ufl.TestFunction(points.space(reference_value.ufl_shape))
        form = prepare(cache, points.sum(ufl.inner(reference_value, test)))
        if not form.empty():
            terms.append(WeightedForm(LinearForm(cache, form), scale, weights))
    return terms, counts > 0


class Interpolant:
    """A `value` on some dofs of a space, by default on all; and zero on the others. Collective."""

    def __init__(
        self,
        cache: DependencyCache,
        space: fem.FunctionSpace,
        value: Expr,
        selection: DofSelection | None = None,
    ) -> None:
        self._terms, _ = interpolate(cache, space, value, selection or whole_space(space))
        self._zero = np.zeros(owned_size(space))

    def array(self) -> Array:
        """The owned entries, for the present values of all in it."""
        return sum((term.scatter(term.form.vector.array()) for term in self._terms), self._zero)

    def jacobian_action(self, variable: Variable, step: Array) -> Array:
        """The change of `array` as a variable changes."""
        return sum((t.scatter(j.apply(step)) for t, j in self._jacobians(variable)), self._zero)

    def jacobian_transposed_action(self, variable: Variable, dual: Array) -> Array:
        """The transpose of `jacobian_action`."""
        return added([j.apply_transposed(t.gather(dual)) for t, j in self._jacobians(variable)])

    def _jacobians(self, variable: Variable) -> list[tuple[WeightedForm, AssembledMatrix]]:
        return [(term, found) for term in self._terms if (found := term.form.jacobian(variable))]


def _unmixed(
    space: fem.FunctionSpace, value: Expr, selection: DofSelection
) -> Iterator[tuple[fem.FunctionSpace, Expr, DofSelection]]:
    if not space.ufl_element().is_mixed:
        if not isinstance(value, ufl.classes.Zero):
            yield space, value, selection
        return
    component = dof = 0
    for part in map(space.sub, range(space.num_sub_spaces)):
        size, dofs = math.prod(part.value_shape), part.ufl_element().dim
        entries = _reshaped([value[component + i] for i in range(size)], part.value_shape)
        yield from _unmixed(
            part, entries, replace(selection, selected=selection.selected[:, dof : dof + dofs])
        )
        component, dof = component + size, dof + dofs


def _reshaped(entries: list[Expr], shape: tuple[int, ...]) -> Expr:
    if not shape:
        return entries[0]
    step = len(entries) // shape[0]
    return ufl.as_tensor(
        [_reshaped(entries[i : i + step], shape[1:]) for i in range(0, len(entries), step)]
    )


def _pulled_back(space: fem.FunctionSpace, value: Expr) -> Expr:
    """The components on the reference cell, as a flat vector."""
    mesh, mapping = space.mesh, space.ufl_element().pullback
    indices: list[Any] = list(np.ndindex(value.ufl_shape))
    match mapping:
        case pullback.IdentityPullback():
            pass
        case pullback.SymmetricPullback():
            chosen = {component: index for index, component in space.components.items()}
            indices = [chosen[component] for component in sorted(chosen)]
        case pullback.CovariantPiola():
            return ufl.dot(value, ufl.Jacobian(mesh))
        case pullback.ContravariantPiola():
            return ufl.JacobianDeterminant(mesh) * ufl.dot(ufl.JacobianInverse(mesh), value)
        case _:
            raise ProblemError(f"Values cannot be prescribed for an element with a {mapping}.")
    return ufl.as_vector([value[index] for index in indices])


def _functionals(
    space: fem.FunctionSpace, selection: DofSelection
) -> tuple[CellPoints, SparseMatrix]:
    """The points at which the selected dofs sample a function, and their weights there."""
    element, comm = space.ufl_element(), space.mesh.comm
    components = element.block_size if element.block_size > 1 else element.reference_value_size
    is_real = element.is_real
    nodes = reference_midpoint(space.mesh)[None] if is_real else space.element.interpolation_points
    row: Indices
    dof: Indices
    if is_real or space.element.interpolation_ident:
        row, dof = np.nonzero(selection.selected)
        node, component = np.divmod(dof, components)
        weight = np.ones(len(row))
    else:
        row, dof, node, component, weight = _moments(space, selection, len(nodes))
    used, point = np.unique(row * len(nodes) + node, return_inverse=True)
    rows, node = np.divmod(used, len(nodes))
    facets = None if selection.facets is None else selection.facets[rows]
    points = CellPoints(
        space.mesh, selection.cells[rows], nodes[node], selection.centres[rows], facets
    )

    entries = (first_index(comm, len(used)) + point) * components + component
    columns = global_dofs(space, cell_dofs(space, selection.cells)[row, dof])
    shape = (len(used) * components, owned_size(space))
    return points, from_entries(comm, shape, entries, columns, weight)


def _moments(
    space: fem.FunctionSpace, selection: DofSelection, nodes: int
) -> tuple[Indices, Indices, Indices, Indices, Array]:
    """For dofs that are no point values: row, dof, node, component and weight of each entry."""
    element = space.ufl_element()
    matrix = element.basix_element.interpolation_matrix
    matrix = matrix.reshape(len(matrix), -1, nodes)
    if element.block_size > 1:
        identity = np.eye(element.block_size)
        matrix = np.einsum("dn,bc->dbcn", matrix[:, 0], identity).reshape(element.dim, -1, nodes)
    tables = np.repeat(matrix[None], len(selection.cells), axis=0)
    if space.element.needs_dof_transformations:
        space.mesh.topology.create_entity_permutations()
        permutations = space.mesh.topology.get_cell_permutation_info()[selection.cells]
        columns = matrix[0].size * element.block_size
        if len(permutations):
            space.element.Tt_inv_apply(tables.reshape(-1), permutations, columns)
    row, dof, component, node = np.nonzero(selection.selected[:, :, None, None] * tables)
    return row, dof, node, component, tables[row, dof, component, node]
