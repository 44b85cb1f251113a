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
from fe_opt.errors import ProblemError
from fe_opt.parallel import Flags, largest


@dataclass(frozen=True)
class DofConstraint:
    """u = sources·u + value, on the `selection` in a `space` of the state numbered `block`.

    Attributes:
        is_part_of_space: Whether it wins over Dirichlet conditions, and yields to other ties,
            wherever it stands among them.
        follows_geometry: Whether `sources` would be others on a moved mesh.
    """

    block: int
    space: fem.FunctionSpace
    value: Any
    selection: DofSelection
    sources: SparseMatrix | None = None
    is_part_of_space: bool = False
    follows_geometry: bool = False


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
    for each in sorted(dof_constraints, key=lambda each: each.is_part_of_space):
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
    if ties := tie_matrices(rows):
        _require_agreement(cache, ties, free, [(s, reached) for s, _, reached in claims])
    return ConstrainedDofs(free, data, ties)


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
