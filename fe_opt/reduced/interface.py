"""The reduced problem: all that optimisers, error estimates and the bridge know of a problem."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from mpi4py import MPI

from ufl.core.expr import Expr

from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.tracking import TrackedArray
from fe_opt.assembly.variables import Layout, Variable
from fe_opt.controls.space import ControlSpace
from fe_opt.controls.variables import ControlVariables
from fe_opt.errors import ProblemError
from fe_opt.functionals.functional import Functional
from fe_opt.parallel import Array, Flags, Operator
from fe_opt.pde.base import SOLVER_COUNTS
from fe_opt.pde.timeline import Timeline
from fe_opt.reduced.lagrangian import Lagrangian


class ReducedProblem(ABC):
    """A cost Ĵ(q) of the flat array of `controls`, at their present values.

    Derivatives are dual: `controls.metric` turns them into gradients. Where there is no value, a
    method raises `ConvergenceError`, and optimisers shorten their step. Every method is collective.

    Attributes:
        counts: The work done, by name.
        dependencies: What users may change, and Ĵ depends on.
        is_quadratic: Whether the Hessian is the same at every control.
        is_exact: Whether states are solved to round-off, rather than stopped early.
        has_hessian: Whether there is a `hessian_action`; `has_cheap_hessian`, whether it costs
            less than a value.
        has_controlled_operator: Whether a field that follows the controls is in a state operator.
    """

    dependencies: Sequence[TrackedArray] = ()
    is_quadratic = has_controlled_operator = False
    is_exact = has_hessian = has_cheap_hessian = True

    def __init__(self, controls: ControlSpace) -> None:
        self.controls, self.comm = controls, controls.comm
        self.counts: Counter[str] = Counter()

    @property
    def across(self) -> MPI.Comm:
        """It joins the groups of ranks that share this problem. All make the same calls."""
        return MPI.COMM_SELF

    @abstractmethod
    def value(self) -> float:
        """Ĵ(q)."""

    @abstractmethod
    def derivative(self) -> Array:
        """Ĵ′(q), which must not be changed."""

    @abstractmethod
    def hessian_action(self, direction: Array) -> Array:
        """Ĵ″(q)·δq."""

    def rough_hessian_action(self, direction: Array, rtol: float) -> Array:
        """The same, where a relative error of about `rtol` does no harm."""
        return self.hessian_action(direction)

    def hessian_preconditioner(self, riesz: Operator, free: Flags) -> Operator:
        """Nearly a multiple of Ĵ″⁻¹ on the `free` controls, from the like for the inner product."""
        return riesz

    @property
    def may_relax(self) -> bool:
        """Whether `relax` saves any work."""
        return False

    def relax(self, rtol: float) -> None:  # noqa: B027
        """From now on, values and derivatives may have such errors if that saves work.

        Set it back to zero before any code of the user's runs.
        """

    def snapshot(self) -> Any:
        """The present controls, and the states from which a solve would start."""
        return self.controls.read()

    def restore(self, snapshot: Any) -> None:
        """Go back to a snapshot."""
        self.controls.write(snapshot)

    def refresh(self) -> None:  # noqa: B027
        """Notice what users have changed. Call it whenever their code has run."""

    def work(self) -> dict[str, int]:
        """The counts that users see."""
        names = (*SOLVER_COUNTS, "gradients", "hessian_actions")
        return {name: self.counts[name] for name in names}

    def defect_measure(self) -> Callable[[], float]:
        """Gives z·R at later states, for the present adjoint z. It is zero if `is_exact`."""
        return lambda: 0.0

    def lagrangian(self) -> Lagrangian | None:
        """The problem with its state as an unknown, if it has one steady equation."""
        return None

    def with_cost(self, functional: Functional) -> ReducedProblem:
        """Another function of the same controls and states, such as a constraint."""
        raise ProblemError("This problem takes bounds, but no other constraints.")

    def solve_for(self, others: Sequence[ReducedProblem]) -> None:  # noqa: B027
        """Prepare its value and those of results of `with_cost`, if one solve can serve all."""

    def scope(self) -> AbstractContextManager[None]:
        """On leaving, forget what `with_cost` has set up meanwhile."""
        return nullcontext()


class SymbolicProblem(ReducedProblem):
    """One that is stated in UFL, on variables. Penalties, checkpoints and the bridge need that.

    Attributes:
        cost: J(u, q).
        states: u; `steady_states`, those whose values are a first guess.
        cache: Through which variables are written, and further forms are assembled.
    """

    controls: ControlVariables
    cost: Functional
    states: Layout
    cache: DependencyCache
    steady_states: list[Variable]

    @abstractmethod
    def data(self) -> list[TrackedArray]:
        """The dependencies that are neither states nor controls."""

    @abstractmethod
    def timeline_of(self, expression: Expr) -> Timeline | None:
        """The times at which an expression of states and controls has values, if it has any."""

    @abstractmethod
    def steps(self, expression: Expr) -> Iterator[float | None]:
        """Yield each of those while the variables hold the solution there; if none, None once."""

    def refresh(self) -> None:
        self.cache.refresh()
