"""What steady and transient problems have in common: both are sequences of equations."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from mpi4py import MPI

import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap

from fe_opt.assembly.assembled import prepare
from fe_opt.assembly.dependency_cache import DependencyCache, TrackedArray
from fe_opt.assembly.garbage import collect_cycles
from fe_opt.assembly.variables import Layout, Variable, label, storage
from fe_opt.conditions.condition import Condition
from fe_opt.conditions.dirichlet import resolve_native
from fe_opt.conditions.dof_constraint import DofConstraint
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array
from fe_opt.pde.equation_solver import EquationSolver, SolverOptions
from fe_opt.pde.progress import with_progress
from fe_opt.pde.residual import Residual
from fe_opt.pde.statement import as_states, sorted_by_test
from fe_opt.pde.timeline import Timeline
from fe_opt.pde.trajectory import Trajectory
from fe_opt.symbolic.quadrature import fix_quadrature


class PDEStage:
    """The equations Rₙ(uₙ; uₙ₋₁, q) = 0 of levels n = 0, 1, ... A steady problem has one.

    Attributes:
        layout: That of the states uₙ.
        previous: That of the functions in which the forms read uₙ₋₁, if any.
        timeline: The times of the levels, if they have any; `time`, the Constant that tells them.
        forms: The residual as the user gave it; `bcs`, the conditions.
        equations: The distinct equations; many levels may share one.
    """

    levels = 1
    timeline: Timeline | None = None
    time: fem.Constant | None = None
    previous: Layout | None = None
    options: SolverOptions
    forms: Sequence[ufl.Form]
    bcs: list[Any]

    def __init__(
        self,
        u: fem.Function | Sequence[fem.Function],
        entity_maps: Sequence[EntityMap] | None,
        form_compiler_options: Mapping[str, Any] | None,
        jit_options: Mapping[str, Any] | None,
    ) -> None:
        self.layout = Layout(as_states(u))
        collect_cycles()
        self.cache = DependencyCache(
            self.layout.comm,
            list(entity_maps or ()),
            form_compiler_options or {},
            jit_options or {},
        )
        self.counts: Counter[str] = Counter()
        self.equations: list[EquationSolver] = []

    def residual(self, forms: Sequence[ufl.Form], dof_constraints: list[DofConstraint]) -> Residual:
        """The residual of these forms, one for each state."""
        prepared = [prepare(self.cache, form) for form in forms]
        return Residual(self.cache, self.layout.variables, prepared, dof_constraints)

    def dof_constraints(self, bcs: Any) -> list[DofConstraint]:
        """What a user's `bcs` say."""
        listed = bcs if isinstance(bcs, list | tuple) else [] if bcs is None else [bcs]
        self.bcs = list(listed)
        for each in listed:
            if not isinstance(each, Condition | fem.DirichletBC):
                raise ProblemError(
                    "bcs holds Dirichlet, Periodic, Tie and VariableDegree conditions, or "
                    f"DOLFINx's DirichletBC; not a {type(each).__name__}."
                )
        return [
            each._resolve(self.cache, self.layout)
            if isinstance(each, Condition)
            else resolve_native(each, self.layout.spaces)
            for each in listed
        ]

    def discretised(self, forms: Sequence[ufl.Form], block: int) -> tuple[ufl.Form, Any]:
        """A user's terms that test one state, summed over a level; and its duration, if any."""
        return fix_quadrature(sorted_by_test(list(forms), self.layout.variables)[block]), None

    @property
    def overwritten(self) -> list[TrackedArray]:
        """What `enter` writes, so that a user's values in it have no effect."""
        return []

    def trajectory(self) -> Trajectory:
        """An empty store for one array a level."""
        return Trajectory(self.levels)

    def compile(self) -> None:
        """Compile all that solving needs, so that no level has to."""
        for equation in self.equations:
            equation.compile()

    def with_progress[T](self, visits: Iterable[T], name: str) -> Iterable[T]:
        """One item for each level, with a progress bar if they are slow to come."""
        return with_progress(visits, self.levels, name, self.layout.comm)

    def is_plain_and_steady(self) -> bool:
        """Whether it is steady, has no null space, and leaves the choice of solver to us."""
        return False

    def require_regular_and_steady(self, user: str) -> None:
        """Refuse, on behalf of a `user`, a problem that has time steps or a null space."""
        raise ProblemError(f"{user} is for steady problems only.")

    def whole_equation(self) -> EquationSolver:
        """A new solver for all states of the last level together."""
        return EquationSolver(self.equations[-1].residual, self.options)

    def step_of(self, level: int) -> int | None:
        """The time step to which a level belongs."""
        return self.timeline.step_of(level) if self.timeline else None

    def when(self, level: int | None) -> str:
        """The start of a message about a level, if it has a time."""
        return f"{self.timeline.describe(level)}: " if self.timeline and level is not None else ""

    def check_control(self, variable: Variable, per_step: bool) -> None:
        """Refuse a control that the stage cannot serve."""
        if any(storage(variable) is storage(state) for state in self.layout.variables):
            raise ProblemError(f"The state cannot be a control too, but {label(variable)} is.")

    def enter(self, level: int, before: Array | None) -> EquationSolver:
        """Set up a level, given the solution of the one before."""
        return self.equations[0]

    def solve(self, level: int, before: Array | None) -> Array:
        """Enter a level and solve it."""
        raise NotImplementedError

    def snapshot(self) -> Any:
        """All that solving changes."""
        return self.layout.read()

    def restore(self, memory: Any) -> None:
        """Go back to what `snapshot` gave."""
        self.cache.assign(self.layout.split(memory))


class BasePDE:
    """The base of `PDE` and `TransientPDE`."""

    _stage: PDEStage

    @property
    def states(self) -> tuple[fem.Function, ...]:
        """The unknowns."""
        return self._stage.layout.variables

    @property
    def comm(self) -> MPI.Comm:
        """The communicator of the mesh."""
        return self._stage.layout.comm

    @property
    def unknowns(self) -> int:
        """How many dofs the states have on all ranks, less those that are tied to others."""
        return self._stage.equations[-1].residual.count_untied()

    @property
    def counts(self) -> dict[str, int]:
        """The work done so far with the state operator, by solves and derivatives alike.

        Setting up an iterative solver's preconditioner counts as a factorisation.
        """
        names = ("factorizations", "linear_solves", "linear_iterations", "nonlinear_iterations")
        return {name: self._stage.counts[name] for name in names}
