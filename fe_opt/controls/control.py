"""A control as the user declares it."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from fe_opt.assembly.variables import Variable, as_variable
from fe_opt.conditions.interpolant import Bound
from fe_opt.errors import ProblemError, unknown
from fe_opt.parallel import Array, fail_together
from fe_opt.symbolic.marked_rates import split_by_rates
from fe_opt.symbolic.plain_numbers import as_floats
from fe_opt.symbolic.structure import arguments
from fe_opt.symbolic.time_markers import time_derivatives


@dataclass
class ControlOptions:
    """The arguments of a `Control` that users cannot change; and its `values` in each step."""

    inner: Literal["L2", "H1"] | ufl.Form
    per_step: bool
    scale: Array | None
    values: Array | None = None


class Control:
    """A `Function` or `Constant` to optimise, with its bounds and its inner product. Collective.

    Args:
        q: A Function in any space, on any mesh; or a Constant of any shape.
        lower: A bound on each dof: a number; one number for each component; an array like
            `q.x.array`; or a Function, Constant or UFL expression, which is interpolated at the
            start of each `minimize`. With `per_step`, an array like `values` is accepted too.
        upper: Likewise.
        inner: What gradients, step lengths and the stopping test refer to: "L2" or "H1" on the
            Function's mesh, or a symmetric, positive bilinear form. A Constant's is Euclidean.
        per_step: Whether `q` takes another value in each time step. Its inner product is then
            integrated over time. For a cost with `Dt(q)`, a form may hold `Dt` of its trial and
            test function; and a Constant takes "H1": ∫ p·v + T² Dt(p)·Dt(v) dt, over a run of
            length T.
        scale: A typical size of `q`, or one for each component. Optimisers weigh controls against
            each other by it, and find `q` to a small share of it. Left out, it is found from the
            curvature of the cost, the bounds and the start.

    Attributes:
        variable: `q`.
    """

    def __init__(
        self,
        q: fem.Function | fem.Constant,
        *,
        lower: Bound = None,
        upper: Bound = None,
        inner: Literal["L2", "H1"] | ufl.Form = "L2",
        per_step: bool = False,
        scale: ArrayLike | None = None,
    ) -> None:
        if not isinstance(q, fem.Function | fem.Constant):
            raise ProblemError(
                f"A control is a Function or Constant of dolfinx.fem, not a {type(q).__name__}."
            )
        variable = as_variable(q)
        if variable.is_distributed and len(variable.space.component()):
            raise ProblemError(
                f"A control must be a whole Function, but {variable.label} is a part."
            )
        _check_inner(variable, inner, per_step)
        self.variable, self.lower, self.upper = q, lower, upper
        scales = None if scale is None else _as_scales(variable, scale)
        self._options = ControlOptions(inner, per_step, scales)
        if isinstance(lower, int | float) and isinstance(upper, int | float) and lower > upper:
            raise ProblemError(
                f"The bounds of {variable.label} cross: lower {lower} > upper {upper}."
            )

    @property
    def values(self) -> Array:
        """With `per_step`: one row for each time step, shaped like `q.x.array` or `q.value`.

        The rows start as copies of `q` when the `ReducedFunctional` is made.
        """
        if self._options.values is None:
            raise ProblemError(
                "Only a control with per_step=True has values, and only once it is part of a "
                "ReducedFunctional, which knows the time steps."
            )
        return self._options.values

    @values.setter
    def values(self, values: ArrayLike) -> None:
        self.values[...] = fitted(as_variable(self.variable), values, self.values.shape, "values")


def options_of(control: Control) -> ControlOptions:
    """What is inside a control."""
    return control._options  # noqa: SLF001


def fitted(variable: Variable, values: Any, shape: tuple[int, ...], role: str) -> Array:
    """A user's array broadcast to a shape, or an error on every rank."""
    with fail_together(variable.comm):
        try:
            array = np.broadcast_to(as_floats(values), shape)
        except (TypeError, ValueError):
            given = getattr(values, "shape", type(values).__name__)
            given = "a UFL expression" if isinstance(values, ufl.core.expr.Expr) else given
            raise ProblemError(
                f"The {role} of {variable.label} must be numbers that fit the shape "
                f"{shape}, not {given}."
            ) from None
    return array


def _as_scales(q: Variable, scale: Any) -> Array:
    """One for each field of the control."""
    count = q.fields.count
    try:
        sizes = as_floats(scale).ravel()
    except (TypeError, ValueError):
        sizes = np.zeros(0)
    with fail_together(q.comm):
        if len(sizes) not in (1, count) or not ((sizes >= 1e-60) & (sizes <= 1e60)).all():
            each = f", or one for each of its {count} components" if count > 1 else ""
            raise ProblemError(f"The scale of {q.label} must be a number from 1e-60 to 1e60{each}.")
    if len(set(q.comm.allgather(sizes.tobytes()))) > 1:
        raise ProblemError(f"The scale of {q.label} differs between ranks.")
    return np.resize(sizes, count)


def _check_inner(q: Variable, inner: Any, per_step: bool) -> None:
    if isinstance(inner, str):
        if inner not in ("L2", "H1"):
            raise ProblemError(unknown("inner product", inner, ("L2", "H1")))
        if inner == "L2" or (per_step and not q.is_distributed):
            return
    if not q.is_distributed:
        raise ProblemError(
            "The inner product of a Constant is Euclidean; leave `inner` out. With per_step=True "
            'it may also be "H1", in time.'
        )
    if isinstance(inner, str):
        if q.space.ufl_element().embedded_superdegree == 0 or q.space.ufl_element().is_quadrature:
            raise ProblemError(f'{q.label} has no gradient, so its inner product cannot be "H1".')
        return
    spaces = (
        [a.ufl_function_space() for a in arguments(inner)] if isinstance(inner, ufl.Form) else []
    )
    if len(spaces) != 2 or any(space != q.space for space in spaces):
        raise ProblemError(
            '`inner` is "L2", "H1", or a form with a trial and a test function in the space of '
            f"{q.label}."
        )
    if time_derivatives(inner):
        if not per_step:
            raise ProblemError(
                f"The inner product of {q.label} holds Dt, which needs per_step=True."
            )
        if split_by_rates(inner)[0].empty():
            raise ProblemError(
                f"The inner product of {q.label} needs a term without Dt too, or it does not see "
                "what is constant in time."
            )
