"""Knowing what has changed, so that nothing is stale and nothing is computed twice.

Users can write to any array at any time, so `refresh` compares values whenever control comes
back from them. Everything computed is tagged with the `versions` of what it depends on.

An interrupt may come between any two lines, so a result is stored together with those versions.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap

from fe_opt.assembly.garbage import collect_garbage, empty_queue
from fe_opt.assembly.tracking import (
    TrackedArray,
    TrackedConstant,
    TrackedSubmesh,
    Versions,
    versions,
)
from fe_opt.assembly.variables import Variable, as_variable
from fe_opt.domain.submesh import parent_link
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, anywhere, largest, total
from fe_opt.symbolic.structure import Symbolic, domains, inputs


def name_nonfinite(comm: MPI.Comm, dependencies: Iterable[TrackedArray]) -> str:
    """Sentences that name the variables which hold NaN or infinity. Collective."""
    owners = dict.fromkeys(
        w.owner for w in dependencies if isinstance(w.owner, fem.Function | fem.Constant)
    )
    nonfinite = [v for v in map(as_variable, owners) if not np.isfinite(largest(comm, v.values))]
    return "".join(f" There is NaN or infinity in {variable.label}." for variable in nonfinite)


@dataclass
class DependencyCache:
    """The tracked inputs of one problem, and the options with which its forms compile."""

    comm: MPI.Comm
    entity_maps: Sequence[EntityMap] = ()
    form_compiler_options: Mapping[str, Any] = field(default_factory=dict)
    jit_options: Mapping[str, Any] = field(default_factory=dict)
    _parent: DependencyCache | None = None
    is_matrix_free: bool = False
    _tracked: dict[int, TrackedArray] = field(default_factory=dict)
    _results: dict[Hashable, tuple[Versions, Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        collect_garbage(self.comm, self)

    def fork(self, entity_maps: Sequence[EntityMap] = ()) -> DependencyCache:
        """A cache that shares all known so far, and keeps later additions to itself."""
        return replace(
            self,
            entity_maps=[*self.entity_maps, *entity_maps],
            _parent=self,
            _tracked=dict(self._tracked),
            _results=dict(self._results),
        )

    @contextmanager
    def scope(self) -> Iterator[None]:
        """On leaving, forget the tracked arrays and results that were added meanwhile."""
        dependencies, results = set(self._tracked), set(self._results)
        try:
            yield
        finally:
            self._tracked = {k: each for k, each in self._tracked.items() if k in dependencies}
            self._results = {k: result for k, result in self._results.items() if k in results}

    def home_of(self, dependencies: list[TrackedArray]) -> DependencyCache:
        """The parent, if it could compute the same from these, since all its forks share it."""
        parent = self._parent
        if parent is None or parent.form_compiler_options != self.form_compiler_options:
            return self
        is_known = parent.tracks_all(dependencies)
        return parent if is_known and len(parent.entity_maps) == len(self.entity_maps) else self

    def tracks_all(self, dependencies: Iterable[TrackedArray]) -> bool:
        """Whether `refresh` notices changes to each of these."""
        return set(self._tracked.values()).issuperset(dependencies)

    def expect_changes(self, variables: Iterable[Variable]) -> None:
        """Say what will change often. It affects only the speed."""
        for variable in variables:
            self.track(variable).varies = True

    def varying_in(self, symbolic: Symbolic) -> list[ufl.core.expr.Expr]:
        """The inputs of a form that are expected to change often."""
        return [
            each
            for each in inputs(symbolic)
            if any(self.track(as_variable(source)).varies for source in inputs(each))
        ]

    def refresh(self, only: Sequence[TrackedArray] | None = None) -> None:
        """Notice what others have changed, and update the ghosts of those functions."""
        if only is None:
            empty_queue(self.comm)
        dependencies = list(self._tracked.values()) if only is None else only
        changed = total(self.comm, np.array([float(each.has_changed()) for each in dependencies]))
        for index in np.flatnonzero(changed).tolist():
            dependencies[index].mark_changed()

    def dependencies(self, symbolic: Symbolic) -> list[TrackedArray]:
        """Those of every function, constant and mesh in a form or an expression."""
        variables = map(as_variable, inputs(symbolic))
        return [*map(self.track, variables), *map(self.track_mesh, domains(symbolic))]

    def track(self, variable: Variable) -> TrackedArray:
        """A variable's array, tracked. Its views share it."""
        key = id(variable.storage)
        if key not in self._tracked:
            if (dtype := variable.values.dtype) != np.float64:
                raise ProblemError(f"Functions and Constants must be float64, not {dtype}.")
            tracked = variable.new_tracker()
            tracked.storage = variable.storage
            tracked.mark_changed()
            self._tracked[key] = tracked
        return self._tracked[key]

    def adopt(self, tracked: TrackedArray) -> TrackedArray:
        """Our own counterpart of what another cache tracks."""
        if self.tracks_all([tracked]):
            return tracked
        owner = tracked.owner
        return (
            self.track_mesh(owner)
            if isinstance(owner, ufl.Mesh)
            else self.track(as_variable(owner))
        )

    def track_mesh(self, domain: ufl.Mesh) -> TrackedArray:
        """A mesh's coordinates, tracked."""
        mesh = domain.ufl_cargo()
        if id(mesh) not in self._tracked:
            if mesh.geometry.x.dtype != np.float64:
                raise ProblemError(f"The mesh must be float64, not {mesh.geometry.x.dtype}.")
            if MPI.Comm.Compare(mesh.comm, self.comm) not in (MPI.IDENT, MPI.CONGRUENT):
                raise ProblemError("All meshes of a problem must live on the same ranks.")
            kind = TrackedSubmesh if parent_link(domain) else TrackedArray
            tracked = kind(domain, mesh.geometry.x)
            if anywhere(self.comm, tracked.has_changed()):
                tracked.mark_changed()
            self._tracked[id(mesh)] = tracked
        return self._tracked[id(mesh)]

    def assign(self, values: Mapping[Variable, Array]) -> None:
        """Write the owned parts of variables. Equal values count as no change. Collective."""
        for variable, owned in values.items():
            variable.write(owned, self.track(variable))

    def set_constant(self, constant: Variable, value: float) -> None:
        """Give a scalar constant a value that all ranks have, with no communication."""
        tracked = self.track(constant)
        if tracked.array.item(0) != value:
            assert isinstance(tracked, TrackedConstant)
            tracked.set(value)

    def lookup[T](
        self, key: Hashable, dependencies: Iterable[TrackedArray], make: Callable[[], T]
    ) -> T:
        """The result of `make`, computed again only when one of `dependencies` has changed.

        If `key` holds the `id` of an object, the result has to keep that object alive.
        """
        now = versions(dependencies)
        if key not in self._results or self._results[key][0] != now:
            self._results[key] = (now, make())
        return self._results[key][1]
