"""What users hold of a stage."""

import weakref

from mpi4py import MPI

from dolfinx import fem

from fe_opt.assembly.variables import Variable, as_variable
from fe_opt.errors import ProblemError
from fe_opt.pde.stage import Stage

#: The names under which stages count their work.
SOLVER_COUNTS = ("factorizations", "linear_solves", "linear_iterations", "nonlinear_iterations")

# By the storage of a state. It outlives the PDE, which a script may solve and drop at once.
_solved_from: dict[int, list[weakref.ref[fem.Function | fem.Constant]]] = {}


class BasePDE[S: Stage]:
    """The base of `PDE`, `TransientPDE`, `Eigenproblem` and `Map`: the stages of a problem."""

    def __init__(self, stage: S) -> None:
        self._stage = stage
        owners = [tracked.owner for tracked in stage.dependencies]
        inputs = [weakref.ref(w) for w in owners if isinstance(w, fem.Function | fem.Constant)]
        for state in stage.layout.variables:
            _solved_from[id(state.storage)] = inputs
            weakref.finalize(state.terminal, _solved_from.pop, id(state.storage), None)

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


def listed_stages(given: object, expected: str) -> list[Stage]:
    """What is inside a PDE or Map, or a list of them."""
    listed = given if isinstance(given, list | tuple) else [given]
    for each in listed:
        if not isinstance(each, BasePDE):
            raise ProblemError(f"{expected}; it got a {type(each).__name__}.")
    return [*map(stage_of, listed)]


def solved_from(variable: Variable) -> list[Variable]:
    """If it is the state of a stage, all that the latest such stage holds."""
    inputs = (reference() for reference in _solved_from.get(id(variable.storage), ()))
    return [as_variable(each) for each in inputs if each is not None]
