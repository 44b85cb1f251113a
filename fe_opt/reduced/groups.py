"""Groups of ranks, each of which solves some of the scenarios on its own copy of the mesh."""

import zlib
from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np

from fe_opt.assembly.tracking import TrackedArray
from fe_opt.controls.variables import ControlVariables
from fe_opt.errors import ProblemError
from fe_opt.functionals.rank_groups import require_same_in_groups
from fe_opt.functionals.scenarios import Scenario
from fe_opt.parallel import Array


class Groups:
    """There is one, until scenarios say otherwise. Every method is collective over them all.

    Attributes:
        across: It joins the ranks that have the same place in their groups.
    """

    def __init__(self, controls: ControlVariables) -> None:
        self.across: MPI.Comm = MPI.COMM_SELF
        self._controls = controls

    def join(self, across: MPI.Comm) -> None:
        """Work with other groups from now on."""
        if across.size == 1 or MPI.Comm.Compare(across, self.across) <= MPI.CONGRUENT:
            return
        if self.across.size > 1:
            raise ProblemError("All Scenarios of a problem must use the same groups of ranks.")
        marks = [self._controls.size]
        for space in (each.space for each in self._controls.variables if each.is_distributed):
            numbers = space.dofmap.list, space.mesh.topology.original_cell_index
            marks += [zlib.crc32(np.ascontiguousarray(each)) for each in numbers]
        arrays = [np.array([mark], float) for mark in marks]
        require_same_in_groups(self._controls.comm, across, arrays, "meshes or their partitions")
        self.across = self._controls.metric.across = across

    def is_ours(self, scenario: Scenario | None) -> bool:
        """Whether this group adds a scenario's terms to the cost. The first has all others."""
        return scenario.is_own if scenario and scenario.across.size > 1 else self.across.rank == 0

    def agree(self, data: Callable[[], Sequence[TrackedArray]]) -> None:
        """Refuse `data` that differ between the groups, and make the controls exactly alike."""
        if self.across.size == 1:
            return
        if self._controls.controls:
            self._controls.write(self.shared(self._controls.read(), "controls"))
        require_same_in_groups(self._controls.comm, self.across, [w.array for w in data()], "data")

    def shared(self, own: Array, name: str) -> Array:
        """The first group's array of the controls' size, if ours is the same but for round-off."""
        if self.across.size == 1:
            return own
        require_same_in_groups(
            self._controls.comm, self.across, [own[b.slice] for b in self._controls.blocks], name
        )
        first = own.copy()
        self.across.Bcast(first)
        return first
