"""Knowing what has changed, so that nothing is stale and nothing is computed twice.

Users can write to any array at any time, so `refresh` compares values whenever control comes
back from them. Everything computed is tagged with the `stamp` of what it depends on.

An interrupt may come between any two lines. So a result is stored together with its stamp, and a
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

type Stamp = tuple[Hashable, ...]


class Watch:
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


class _FunctionWatch(Watch):
    owner: fem.Function

    def accept(self) -> None:
        self.owner.x.scatter_forward()
        super().accept()


class _ConstantWatch(Watch):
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


class _SubmeshWatch(Watch):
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


def stamp(watches: Iterable[Watch]) -> Stamp:
    """A value that changes whenever one of the arrays does."""
    return tuple([watch.version for watch in watches])


def blame(comm: MPI.Comm, watches: Iterable[Watch]) -> str:
    """Sentences that name the variables which hold NaN or infinity. Collective."""
    variables = dict.fromkeys(
        w.owner for w in watches if isinstance(w.owner, fem.Function | fem.Constant)
    )
    spoilt = [v for v in variables if not np.isfinite(largest(comm, local_array(v)))]
    return "".join(f" There is NaN or infinity in {label(v)}." for v in spoilt)


@dataclass
class Workspace:
    """The watched inputs of one problem, and the options with which its forms compile."""

    comm: MPI.Comm
    entity_maps: Sequence[EntityMap] = ()
    form_compiler_options: Mapping[str, Any] = field(default_factory=dict)
    jit_options: Mapping[str, Any] = field(default_factory=dict)
    _parent: Workspace | None = None
    is_matrix_free: bool = False
    _watches: dict[int, Watch] = field(default_factory=dict)
    _cache: dict[Hashable, tuple[Stamp, Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        collect_garbage(self.comm, self)

    def fork(self, entity_maps: Sequence[EntityMap] = ()) -> Workspace:
        """A workspace that shares all known so far, and keeps later additions to itself."""
        return replace(
            self,
            entity_maps=[*self.entity_maps, *entity_maps],
            _parent=self,
            _watches=dict(self._watches),
            _cache=dict(self._cache),
        )

    @contextmanager
    def scope(self) -> Iterator[None]:
        """On leaving, forget the watches and results that were added meanwhile."""
        watches, results = set(self._watches), set(self._cache)
        try:
            yield
        finally:
            self._watches = {k: watch for k, watch in self._watches.items() if k in watches}
            self._cache = {k: result for k, result in self._cache.items() if k in results}

    def home_of(self, watches: list[Watch]) -> Workspace:
        """The parent, if it could compute the same from `watches`, since all its forks share it."""
        parent = self._parent
        if parent is None or parent.form_compiler_options != self.form_compiler_options:
            return self
        is_known = set(parent._watches.values()).issuperset(watches)
        return parent if is_known and len(parent.entity_maps) == len(self.entity_maps) else self

    def expect_changes(self, variables: Iterable[Variable]) -> None:
        """Say what will change often. It affects only the speed."""
        for variable in variables:
            self.watch(variable).varies = True

    def varying_in(self, symbolic: Symbolic) -> list[Variable]:
        """The inputs of a form that are expected to change often."""
        return [each for each in inputs(symbolic) if self.watch(each).varies]

    def refresh(self) -> None:
        """Notice what users have changed, and update the ghosts of those functions."""
        empty_queue(self.comm)
        watches = list(self._watches.values())
        changed = total(self.comm, np.array([float(watch.has_changed()) for watch in watches]))
        for index in np.flatnonzero(changed):
            watches[index].accept()

    def watches(self, symbolic: Symbolic) -> list[Watch]:
        """Those of every function, constant and mesh in a form or an expression."""
        return [*map(self.watch, inputs(symbolic)), *map(self.watch_mesh, domains(symbolic))]

    def watch(self, variable: Variable) -> Watch:
        """The watch on a variable, which its views share."""
        if not isinstance(variable, _VARIABLES):
            raise ProblemError(
                f"A form holds a {type(variable).__name__} that has no values. "
                "Use the Function and Constant of dolfinx.fem."
            )
        key = id(storage(variable))
        if key not in self._watches:
            array = local_array(variable)
            if array.dtype != np.float64:
                raise ProblemError(f"Functions and Constants must be float64, not {array.dtype}.")
            kind = _ConstantWatch if isinstance(variable, fem.Constant) else _FunctionWatch
            watch = (Watch if isinstance(variable, PointField) else kind)(variable, array)
            watch.accept()
            self._watches[key] = watch
        return self._watches[key]

    def watch_array(self, array: Array) -> Watch:
        """The watch on a plain array."""
        if id(array) not in self._watches:
            self._watches[id(array)] = Watch(None, array)
        return self._watches[id(array)]

    def watch_mesh(self, domain: ufl.Mesh) -> Watch:
        """The watch on a mesh's coordinates."""
        mesh = domain.ufl_cargo()
        if id(mesh) not in self._watches:
            if mesh.geometry.x.dtype != np.float64:
                raise ProblemError(f"The mesh must be float64, not {mesh.geometry.x.dtype}.")
            if MPI.Comm.Compare(mesh.comm, self.comm) not in (MPI.IDENT, MPI.CONGRUENT):
                raise ProblemError("All meshes of a problem must live on the same ranks.")
            watch = (_SubmeshWatch if parent_link(domain) else Watch)(domain, mesh.geometry.x)
            if anywhere(self.comm, watch.has_changed()):
                watch.accept()
            self._watches[id(mesh)] = watch
        return self._watches[id(mesh)]

    def assign(self, values: Mapping[Variable, Array]) -> None:
        """Write the owned parts of variables. Equal values count as no change. Collective."""
        for variable, owned in values.items():
            watch = self.watch(variable)
            if isinstance(watch, _ConstantWatch):
                watch.set(self.comm.bcast(owned) if self.comm.size > 1 else owned)
            elif anywhere(self.comm, not same_bits(watch.array[: len(owned)], owned)):
                watch.array[: len(owned)] = owned
                watch.accept()

    def set_constant(self, constant: fem.Constant, value: float) -> None:
        """Give a scalar constant a value that all ranks have, with no communication."""
        watch = self._watches.get(id(constant._cpp_object)) or self.watch(constant)
        if watch.array[0] != value:
            assert isinstance(watch, _ConstantWatch)
            watch.set(value)

    def cached[T](self, key: Hashable, watches: Iterable[Watch], make: Callable[[], T]) -> T:
        """The result of `make`, computed again only when one of `watches` has changed.

        If `key` holds the `id` of an object, the result has to keep that object alive.
        """
        now = stamp(watches)
        if key not in self._cache or self._cache[key][0] != now:
            self._cache[key] = (now, make())
        return self._cache[key][1]
