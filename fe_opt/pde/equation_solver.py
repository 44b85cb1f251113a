"""What solves one discrete equation: a steady problem, or a step in time."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from fe_opt.assembly.tracking import TrackedArray
from fe_opt.parallel import Array
from fe_opt.pde.newton import SolveReport
from fe_opt.pde.nullspace import Mode
from fe_opt.pde.residual import Residual
from fe_opt.solvers.options import Options, user_options

LINEAR_FAMILIES = ("ksp_", "pc_", "mat_", "mg_", "sub_", "fieldsplit_")


@dataclass(frozen=True)
class SolverOptions:
    """The arguments of `PDE` that say how to solve."""

    petsc_options: Options | None = None
    adjoint_petsc_options: Options | None = None
    nullspace: Mode | Sequence[Mode] | None = None
    jacobian: str = "assembled"
    preconditioner: object = None
    counts: Counter[str] = field(default_factory=Counter)
    solves: int = 50  # with one operator, if the problem is linear
    is_time_step: bool = False
    is_private: bool = False  # whether global options, meant for the user's PDE, are ignored

    @property
    def is_default(self) -> bool:
        """Whether there is no null space, and the choice of linear solver is left to us."""
        has_solver = user_options(self.petsc_options, ("ksp_", "pc_")) or self.splits_fields()
        return self.nullspace is None and not has_solver and self.jacobian == "assembled"

    def splits_fields(self) -> bool:
        """Whether a preconditioner is given in terms of all the states."""
        state = user_options(self.petsc_options, LINEAR_FAMILIES)
        adjoint = user_options(self.adjoint_petsc_options, LINEAR_FAMILIES, "adjoint_")
        is_split = "fieldsplit" in (state.get("pc_type"), adjoint.get("pc_type"))
        return is_split or self.preconditioner is not None


class EquationSolver(ABC):
    """Solves R = 0, and the linear systems with K = ∂R/∂u. Every method is collective.

    Attributes:
        dependencies: All that u depends on; `operator_dependencies`, K's diagonal blocks.
        solves_blocks: Whether a solve is one with K, which takes rows of right-hand sides too.
    """

    operator_dependencies: list[TrackedArray]
    solves_blocks = False

    def __init__(self, residual: Residual) -> None:
        self.residual, self.dependencies = residual, residual.dependencies
        self._layout = residual.layout

    @property
    @abstractmethod
    def is_iterative(self) -> bool:
        """Whether its latest linear solves would have been cheaper with less accuracy."""

    @abstractmethod
    def compile(self) -> None:
        """Compile now what a solve needs."""

    @abstractmethod
    def solve(self) -> SolveReport:
        """Solve from the states' values, and leave the solution there. On failure they stay."""

    @abstractmethod
    def solve_tangent(self, b: Array) -> Array:
        """K⁻¹·b, at the present values."""

    @abstractmethod
    def solve_adjoint(self, b: Array, *, free_only: bool = False) -> Array:
        """K⁻ᵀ·b, at the present values. With `free_only`, Dirichlet entries are not needed."""

    def assign(self, x: Array) -> None:
        """Write an array to the states."""
        self.residual.cache.assign(self._layout.split(x))
