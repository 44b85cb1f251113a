"""Dividing a job into groups of ranks, and checking that they state the same problem."""

import numbers
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, anywhere, fail_together, local_dot


def split_ranks(groups: int) -> tuple[MPI.Intracomm, MPI.Intracomm]:
    """Divide the job into groups of equal size, each of which solves some of the scenarios.

    Every group runs the same script, on its own copy of the mesh. Collective over the job.

    Returns:
        `within`, on which to build the mesh; and `across`, for `Scenarios`.

    Raises:
        ProblemError: The number of ranks is no multiple of `groups`.
    """
    world = MPI.COMM_WORLD
    with fail_together(world):
        if not isinstance(groups, numbers.Integral) or groups < 1 or world.size % groups:
            raise ProblemError(
                f"{world.size} ranks cannot be split into {groups!r} groups of equal size. "
                "Choose a number of groups that divides the number of ranks."
            )
    if len(set(world.allgather(int(groups)))) > 1:
        raise ProblemError("The number of groups differs between ranks.")
    group, place = divmod(world.rank, world.size // groups)
    return world.Split(group, place), world.Split(place, group)


def require_same_in_groups(
    within: MPI.Comm, across: MPI.Comm, arrays: Sequence[Array], name: str
) -> None:
    """Refuse arrays that differ by more than round-off. Collective over all groups."""
    if across.size == 1:
        return
    # The entries of a short array may have units of their own. For others, two sums stand.
    parts = [part for a in arrays for part in (a.reshape(-1, 1) if a.size <= 24 else [a])]
    own = np.zeros((len(parts), 2))
    for row, part in zip(own, parts, strict=True):
        row[:] = (
            np.abs(part).sum(),
            local_dot(part, 1 + np.arange(part.size, dtype=float) * 0.618 % 1),
        )
    first = across.bcast(own)
    with fail_together(across), np.errstate(invalid="ignore"):
        differs = own.shape != first.shape or (np.abs(own - first) > 1e-9 * first[:, :1]).any()
        if anywhere(within, differs):
            raise ProblemError(
                f"The {name} differ between the groups of ranks. Every group has to state the "
                "same problem; for random values, use the same seed on all."
            )


def checked_groups(comm: MPI.Comm, across: object) -> MPI.Comm:
    """A user's `across`, once it is seen to join groups like `comm`. Collective."""
    if across is None:
        return MPI.COMM_SELF
    is_apart = (
        isinstance(across, MPI.Intracomm)
        and MPI.Group.Intersection(comm.group, across.group).size == 1
    )
    if anywhere(comm, not is_apart) or not isinstance(across, MPI.Comm):
        raise ProblemError(
            "`across` is the second communicator of split_ranks, and the mesh must be built on "
            "the first."
        )
    return across
