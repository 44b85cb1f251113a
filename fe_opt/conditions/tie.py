"""Conditions that give dofs in terms of other dofs: general ties, and periodicity."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from petsc4py import PETSc
from ufl.core.expr import Expr

from fe_opt.assembly.assembled import prepare
from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.differentiable import LinearForm
from fe_opt.assembly.dofs import PointField, part_of
from fe_opt.assembly.points import CellPoints, PointSet
from fe_opt.assembly.sparse import SparseMatrix, entries_of, from_entries, summed
from fe_opt.assembly.variables import Layout, as_variable
from fe_opt.conditions.condition import Condition, Enrich, Rewrite, block_of
from fe_opt.conditions.dof_constraint import DofConstraint
from fe_opt.conditions.dof_selection import DofSelection, Where, select_dofs
from fe_opt.conditions.interpolant import Expression, as_expression, interpolate
from fe_opt.domain.domain import Boundary
from fe_opt.domain.entities import facet_numbers, with_ghosts
from fe_opt.domain.periodicity import as_shift, facets_with_image
from fe_opt.domain.reference_cell import push_forward
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, fail_together
from fe_opt.symbolic.derivatives import differentiate, expand, substitute
from fe_opt.symbolic.plain_numbers import as_floats
from fe_opt.symbolic.structure import degrees, find, inputs

type PointMap = Callable[[Array], ArrayLike]

# Nodes that face each other agree only to the digits of a mesh generator or a file.
_MISMATCH = 1e-7


class Tie(Condition):
    """The condition u(x) = value(at(x)), where `value` is linear in the state. Collective.

    It goes into `bcs`, and is met exactly, in the test functions too. The weights of the state
    are numbers or geometry. Terms without the state are taken at x, like a Dirichlet value, and
    may hold controls and the time.

    Args:
        space: The state's space `V`, or a part of it such as `V.sub(0)`.
        value: An expression of that state, such as `2 * u[1] + c`.
        on: As for `Dirichlet`.
        at: From coordinates of shape (3, n) to the points at which the state is taken. By
            default, the same points.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        value: Expression,
        *,
        on: Where = None,
        at: PointMap | None = None,
    ) -> None:
        super().__init__(space)
        if at is not None and not callable(at):
            raise ProblemError(f"`at` is a function of the coordinates, not {at!r}.")
        self._value = as_expression(space, value, "The value of a Tie")
        self._selection, self._on, self._at = select_dofs(space, on), on, at

    def _restated(self, enrich: Enrich, rewrite: Rewrite) -> Condition:
        return Tie(enrich(self._space), rewrite(self._value), on=self._on, at=self._at)

    def _periods(self, is_local: bool) -> list[Array]:
        if is_local and self._at:
            raise ProblemError(
                "Local refinement would mesh the two sides of a Tie with `at` differently, and "
                'spoil the solution. Use Periodic, or marking="uniform".'
            )
        return []

    def _resolve(self, cache: DependencyCache, layout: Layout) -> DofConstraint:
        block = block_of(self._space, layout.spaces, "a Tie")
        variable, state = layout.variables[block], layout.terminals[block]
        value = expand(variable.without_views(self._value))
        if degrees(value, [state])[1] != 1:
            raise ProblemError(
                f"The value of a Tie must be linear in the state of its space, {variable.label}. "
                "For a given value, use Dirichlet; to tie two fields, put them in a mixed element."
            )
        linear = differentiate(value, state, state)
        for weight in map(as_variable, set(inputs(linear)) - {state}):
            raise ProblemError(f"The weights of a Tie are fixed, and cannot hold {weight.label}.")
        return DofConstraint(
            block,
            self._space,
            substitute(value, {state: ufl.zero(state.ufl_shape)}),
            self._selection,
            _sources(cache, state, self._space, linear, self._selection, self._at),
            follows_geometry=bool(find(linear, (ufl.classes.GeometricQuantity, ufl.classes.Grad))),
        )


class Periodic(Condition):
    """The condition u(x) = u(x − shift), on the side of the mesh that has such an image.

    It goes into `bcs`; give one for each periodic direction. Where the two sides are meshed
    differently, the values are interpolated, with a warning. Collective.

    Args:
        space: The state's space `V`, or a part of it such as `V.sub(0)`.
        shift: The vector from one side to the other.
    """

    def __init__(self, space: fem.FunctionSpace, shift: ArrayLike) -> None:
        super().__init__(space)
        self._shift = as_shift(shift, space.mesh.geometry.dim)
        self._selection = select_dofs(space, _side_with_image(space.mesh, self._shift))

    def _restated(self, enrich: Enrich, rewrite: Rewrite) -> Condition:
        return Periodic(enrich(self._space), self._shift)

    def _periods(self, is_local: bool) -> list[Array]:
        return [self._shift]

    def _resolve(self, cache: DependencyCache, layout: Layout) -> DofConstraint:
        block = block_of(self._space, layout.spaces, "a Periodic condition")
        state, space, shift = layout.terminals[block], self._space, self._shift[:, None]
        value = expand(part_of(state, space))
        sources = _sources(
            cache, state, space, value, self._selection, lambda x: x[: len(shift)] - shift
        )
        zero = ufl.zero(value.ufl_shape)
        return DofConstraint(block, space, zero, self._selection, sources, is_periodic=True)


def _side_with_image(mesh: Mesh, shift: Array) -> Boundary:
    sides = select_dofs(fem.functionspace(mesh, ("Lagrange", 1)), None)
    assert sides.facets is not None
    centres = push_forward(mesh, sides.cells, sides.centres)
    has_image = facets_with_image(mesh, centres, shift)
    facets = facet_numbers(mesh, np.column_stack([sides.cells, sides.facets])[has_image])
    return Boundary(mesh, with_ghosts(mesh, mesh.topology.dim - 1, facets))


def _sources(
    cache: DependencyCache,
    state: fem.Function,
    space: fem.FunctionSpace,
    value: Expr,
    selection: DofSelection,
    at: PointMap | None,
) -> SparseMatrix:
    """The matrix that takes the state to the interpolant of value(at(x))."""
    cache, samples = cache.fork(), []

    def matrix(form: LinearForm, terminal: Expr) -> PETSc.Mat:
        jacobian = form.jacobian(as_variable(terminal))
        assert jacobian is not None
        return summed(jacobian.parts()).mat

    def sample(points: CellPoints, part: Expr) -> Expr:
        images = points if at is None else PointSet(space.mesh, _images(points, at))
        form = images.sum(ufl.inner(part, ufl.TestFunction(images.space(part.ufl_shape))))
        field = PointField(points.space(part.ufl_shape))
        samples.append((field, matrix(LinearForm(cache, prepare(cache, form)), state)))
        return field

    terms, _ = interpolate(cache, space, value, selection, sample)
    parts = [
        (1.0, SparseMatrix(term.scatter_matrix(matrix(term.form, field).matMult(sampled), 1.0)))
        for term, (field, sampled) in zip(terms, samples, strict=True)
    ]
    return _cleaned(summed(parts))


def _images(points: CellPoints, at: PointMap) -> Array:
    x = points.coordinates().T
    with fail_together(points.mesh.comm):
        try:
            images = as_floats(at(np.pad(x, ((0, 3 - len(x)), (0, 0)))))
            if images.ndim != 2 or images[: len(x)].shape != x.shape:
                raise ValueError(f"it returned shape {images.shape}")
        except Exception as error:
            raise ProblemError(
                f"The `at` of a Tie must take coordinates of shape (3, n) to others: {error!r}"
            ) from error
    return np.ascontiguousarray(images[: len(x)].T)


def _cleaned(matrix: SparseMatrix) -> SparseMatrix:
    """Without the traces that a point leaves on its neighbours, if it all but meets a node."""
    rows, columns, values = entries_of(matrix.mat)
    first, last = matrix.mat.getOwnershipRange()
    kept = np.abs(values) > _MISMATCH * np.bincount(rows, np.abs(values), last - first)[rows]
    values = np.where(np.abs(np.abs(values) - 1) < _MISMATCH, np.sign(values), values)
    shape, comm = (last - first,) * 2, matrix.mat.comm.tompi4py()
    return from_entries(comm, shape, first + rows[kept], columns[kept], values[kept])
