"""The stage interface: all that the derivative engine knows of an equation."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.differentiable import BlockVector
from fe_opt.assembly.tracking import TrackedArray
from fe_opt.assembly.variables import Layout, Variable
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array
from fe_opt.pde.progress import with_progress
from fe_opt.pde.timeline import Timeline
from fe_opt.pde.trajectory import Trajectory


class LevelwiseSum(Protocol):
    """Σₙ (∂Rₙ/∂x)ᵀ·zₙ for some `variables`, in place of a product at each level but the first."""

    variables: Sequence[Variable]

    def add(self, z: Array) -> None:
        """Take in the level that is loaded."""

    def total(self) -> BlockVector:
        """All so far."""


class Stage(ABC):
    """The equations Rₙ(uₙ; uₙ₋₁, q) = 0 of the levels n = 0, 1, ... A steady stage has one.

    Arrays of u and R are in `layout`. Linear solves and products refer to the level that was
    loaded last, with K = ∂Rₙ/∂uₙ. Variables are written only through `cache`. Every method is
    collective.

    Attributes:
        layout: The unknowns uₙ. The first are the `states`, which users see.
        previous: The variables in which Rₙ reads uₙ₋₁, if it does.
        timeline: The times of the levels, if there are several; `time`, the Constant with them.
        counts: The work done, by name.
        operator_dependencies: What K depends on.
        has_tangent: Whether it has `jacobian_action` and `hessian_action`.
        load_vector: If it is steady and linear, perhaps a function that gives −R at u = 0. Its
            linear solves then take rows of right-hand sides too.
    """

    previous: Layout | None = None
    timeline: Timeline | None = None
    time: Variable | None = None
    operator_dependencies: Sequence[TrackedArray] = ()
    has_tangent = True
    load_vector: Callable[[], Array] | None = None

    def __init__(self, states: Layout, cache: DependencyCache) -> None:
        self.states, self.layout, self.cache = states, states, cache
        self.counts: Counter[str] = Counter()

    @property
    @abstractmethod
    def dependencies(self) -> list[TrackedArray]:
        """All that R depends on, the unknowns included."""

    @abstractmethod
    def solve(self, level: int, before: Array | None) -> Array:
        """uₙ, given uₙ₋₁. It is left in the variables too. A failure is a `ConvergenceError`."""

    @abstractmethod
    def solve_tangent(self, b: Array) -> Array:
        """K⁻¹·b."""

    @abstractmethod
    def solve_adjoint(self, b: Array, variables: Sequence[Variable]) -> Array:
        """K⁻ᵀ·b. Entries may be left zero where R depends on none of `variables`."""

    @abstractmethod
    def jacobian_action(self, direction: BlockVector) -> Array:
        """Σ ∂R/∂x·δx over the variables of `direction`: controls, and `previous`."""

    @abstractmethod
    def jacobian_transposed_action(self, z: Array, variables: Sequence[Variable]) -> BlockVector:
        """(∂R/∂x)ᵀ·z for each such variable."""

    @abstractmethod
    def hessian_action(self, z: Array, direction: BlockVector) -> BlockVector:
        """The Hessian of z·R times a direction, in the variables of that, the unknowns too."""

    @property
    def levels(self) -> int:
        """How many there are."""
        return len(self.timeline.times) if self.timeline else 1

    @property
    def overwritten(self) -> list[Variable]:
        """What solving sets anew at each time, so that users' values play no part."""
        carried = [*(self.previous.variables if self.previous else ()), *filter(None, [self.time])]
        return [*self.layout.variables, *carried] if self.timeline else []

    @property
    def is_iterative(self) -> bool:
        """Whether its linear solves take less work within `accuracy.relaxed`."""
        return False

    def load(self, level: int, before: Array | None, after: Array) -> None:
        """Give the variables their values at a solved level."""
        self.cache.assign(self.layout.split(after))

    def snapshot(self) -> Any:
        """All that solving changes."""
        return self.layout.read()

    def restore(self, snapshot: Any) -> None:
        """Go back to a snapshot."""
        self.cache.assign(self.layout.split(snapshot))

    def levelwise_sum(
        self, constant: Sequence[Variable], stepwise: Sequence[Variable]
    ) -> LevelwiseSum | None:
        """A new one, for those of the `constant` variables that it suits; `stepwise` ones vary."""
        return None

    def degree_in(self, variables: Sequence[Variable]) -> float:
        """A bound on the polynomial degree of R. An affine one has no Hessian to apply."""
        return math.inf

    def compile(self, variables: Sequence[Variable] = (), order: int = 0) -> None:  # noqa: B027
        """Compile ahead of a time loop: to solve, or for derivatives of one `order`."""

    def check_control(self, variable: Variable) -> None:
        """Refuse a control that the stage cannot serve."""
        if any(variable.in_forms.storage is state.storage for state in self.layout.variables):
            raise ProblemError(f"The state cannot be a control too, but {variable.label} is.")

    def count_unknowns(self) -> int:
        """How many there are at a level, on all ranks."""
        return self.layout.comm.allreduce(self.layout.size)

    def trajectory(self) -> Trajectory:
        """An empty store for one array a level."""
        return Trajectory(self.levels)

    def time_weights(self, level: int) -> list[tuple[int | None, float]]:
        """The level's weights in an integral over time, each with the step that it belongs to."""
        raise ProblemError(f"A {type(self).__name__} has no rule for integrals over time.")

    def step_of(self, level: int) -> int | None:
        """The time step to which a level belongs."""
        return self.timeline.step_of(level) if self.timeline else None

    def when(self, level: int | None) -> str:
        """The start of a message about a level, if it has a time."""
        return f"{self.timeline.describe(level)}: " if self.timeline and level is not None else ""

    def with_progress[T](self, visits: Iterable[T], name: str) -> Iterable[T]:
        """One item for each level, with a progress bar if they are slow to come."""
        return with_progress(visits, self.levels, name, self.layout.comm)
