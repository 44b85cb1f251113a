"""What users hold of a stage."""

from mpi4py import MPI

from dolfinx import fem

from fe_opt.pde.stage import Stage

#: The names under which stages count their work.
SOLVER_COUNTS = ("factorizations", "linear_solves", "linear_iterations", "nonlinear_iterations")


class BasePDE[S: Stage]:
    """The base of `PDE` and `TransientPDE`. A `ReducedFunctional` takes any."""

    def __init__(self, stage: S) -> None:
        self._stage = stage

    @property
    def states(self) -> tuple[fem.Function, ...]:
        """The unknowns."""
        return self._stage.states.terminals

    @property
    def comm(self) -> MPI.Comm:
        """The communicator of the mesh."""
        return self._stage.layout.comm

    @property
    def unknowns(self) -> int:
        """How many dofs the states have on all ranks, less those that are tied to others."""
        return self._stage.count_unknowns()

    @property
    def counts(self) -> dict[str, int]:
        """The work done so far with the state operator, by solves and derivatives alike.

        Setting up an iterative solver's preconditioner counts as a factorisation.
        """
        return {name: self._stage.counts[name] for name in SOLVER_COUNTS}


def stage_of[S: Stage](pde: BasePDE[S]) -> S:
    """What is inside a PDE."""
    return pde._stage  # noqa: SLF001
