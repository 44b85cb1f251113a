"""Values at points: as functionals, and as sources in a residual."""

import functools
import hashlib
import math
from typing import Any, NoReturn

import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from fe_opt.assembly.assembled import AssembledVector, prepare
from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.dofs import PointField
from fe_opt.assembly.points import Stations
from fe_opt.assembly.variables import StepwiseVariable, as_variable
from fe_opt.domain.entities import mesh_of
from fe_opt.errors import ProblemError
from fe_opt.functionals.functional import Functional
from fe_opt.functionals.in_time import over_times
from fe_opt.interrupts import check_signals
from fe_opt.parallel import Array, fail_together
from fe_opt.symbolic.plain_numbers import as_floats
from fe_opt.symbolic.structure import arguments, domains
from fe_opt.symbolic.time_markers import reject_time_derivatives


def point_value(expr: Expr, x: ArrayLike) -> Functional | ufl.Form:
    """The value of an expression at the point `x`, or at each of its rows. Collective.

    One scalar is a functional like any other. A vector, a tensor or the values at several points
    serve only `evaluate`, which gives an array. With a test function in the expression, the
    result is a form: a point source at each of the points, to be added to a residual.

    Where the expression jumps, between cells, it is taken from one of them; which one does not
    depend on the number of ranks. A point just off a curved boundary or a surface is taken to the
    nearest cell.

    Raises:
        ProblemError: The point lies outside the mesh.
    """
    observed = _Observed(expr, x)
    if arguments(expr):
        if expr.ufl_shape:
            raise ProblemError(
                f"A point source is a scalar, not of shape {expr.ufl_shape}: write dot(force, v). "
                "For a strength of its own at each point, add up one point_value for each."
            )
        return observed.points.sum(expr)
    if expr.ufl_shape or observed.total > 1:
        return PointValues(observed.points, expr, observed.rows)
    return Functional(observed.points.sum(expr))


def point_misfit(
    expr: Expr,
    points: ArrayLike,
    data: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    times: ArrayLike | None = None,
) -> Functional:
    """½ Σᵢ wᵢ |expr(xᵢ) − dᵢ|², for any number of points. Collective.

    Every rank gives the same arrays, which are copied.

    Args:
        expr: An expression of any shape.
        points: One row of coordinates for each observation.
        data: One value of the expression's shape for each.
        weights: One non-negative number for each, or one for all. By default, 1.
        times: Makes it a time series, summed over these times of a `TransientPDE`'s run. `data`
            then has a first axis for the times, and `weights` may have one.

    Raises:
        ProblemError: A point lies outside the mesh, or the arrays do not fit or hold NaN.
    """
    observed = _Observed(expr, points)
    if arguments(expr):
        raise ProblemError("point_misfit takes an expression without test functions.")
    moments = None if times is None else observed.shared("times", times).ravel()
    rows = () if moments is None else (len(moments),)
    given = observed.shared("weights", 1.0 if weights is None else weights)
    if (given < 0).any():
        raise ProblemError("The weights of observations must not be negative.")
    if given.shape in ((), (observed.total,)):
        given = np.broadcast_to(given, (*rows, observed.total))
    factor = observed.series("weights", given, rows, ())
    target = observed.series("data", observed.shared("data", data), rows, expr.ufl_shape)
    difference = expr - target.terminal
    misfit = observed.points.sum(factor.terminal / 2 * ufl.inner(difference, difference))
    return Functional(misfit) if moments is None else over_times(misfit, moments, (factor, target))


class PointValues(Functional):
    """An array of values at points. It is refused wherever a scalar is needed."""

    def __init__(self, points: Stations, expr: Expr, rows: tuple[int, ...]) -> None:
        reject_time_derivatives(expr)
        self._shape = (*rows, *expr.ufl_shape)
        self._form = points.sum(ufl.inner(expr, ufl.TestFunction(points.space(expr.ufl_shape))))
        self._cache = DependencyCache(points.mesh.comm)

    @property
    def _terms(self) -> NoReturn:  # type: ignore[override]
        raise ProblemError(
            f"A cost or functional must be a scalar, but this point_value has shape {self._shape}, "
            "and serves only evaluate. Take one point and pick a component, as u[0]; or use "
            "point_misfit."
        )

    def array(self) -> Array:
        """The present values, on all ranks. Collective."""
        vector = self._vector
        self._cache.refresh()
        if vector.form.empty():
            return np.zeros(self._shape)
        values = np.concatenate(self._cache.comm.allgather(vector.array()))
        check_signals(self._cache.comm)
        return values.reshape(self._shape)

    @functools.cached_property
    def _vector(self) -> AssembledVector:
        return AssembledVector(self._cache, prepare(self._cache, self._form))


class _Observed:
    """An expression with points, given alike on all ranks, of which each rank takes a share."""

    def __init__(self, expr: Expr, points: ArrayLike) -> None:
        if not isinstance(expr, Expr) or expr.ufl_free_indices:
            raise ProblemError("Only a UFL expression without free indices has point values.")
        if not domains(expr):
            raise ProblemError("The expression holds no Function or coordinate, and so no mesh.")
        meshes = [mesh_of(domain) for domain in domains(expr)]
        self._comm, dimension = meshes[0].comm, meshes[0].geometry.dim
        given = self.shared("points", points)
        coordinates = _coordinates(given, dimension)
        self.total = len(coordinates)
        self.rows = (self.total,) if self.total > 1 or given.ndim == 2 else ()
        self.points = Stations(meshes[0], coordinates)
        for mesh in meshes:
            self.points.locate_in(mesh)

    def series(
        self, name: str, array: Array, rows: tuple[int, ...], shape: tuple[int, ...]
    ) -> StepwiseVariable:
        """This rank's share of a value of `shape` for each point, and for each of `rows` if any."""
        expected = (*rows, self.total, *shape)
        if array.squeeze().shape != tuple(n for n in expected if n != 1) or array.size == 0:
            raise ProblemError(f"The {name} should have shape {expected}, not {array.shape}.")
        field, count = PointField(self.points.space(shape)), math.prod(rows)
        share = array.reshape(count, self.total, -1)[:, self.points.share]
        series = StepwiseVariable(as_variable(field), share.reshape(count, field.array.size).copy())
        field.array[:] = series.values[0]
        return series

    def shared(self, name: str, values: Any) -> Array:
        """A user's array, checked to be finite and the same on all ranks."""
        with fail_together(self._comm):
            try:
                array = as_floats(values)
            except (TypeError, ValueError) as error:
                raise ProblemError(f"The {name} must be an array of numbers: {error}") from None
            if not np.isfinite(array).all():
                row = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0, 0]
                raise ProblemError(f"The {name} hold NaN or infinity, first in row {row}.")
        if len(set(self._comm.allgather(hashlib.sha256(array.tobytes()).digest()))) > 1:
            raise ProblemError(f"The {name} differ between ranks. Give all of them on every rank.")
        return array


def _coordinates(points: Array, dimension: int) -> Array:
    """Rows of `dimension` coordinates. DOLFINx's padding with zeros is accepted too."""
    if points.ndim < 2:
        points = points.reshape((-1, 1) if dimension == 1 else (1, -1))
    if points.ndim > 2 or not dimension <= points.shape[1] <= 3 or points[:, dimension:].any():
        raise ProblemError(
            f"Points on this mesh are rows of {dimension} coordinates; these have shape "
            f"{points.shape}. Any further ones, up to 3, must be zero."
        )
    if len(points) == 0:
        raise ProblemError("There are no points.")
    return np.ascontiguousarray(points[:, :dimension])
