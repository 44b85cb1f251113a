"""A stage whose residuals are forms, under conditions on their dofs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap

from fe_opt.assembly.assembled import prepare
from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.differentiable import BlockVector
from fe_opt.assembly.garbage import collect_cycles
from fe_opt.assembly.tracking import TrackedArray
from fe_opt.assembly.variables import Variable
from fe_opt.conditions.condition import Condition, resolve
from fe_opt.conditions.dirichlet import resolve_native
from fe_opt.conditions.dof_constraint import DofConstraint
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array
from fe_opt.pde.equation_solver import EquationSolver, SolverOptions
from fe_opt.pde.residual import Residual
from fe_opt.pde.stage import Stage
from fe_opt.pde.statement import as_states, listed_forms, sorted_by_test
from fe_opt.symbolic.quadrature import fix_quadrature

type Forms = ufl.Form | Sequence[ufl.Form]
type BilinearForms = Forms | Sequence[Sequence[ufl.Form | None]]
type Conditions = Sequence[Condition | fem.DirichletBC]
type CompilerOptions = Mapping[str, object]


@dataclass(frozen=True)
class Statement:
    """The arguments that `PDE` and `TransientPDE` share, as the user gave them."""

    F: Forms
    u: fem.Function | Sequence[fem.Function]
    bcs: Conditions
    options: SolverOptions
    entity_maps: Sequence[EntityMap] | None
    form_compiler_options: CompilerOptions | None
    jit_options: CompilerOptions | None


class VariationalStage(Stage):
    """What steady and transient PDEs have in common.

    Attributes:
        statement: The user's, with its `forms` and conditions as lists.
        solvers: One for each distinct equation; many levels may share one.
    """

    def __init__(self, given: Statement) -> None:
        states = as_states(given.u)
        collect_cycles()
        compiling = given.form_compiler_options or {}, given.jit_options or {}
        cache = DependencyCache(states.comm, [*(given.entity_maps or ())], *compiling)
        super().__init__(states, cache)
        self.options, self.counts = given.options, given.options.counts
        self.forms, bcs = listed_forms(given.F, states.variables), given.bcs
        listed = list(bcs) if isinstance(bcs, list | tuple) else [] if bcs is None else [bcs]
        self.statement = replace(given, F=self.forms, bcs=listed)
        self.solvers: list[EquationSolver] = []
        self._loaded = 0

    @property
    def residual(self) -> Residual:
        """That of the last level."""
        return self.solvers[-1].residual

    @property
    def dependencies(self) -> list[TrackedArray]:
        return [tracked for solver in self.solvers for tracked in solver.dependencies]

    @property
    def is_iterative(self) -> bool:
        return self.solvers[-1].is_iterative

    def solve_tangent(self, b: Array) -> Array:
        return self.solvers[self._loaded].solve_tangent(b)

    def solve_adjoint(self, b: Array, variables: Sequence[Variable]) -> Array:
        solver = self.solvers[self._loaded]
        free_only = not any(map(solver.residual.prescribes_with, variables))
        return solver.solve_adjoint(b, free_only=free_only)

    def jacobian_action(self, direction: BlockVector) -> Array:
        return self.solvers[self._loaded].residual.jacobian_action(direction)

    def jacobian_transposed_action(self, z: Array, variables: Sequence[Variable]) -> BlockVector:
        return self.solvers[self._loaded].residual.jacobian_transposed_action(z, variables)

    def hessian_action(self, z: Array, direction: BlockVector) -> BlockVector:
        return self.solvers[self._loaded].residual.hessian_action(z, list(direction), direction)

    def degree_in(self, variables: Sequence[Variable]) -> float:
        return max(solver.residual.degree_in(variables) for solver in self.solvers)

    def compile(self, variables: Sequence[Variable] = (), order: int = 0) -> None:
        for solver in self.solvers:
            if order:
                solver.residual.compile(variables, order)
            else:
                solver.compile()

    def count_unknowns(self) -> int:
        return self.residual.count_untied()

    def reaction_form(
        self, forms: Sequence[ufl.Form], block: int
    ) -> tuple[ufl.Form, fem.Constant | None]:
        """A user's terms that test one state, summed over a level; and its duration, if any."""
        return fix_quadrature(sorted_by_test(list(forms), self.states.variables)[block]), None

    def _residual_of(self, forms: Sequence[ufl.Form], constraints: list[DofConstraint]) -> Residual:
        """From one form for each unknown."""
        prepared = [prepare(self.cache, form) for form in forms]
        return Residual(self.cache, self.layout.variables, prepared, constraints)

    def _dof_constraints(self) -> list[DofConstraint]:
        for each in self.statement.bcs:
            if not isinstance(each, Condition | fem.DirichletBC):
                raise ProblemError(
                    "bcs holds Dirichlet, Slip, Periodic, Tie and VariableDegree conditions, or "
                    f"DOLFINx's DirichletBC; not a {type(each).__name__}."
                )
        return [
            resolve(each, self.cache, self.states)
            if isinstance(each, Condition)
            else resolve_native(each, self.states.spaces)
            for each in self.statement.bcs
        ]
