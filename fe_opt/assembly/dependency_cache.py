"""Knowing what has changed, so that nothing is stale and nothing is computed twice.

Users can write to any array at any time, so `refresh` compares values whenever control comes
back from them. Everything computed is tagged with the `versions` of what it depends on.

An interrupt may come between any two lines. So a result is stored with those versions, and a
version is raised before the values count as seen.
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
from fe_opt.assembly.variables import PointField, Variable, label, local_array, storage
from fe_opt.domain.submesh import follow_parent, parent_link
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, anywhere, largest, total
from fe_opt.symbolic.structure import Symbolic, domains, inputs

_VARIABLES = (fem.Function, fem.Constant, PointField)

type Versions = tuple[Hashable, ...]


class TrackedArray:
    """An array, a copy of it as last seen, and a version on which all ranks agree."""

    def __init__(self, owner: object, array: Array) -> None:
        self.owner = owner
        self.array = array
        self._seen = array.copy()
        self.version: Any = 0
        self.varies = False

    def has_changed(self) -> bool:
        """Whether this rank's values differ from those last seen."""
        return not same_bits(self.array, self._seen)

    def accept(self) -> None:
        """Take note of new values. Collective."""
        self.version += 1
        self._seen[...] = self.array


class _TrackedFunction(TrackedArray):
    owner: fem.Function

    def accept(self) -> None:
        self.owner.x.scatter_forward()
        super().accept()


class _TrackedConstant(TrackedArray):
    """Its version is its value, so that going back to an earlier value finds earlier results."""

    def __init__(self, owner: fem.Constant, array: Array) -> None:
        super().__init__(owner, array)
        self._comm = owner.ufl_domain().ufl_cargo().comm

    def has_changed(self) -> bool:
        return bool(self.array.tobytes() != self.version[self._comm.rank])

    def accept(self) -> None:
        self.version = tuple(self._comm.allgather(self.array.tobytes()))

    def set(self, values: Any) -> None:
        self.array[...] = values
        self.version = (self.array.tobytes(),) * self._comm.size


class _TrackedSubmesh(TrackedArray):
    """A submesh has its own copy of the coordinates, which follow the parent's."""

    owner: ufl.Mesh

    def has_changed(self) -> bool:
        follow_parent(self.owner)
        return super().has_changed()


def same_bits(left: Array, right: Array) -> bool:
    """Equality under which a NaN equals itself."""
    middle = left.size // 2  # One entry usually shows a change.
    if left.size and abs(left.item(middle) - right.item(middle)) > 0:
        return False
    return bool((left.view(np.int64) == right.view(np.int64)).all())


def versions(dependencies: Iterable[TrackedArray]) -> Versions:
    """A value that changes whenever one of the arrays does."""
    return tuple([tracked.version for tracked in dependencies])


def name_nonfinite(comm: MPI.Comm, dependencies: Iterable[TrackedArray]) -> str:
    """Sentences that name the variables which hold NaN or infinity. Collective."""
    variables = dict.fromkeys(
        w.owner for w in dependencies if isinstance(w.owner, fem.Function | fem.Constant)
    )
    nonfinite = [v for v in variables if not np.isfinite(largest(comm, local_array(v)))]
    return "".join(f" There is NaN or infinity in {label(v)}." for v in nonfinite)


@dataclass
class DependencyCache:
    """The tracked inputs of one problem, and the options with which its forms compile."""

    comm: MPI.Comm
    entity_maps: Sequence[EntityMap] = ()
    form_compiler_options: Mapping[str, Any] = field(default_factory=dict)
    jit_options: Mapping[str, Any] = field(default_factory=dict)
    _parent: DependencyCache | None = None
    is_matrix_free: bool = False
    _dependencies: dict[int, TrackedArray] = field(default_factory=dict)
    _results: dict[Hashable, tuple[Versions, Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        collect_garbage(self.comm, self)

    def fork(self, entity_maps: Sequence[EntityMap] = ()) -> DependencyCache:
        """A cache that shares all known so far, and keeps later additions to itself."""
        return replace(
            self,
            entity_maps=[*self.entity_maps, *entity_maps],
            _parent=self,
            _dependencies=dict(self._dependencies),
            _results=dict(self._results),
        )

    @contextmanager
    def scope(self) -> Iterator[None]:
        """On leaving, forget the tracked arrays and results that were added meanwhile."""
        dependencies, results = set(self._dependencies), set(self._results)
        try:
            yield
        finally:
            self._dependencies = {
                k: tracked for k, tracked in self._dependencies.items() if k in dependencies
            }
            self._results = {k: result for k, result in self._results.items() if k in results}

    def home_of(self, dependencies: list[TrackedArray]) -> DependencyCache:
        """The parent, if it could compute the same from these, since all its forks share it."""
        parent = self._parent
        if parent is None or parent.form_compiler_options != self.form_compiler_options:
            return self
        is_known = set(parent._dependencies.values()).issuperset(dependencies)
        return parent if is_known and len(parent.entity_maps) == len(self.entity_maps) else self

    def expect_changes(self, variables: Iterable[Variable]) -> None:
        """Say what will change often. It affects only the speed."""
        for variable in variables:
            self.track(variable).varies = True

    def varying_in(self, symbolic: Symbolic) -> list[Variable]:
        """The inputs of a form that are expected to change often."""
        return [each for each in inputs(symbolic) if self.track(each).varies]

    def refresh(self) -> None:
        """Notice what users have changed, and update the ghosts of those functions."""
        empty_queue(self.comm)
        dependencies = list(self._dependencies.values())
        changed = total(
            self.comm, np.array([float(tracked.has_changed()) for tracked in dependencies])
        )
        for index in np.flatnonzero(changed):
            dependencies[index].accept()

    def dependencies(self, symbolic: Symbolic) -> list[TrackedArray]:
        """Those of every function, constant and mesh in a form or an expression."""
        return [*map(self.track, inputs(symbolic)), *map(self.track_mesh, domains(symbolic))]

    def track(self, variable: Variable) -> TrackedArray:
        """A variable's array, tracked. Its views share it."""
        if not isinstance(variable, _VARIABLES):
            raise ProblemError(
                f"A form holds a {type(variable).__name__} that has no values. "
                "Use the Function and Constant of dolfinx.fem."
            )
        key = id(storage(variable))
        if key not in self._dependencies:
            array = local_array(variable)
            if array.dtype != np.float64:
                raise ProblemError(f"Functions and Constants must be float64, not {array.dtype}.")
            kind = _TrackedConstant if isinstance(variable, fem.Constant) else _TrackedFunction
            tracked = (TrackedArray if isinstance(variable, PointField) else kind)(variable, array)
            tracked.accept()
            self._dependencies[key] = tracked
        return self._dependencies[key]

    def track_array(self, array: Array) -> TrackedArray:
        """A plain array, tracked."""
        if id(array) not in self._dependencies:
            self._dependencies[id(array)] = TrackedArray(None, array)
        return self._dependencies[id(array)]

    def track_mesh(self, domain: ufl.Mesh) -> TrackedArray:
        """A mesh's coordinates, tracked."""
        mesh = domain.ufl_cargo()
        if id(mesh) not in self._dependencies:
            if mesh.geometry.x.dtype != np.float64:
                raise ProblemError(f"The mesh must be float64, not {mesh.geometry.x.dtype}.")
            if MPI.Comm.Compare(mesh.comm, self.comm) not in (MPI.IDENT, MPI.CONGRUENT):
                raise ProblemError("All meshes of a problem must live on the same ranks.")
            tracked = (_TrackedSubmesh if parent_link(domain) else TrackedArray)(
                domain, mesh.geometry.x
            )
            if anywhere(self.comm, tracked.has_changed()):
                tracked.accept()
            self._dependencies[id(mesh)] = tracked
        return self._dependencies[id(mesh)]

    def assign(self, values: Mapping[Variable, Array]) -> None:
        """Write the owned parts of variables. Equal values count as no change. Collective."""
        for variable, owned in values.items():
            tracked = self.track(variable)
            if isinstance(tracked, _TrackedConstant):
                tracked.set(self.comm.bcast(owned) if self.comm.size > 1 else owned)
            elif anywhere(self.comm, not same_bits(tracked.array[: len(owned)], owned)):
                tracked.array[: len(owned)] = owned
                tracked.accept()

    def set_constant(self, constant: fem.Constant, value: float) -> None:
        """Give a scalar constant a value that all ranks have, with no communication."""
        tracked = self._dependencies.get(id(storage(constant))) or self.track(constant)
        if tracked.array[0] != value:
            assert isinstance(tracked, _TrackedConstant)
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
