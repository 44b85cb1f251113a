"""What all conditions come down to, and which of them holds on each dof."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem

from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.dofs import owned_size
from fe_opt.assembly.sparse import SparseMatrix
from fe_opt.conditions.dof_selection import DofSelection
from fe_opt.conditions.interpolant import WeightedForm, interpolate
from fe_opt.conditions.prolongation import TieMatrices, self_tied, tie_matrices
from fe_opt.conditions.wall import Wall
from fe_opt.conditions.wall_ties import WallTies, wall_ties
from fe_opt.errors import ProblemError
from fe_opt.parallel import Flags, largest


@dataclass(frozen=True)
class DofConstraint:
    """u = sources·u + value, on the `selection` in a `space` of the state numbered `block`.

    Attributes:
        is_part_of_space: Whether it wins over Dirichlet conditions, and yields to other ties,
            wherever it stands among them.
        follows_geometry: Whether `sources` would be others on a moved mesh.
        is_periodic: Whether `sources` joins two sides, so that a wall goes on across them.
        yields: Whether all others win over it, wherever it stands among them.
        wall: If there is one, it says u·n = 0 instead, in the dofs that the others leave.
    """

    block: int
    space: fem.FunctionSpace
    value: Any
    selection: DofSelection
    sources: SparseMatrix | None = None
    is_part_of_space: bool = False
    follows_geometry: bool = False
    is_periodic: bool = False
    yields: bool = False
    wall: Wall | None = None


@dataclass(frozen=True)
class ConstrainedDofs:
    """Those of one state: its `free` dofs, and on the others terms that add up to −g."""

    free: Flags
    data: list[WeightedForm]
    ties: TieMatrices | None


def combine(
    cache: DependencyCache, space: fem.FunctionSpace, dof_constraints: Sequence[DofConstraint]
) -> ConstrainedDofs:
    """The conditions on a state's space; later ones win. Collective."""
    free = np.ones(owned_size(space), dtype=bool)
    is_tied = np.zeros_like(free)
    claims = []
    plain = [each for each in dof_constraints if each.wall is None]
    for each in sorted(plain, key=lambda each: (each.is_part_of_space, not each.yields)):
        terms, reached = interpolate(cache, each.space, each.value, each.selection)
        if each.sources is not None:
            reached &= ~is_tied if each.is_part_of_space else ~self_tied(each.sources)
            is_tied |= reached
        claims.append((each.sources, terms, reached))
    data, rows = [], []
    for sources, terms, reached in reversed(claims):
        data += [replace(term, scale=-term.scale * (free & reached)) for term in terms]
        rows += [(free & reached, sources)] if sources else []
        free &= ~reached
    slips = _slips(cache, dof_constraints, free, is_tied)
    for slip in slips:
        free &= ~slip.reached
    if ties := tie_matrices(rows, [(s.reached, s.sources) for s in slips if s.sources]):
        _require_agreement(cache, ties, free, [(s, reached) for s, _, reached in claims])
        for slip in slips:
            slip.require_agreement(ties, free)
    return ConstrainedDofs(free, data, ties)


def _slips(
    cache: DependencyCache, dof_constraints: Sequence[DofConstraint], free: Flags, is_tied: Flags
) -> list[WallTies]:
    """One for each vector of the state that has walls."""
    periodic = [each.sources for each in dof_constraints if each.is_periodic and each.sources]
    walls: dict[tuple[int, ...], list[Wall]] = {}
    for each in dof_constraints:
        if each.wall is not None:
            walls.setdefault(tuple(each.space.component()), []).append(each.wall)
    return [wall_ties(cache.comm, each, free, is_tied, periodic) for each in walls.values()]


def _require_agreement(
    cache: DependencyCache,
    ties: TieMatrices,
    free: Flags,
    claims: list[tuple[SparseMatrix | None, Flags]],
) -> None:
    """A condition that has lost a dof may differ there in its value, but must not set it loose."""
    comm = cache.comm
    probe = ties.expansion.apply(free * np.random.default_rng(comm.rank).uniform(1, 2, len(free)))
    for sources, reached in claims:
        defect = probe - sources.apply(probe) if sources else probe
        if largest(comm, defect[reached]) > 1e-6 * largest(comm, probe):
            raise ProblemError(
                "A dof is tied to others, and has another condition that those lack. Put that "
                "condition on the dofs to which it is tied, instead or as well."
            )
