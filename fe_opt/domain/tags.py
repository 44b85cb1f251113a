"""From the names and numbers that users write to the entities that they mark."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from dolfinx.mesh import Mesh, MeshTags, meshtags

from fe_opt.domain.entities import count, fill_ghosts
from fe_opt.errors import ProblemError, unknown
from fe_opt.parallel import Indices, anywhere
from fe_opt.upstream import are_tags_of

type Tag = str | int
type Groups = Mapping[str, int | Sequence[int]] | Mapping[Tag, int | Sequence[int]]

_UNMARKED = np.iinfo(np.int32).max


def present_values(mesh: Mesh, markers: MeshTags) -> list[int]:
    """The values that `markers` takes on any rank, in order."""
    return sorted(set().union(*mesh.comm.allgather(np.unique(markers.values).tolist())))


class TagTable:
    """The tags of a mesh's cells, or of its facets."""

    def __init__(self, mesh: Mesh, kind: str, markers: MeshTags | None, groups: Groups) -> None:
        self.dim = mesh.topology.dim - (kind == "facet")
        self._mesh, self._kind = mesh, kind
        self.markers = None if markers is None else self._completed(markers)
        self._present = [] if markers is None else present_values(mesh, self.markers)
        self.groups: dict[Tag, tuple[int, ...]] = {
            tag: tuple(int(value) for value in np.atleast_1d(values))
            for tag, values in groups.items()
        }
        # A value that stands for an overlap of numbered groups is no tag of the user's.
        hidden = {v for tag, vs in self.groups.items() if not isinstance(tag, str) for v in vs}
        for value in self._present:
            if value not in hidden:
                self.groups.setdefault(value, (value,))

    @property
    def known(self) -> list[Tag]:
        """Every tag: names first, then numbers."""
        return sorted(self.groups, key=lambda tag: (not isinstance(tag, str), tag))

    def values(self, tags: Sequence[Tag]) -> tuple[int, ...]:
        """The marker values that make up the union of `tags`."""
        values: set[int] = set()
        for tag in tags:
            if not isinstance(tag, str | int | np.integer):
                raise ProblemError(
                    f"A tag is a name or a number, not {tag!r}. Give several as separate arguments."
                )
            if tag not in self.groups:
                raise ProblemError(unknown(f"{self._kind} tag", tag, self.known))
            marked = set(self.groups[tag]).intersection(self._present)
            if not marked:
                raise ProblemError(f"The tag {tag!r} marks no {self._kind} of the mesh.")
            values |= marked
        return tuple(sorted(values))

    def find(self, tags: Sequence[Tag]) -> Indices:
        """The local entities, ghosts included, that carry any of `tags`."""
        return np.flatnonzero(np.isin(self.dense(), self.values(tags))).astype(np.int32)

    def by_value(self) -> Iterator[tuple[int, Indices]]:
        """Each marker value with its local entities."""
        dense = self.dense()
        return ((v, np.flatnonzero(dense == v).astype(np.int32)) for v in self._present)

    def dense(self) -> Indices:
        """One marker value for each local entity; unmarked ones get the largest integer."""
        return self._dense(self.markers)

    def _dense(self, markers: MeshTags | None) -> Indices:
        dense = np.full(count(self._mesh, self.dim), _UNMARKED, dtype=np.int32)
        if markers is not None:
            dense[markers.indices] = markers.values
        return dense

    def _completed(self, markers: MeshTags) -> MeshTags:
        """Check the user's markers, and give ghosts the values of their owners."""
        name = f"{self._kind}_tags"
        if not isinstance(markers, MeshTags) or markers.values.dtype.kind != "i":
            raise ProblemError(f"{name} must be DOLFINx MeshTags with integer values.")
        if not are_tags_of(markers, self._mesh):
            raise ProblemError(f"{name} belong to another mesh.")
        if markers.dim != self.dim:
            raise ProblemError(f"{name} must have dimension {self.dim}, not {markers.dim}.")
        if anywhere(self._mesh.comm, (markers.values < 0).any()):
            raise ProblemError(f"{name} hold negative values, which DOLFINx cannot integrate over.")
        dense = fill_ghosts(self._mesh, self.dim, self._dense(markers))
        marked = np.flatnonzero(dense != _UNMARKED).astype(np.int32)
        completed = meshtags(self._mesh, self.dim, marked, dense[marked])
        completed.name = markers.name
        return completed
