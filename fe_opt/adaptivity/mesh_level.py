"""A user's problem on one mesh of an adaptive run."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fe_opt.adaptivity.estimate import Estimate
from fe_opt.adaptivity.estimators import steady_pde_of
from fe_opt.adaptivity.marking import Marking
from fe_opt.assembly.variables import as_variable
from fe_opt.conditions.condition import Condition, periods
from fe_opt.domain.domain import Domain
from fe_opt.domain.entities import count
from fe_opt.domain.nesting import Nesting
from fe_opt.domain.refinement import refine
from fe_opt.domain.submesh import parent_link
from fe_opt.errors import ConvergenceError, ProblemError
from fe_opt.optimize.minimize import minimize
from fe_opt.parallel import Array, anywhere
from fe_opt.pde.steady import statement_of
from fe_opt.reduced.reduced_functional import ReducedFunctional


class MeshLevel:
    """Every method is collective."""

    def __init__(
        self, build: Callable[..., Any], domains: tuple[Domain, ...], indicator: str
    ) -> None:
        for one, other in itertools.combinations(domains, 2):
            _require_nested(one, other)
        built, self.domains = build(*domains), domains
        is_pair = isinstance(built, tuple | list) and len(built) == 2
        self.subject: Any = built[0] if is_pair else built
        self.goal: Any = built[1] if is_pair else None
        pde = steady_pde_of(self.subject, self.goal, indicator)
        is_reduced = isinstance(self.subject, ReducedFunctional)
        controls = [each.variable for each in self.subject.controls] if is_reduced else []
        self._conditions = statement_of(pde).bcs
        self.variables = [*pde.states, *controls]
        self.unknowns = pde.unknowns + sum(as_variable(each).count() for each in controls)
        homes = [u.function_space.ufl_domain() for u in pde.states]
        homes = [link.parent.ufl_domain() if (link := parent_link(h)) else h for h in homes]
        if not {domain.mesh.ufl_domain() for domain in domains} >= set(homes):
            raise ProblemError(
                "The states must live on the domain that `build` is given, or on its submeshes."
            )

    def solve(self, options: Mapping[str, Any]) -> Any:
        """Solve or minimise."""
        if not isinstance(self.subject, ReducedFunctional):
            if options:
                raise ProblemError("`options` are for minimize, and there is nothing to minimise.")
            return self.subject.solve()
        if options.get("constraints"):
            raise ProblemError("The estimate of a cost's error allows bounds, but no constraints.")
        result = minimize(self.subject, **{"progress": False, **options})
        if not result.converged:
            raise ConvergenceError(
                f"With {self.unknowns} unknowns there is no optimum to estimate: {result.reason}"
            )
        return result

    def describe(
        self, estimate: Estimate, reference: float | None, is_signed: bool
    ) -> dict[str, Any]:
        """Its row of the history."""
        maps = [each.mesh.topology.index_map(each.mesh.topology.dim) for each in self.domains]
        row = {"cells": sum(each.size_global for each in maps), "unknowns": self.unknowns}
        row |= {} if estimate.value is None else {"value": estimate.value}
        row |= {"estimate": estimate.error} | (estimate.parts if is_signed else {})
        if reference is not None and estimate.value is not None:
            row["error"] = error = reference - estimate.value
            if is_signed:
                row["effectivity"] = estimate.error / error if error else math.nan
        return row

    def refined(self, estimate: Estimate, marking: Marking) -> tuple[Domain, ...]:
        """The domains of the next level. One that has no marked cell stays."""
        comm, sizes = self.domains[0].mesh.comm, [_on_cells(estimate, d) for d in self.domains]
        flags = marking.flags(comm, sizes, self.domains[0].mesh.topology.dim)
        conditions = [each for each in self._conditions if isinstance(each, Condition)]
        shifts = [shift for each in conditions for shift in periods(each, marking.is_local)]
        return tuple(
            refine(domain, marked if marking.is_local else None, periodic=shifts)
            if anywhere(comm, marked.any())
            else domain
            for domain, marked in zip(self.domains, flags, strict=True)
        )


def _require_nested(one: Domain, other: Domain) -> None:
    """Between other meshes the coupling is inexact, and the estimate would not see that."""
    for pair in ((one.mesh, other.mesh), (other.mesh, one.mesh)):
        if (nesting := Nesting(*pair)).is_finer or nesting.is_split:
            return
    raise ProblemError(
        "Domains that are adapted together must stay nested. Make them from one mesh without "
        "`curves`, by bisection: fo.refine(domain, lambda x: True)."
    )


def _on_cells(estimate: Estimate, domain: Domain) -> Array:
    owned = count(domain.mesh, domain.mesh.topology.dim, ghosts=False)
    for function in estimate.indicators:
        if function.function_space.ufl_domain() == domain.mesh.ufl_domain():
            return function.x.array[function.function_space.dofmap.list[:owned, 0]]
    return np.zeros(owned)
