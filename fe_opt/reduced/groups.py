"""Groups of ranks, each of which solves some of the scenarios on its own copy of the mesh."""

import zlib

from mpi4py import MPI

import numpy as np

from fe_opt.controls.variables import ControlVariables
from fe_opt.errors import ProblemError
from fe_opt.functionals.scenarios import Scenario
from fe_opt.parallel import anywhere, fail_together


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
            arrays = space.dofmap.list, space.mesh.topology.original_cell_index
            marks += [zlib.crc32(np.ascontiguousarray(each)) for each in arrays]
        self._refuse(
            across,
            marks != across.bcast(marks),
            "The groups of ranks have different meshes or spaces for the controls, or have "
            "partitioned them differently. Build the same on each.",
        )
        self.across = self._controls.metric.across = across

    def is_ours(self, scenario: Scenario | None) -> bool:
        """Whether this group adds a scenario's terms to the cost. The first has all others."""
        return scenario.is_own if scenario and scenario.across.size > 1 else self.across.rank == 0

    def agree(self) -> None:
        """Have the same controls in all groups, to the last bit."""
        if self.across.size == 1 or not self._controls.controls:
            return
        own, fields = self._controls.read(), self._controls.fields
        first = own.copy()
        self.across.Bcast(first)
        self._refuse(
            self.across,
            (fields.largest(own - first) > 1e-9 * fields.largest(first)).any(),
            "The controls differ between the groups of ranks. Set them alike on all; for random "
            "values, use the same seed.",
        )
        self._controls.write(first)

    def _refuse(self, across: MPI.Comm, is_faulty: object, message: str) -> None:
        with fail_together(across):
            if anywhere(self._controls.comm, is_faulty):
                raise ProblemError(message)
