"""Iterative refinement, until each equation is met beside its own terms.

A solver's own test adds up all equations, and so overlooks the small ones: those of a field that
is weakly coupled to a larger one, or all but the rows of a penalty.
"""

from mpi4py import MPI

import numpy as np

from fe_opt.parallel import Array, Operator, largest
from fe_opt.solvers.equilibration import Equilibration

ROUND_OFF = 1e-15
_MOST_STEPS, _MOST_PASSES = 6, 3
# An equation is unmet by this share of its terms; and so many may be, as in the corners of a flow.
_UNMET, _CORNERS = 1e-5, 2e-3


def refined(
    x: Array,
    defect_at: Operator,
    solve: Operator,
    scaling: Equilibration,
    goal: float,
    transposed: bool = False,
) -> tuple[Array, float]:
    """x, improved as long as that helps; and the backward error that is left. Collective."""
    fields, best, least, before = scaling.fields, x, np.inf, np.inf
    for remaining in reversed(range(_MOST_STEPS + 1)):
        sizes = fields.largest(x)
        if not np.isfinite(sizes).all():
            break
        defect = defect_at(x)
        errors = scaling.backward_errors(defect, scaling.scales(sizes, transposed), transposed)
        error = largest(fields.comm, errors := np.minimum(errors, 1.0))
        if error < least:
            best, least = x, error
        if error <= goal or error > before / 2 or not remaining:
            break
        # The round-off of large equations would hide the others again.
        x = x + solve(defect * (errors > goal / 100))
        # A field that was all error starts afresh, or it would never reach zero.
        was_error = (fields.largest(x) < 1e-2 * sizes) | (error == 1) & (sizes == 0)
        x = np.where(fields.spread(was_error & (sizes > 0)), 0.0, x)
        before = np.inf if was_error.any() else error
    return best, least


def resolved(x: Array, b: Array, apply: Operator, solve: Operator, comm: MPI.Comm) -> Array:
    """x, solved for again where it is so small that a tolerance has left it no digits.

    That is so far inside a shield, or upstream of a source. Collective.
    """
    signs = np.random.default_rng(comm.rank).uniform(-1, 1, (2, len(x)))
    for _ in range(_MOST_PASSES):
        defect, terms = b - apply(x), np.abs(b)
        for each in signs:  # With these, the terms of an equation hardly ever cancel.
            terms = terms + np.abs(apply(each * x))
            unmet = np.count_nonzero(np.abs(defect) > _UNMET * terms)
            if comm.allreduce(unmet - _CORNERS * len(x)) <= 0:
                return x
        x = x + solve(defect * (np.abs(defect) > 100 * ROUND_OFF * terms))
    return x


def goal_for(rtol: float) -> float:
    """The backward error that a Krylov method with this tolerance should leave."""
    return 100 * max(rtol, ROUND_OFF)


def is_missed(error: float, goal: float) -> bool:
    """Whether a backward error is too far above its goal for the solution to be used."""
    return error > max(goal**0.5, goal)
