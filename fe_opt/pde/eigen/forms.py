"""The forms that an eigenproblem takes from its residual."""

import math
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from fe_opt.assembly.variables import Variable
from fe_opt.errors import ProblemError
from fe_opt.symbolic.derivatives import substitute
from fe_opt.symbolic.structure import arguments, degrees


def split_pencil(
    forms: Sequence[ufl.Form], states: Sequence[Variable], eigenvalue: Variable
) -> tuple[list[ufl.Form], list[ufl.Form]]:
    """F at λ = 0, and ∂F/∂λ, from one prepared form for each state."""
    whole = ufl.Form([integral for form in forms for integral in form.integrals()])
    lowest, highest = degrees(whole, [state.terminal for state in states])
    if highest > 1:
        raise ProblemError(
            "The residual of an Eigenproblem must be linear in its state. To linearise about a "
            "solution w, use ufl.derivative(F, w, u)."
        )
    if lowest < 1:
        raise ProblemError(
            "An Eigenproblem has no load, but a term of its residual does not hold the state."
        )
    lowest, highest = degrees(whole, [eigenvalue.terminal])
    if highest == 0:
        raise ProblemError(
            "The residual does not hold the eigenvalue. Was a copy of it used, or its float value?"
        )
    if highest > 1:
        raise ProblemError(
            "The residual must be linear in the eigenvalue. For a frequency ω, solve for ω²."
        )
    if lowest > 0:
        raise ProblemError("Every term of the residual holds the eigenvalue, so that is zero.")
    return (
        [substitute(form, {eigenvalue.terminal: ufl.zero()}) for form in forms],
        [eigenvalue.differentiate(form, ufl.as_ufl(1.0)) for form in forms],
    )


def tested_with(forms: Sequence[ufl.Form], states: Sequence[Variable]) -> ufl.Form:
    """Their sum, each with its state in place of its test function."""
    pairs = zip(forms, states, strict=True)
    tested = [substitute(f, dict.fromkeys(arguments(f), state.terminal)) for f, state in pairs]
    return ufl.Form([integral for form in tested for integral in form.integrals()])


def tested_with_wave(forms: Sequence[ufl.Form], states: Sequence[Variable]) -> ufl.Form:
    """Likewise, with a positive field that has no symmetry, so no mode is orthogonal to it."""
    mesh = states[0].space.mesh
    points = mesh.geometry.x
    ends = np.array([points.max(axis=0, initial=-np.inf), -points.min(axis=0, initial=np.inf)])
    mesh.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
    extents = ends.sum(axis=0)
    numbers = np.array([0.83, 0.59, 0.37]) / np.where(extents > 0, extents, extents.max())
    wave = fem.Constant(mesh, np.append(numbers, numbers @ ends[1]))
    integrals = []
    for block, form in enumerate(forms):
        for integral in form.integrals():
            x, [test] = ufl.SpatialCoordinate(integral.ufl_domain()), arguments(form)
            phase = wave[3] + sum(wave[i] * x[i] for i in range(len(x)))
            count = math.prod(test.ufl_shape)
            parts = [ufl.sin(phase + 0.3 + 0.7 / (1 + block + i)) for i in range(count)]
            field = ufl.as_tensor(np.reshape(np.array(parts, object), test.ufl_shape).tolist())
            integrals += substitute(ufl.Form([integral]), {test: field}).integrals()
    return ufl.Form(integrals)
