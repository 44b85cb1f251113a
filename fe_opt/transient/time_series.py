"""Measured data in time."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from fe_opt.assembly.dofs import comm_of, has_same_dofs
from fe_opt.assembly.series import SeriesConstant, SeriesFunction
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, fail_together
from fe_opt.pde.timeline import Timeline
from fe_opt.symbolic.derivatives import space_of
from fe_opt.symbolic.plain_numbers import as_floats
from fe_opt.symbolic.structure import arguments, balanced_sum

# So many samples of UFL may stand in a form; and so many Functions do, rather than in a table.
_MOST_TERMS, _FEW_FUNCTIONS = 200, 8


def TimeSeries(
    times: ArrayLike, values: ArrayLike | Sequence[Expr] | Expr, time: fem.Constant
) -> Expr:
    """An expression in `time` that is linear between samples. Collective.

    It goes wherever UFL does. A time outside the samples raises `ProblemError`.

    Args:
        times: Those of the samples, increasing. They need not be those of any steps.
        values: A number, vector or `Function` for each time. Numbers are copied. Samples that
            are controls may be Constants, the rows of one Constant, or up to 8 Functions.
        time: The Constant that is the `time` of the `TransientPDE`.
    """
    if not isinstance(time, fem.Constant) or time.ufl_shape:
        raise ProblemError(
            f"TimeSeries takes times, values, and the scalar Constant of the time; not {time!r}."
        )
    comm = comm_of(space_of(time))
    with fail_together(comm):
        points, samples = Timeline(times).points, _samples(values)
        if len(samples) != len(points):
            raise ProblemError(f"A TimeSeries has {len(points)} times, but {len(samples)} values.")
    numbers = samples.tobytes() if isinstance(samples, np.ndarray) else b""
    if len(set(comm.allgather(hashlib.sha256(points.tobytes() + numbers).digest()))) > 1:
        raise ProblemError("A TimeSeries differs between ranks. Give all samples on every rank.")
    # Neither is given out bare, or it would be taken for a Constant or Function with fixed values.
    if isinstance(samples, np.ndarray):
        return SeriesConstant(samples[:, None], points, time)[0, ...]
    if len(samples) > _FEW_FUNCTIONS and _share_a_space(samples):
        return ufl.variable(SeriesFunction(samples, points, time))
    if len(samples) > _MOST_TERMS:
        raise ProblemError(
            f"A TimeSeries of more than {_MOST_TERMS} samples takes numbers, or whole Functions "
            "of one space."
        )
    hats = SeriesConstant(np.eye(len(points)), points, time)
    return balanced_sum([hats[index] * sample for index, sample in enumerate(samples)])


def _samples(values: Any) -> Array | list[Expr]:
    """An array of numbers, or a list of UFL."""
    if isinstance(values, Expr) and values.ufl_shape:
        values = [values[index, ...] for index in range(values.ufl_shape[0])]
    if isinstance(values, list | tuple) and any(isinstance(each, Expr) for each in values):
        return _as_ufl(values)
    try:
        array = as_floats(values)
    except (TypeError, ValueError) as error:
        raise ProblemError(
            f"The values of a TimeSeries are numbers, vectors of one length, or Functions: {error}"
        ) from None
    if not array.ndim or not array.size:
        raise ProblemError("A TimeSeries takes a value for each of its times.")
    if not np.isfinite(array).all():
        row = np.argwhere(~np.isfinite(array))[0, 0]
        raise ProblemError(f"A TimeSeries holds NaN or infinity, first in row {row}.")
    return array


def _as_ufl(values: Sequence[Any]) -> list[Expr]:
    try:
        samples = [
            ufl.as_tensor(w) if isinstance(w, list | tuple | np.ndarray) else ufl.as_ufl(w)
            for w in values
        ]
    except (TypeError, ValueError):
        samples = []
    if len({each.ufl_shape for each in samples}) != 1 or any(map(arguments, samples)):
        raise ProblemError("The values of a TimeSeries must have one shape, and no test function.")
    return samples


def _share_a_space(samples: Sequence[Expr]) -> bool:
    return all(
        type(each) is fem.Function
        and not len(each.function_space.component())
        and has_same_dofs(each, samples[0].function_space)
        for each in samples
    )
