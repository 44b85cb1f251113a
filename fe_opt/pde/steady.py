"""Steady PDEs."""

import math
from collections.abc import Sequence
from typing import Any, Literal

from dolfinx import fem
from dolfinx.mesh import EntityMap

from fe_opt.assembly.differentiable import BlockVector
from fe_opt.assembly.variables import Variable
from fe_opt.interrupts import interruptible
from fe_opt.parallel import Array, Flags
from fe_opt.pde.base import BasePDE, stage_of
from fe_opt.pde.block_triangular import solver_for
from fe_opt.pde.equation_solver import EquationSolver, SolverOptions
from fe_opt.pde.inequality.active_set import ActiveSetSolver
from fe_opt.pde.inequality.bounds import DofBounds, StateBound
from fe_opt.pde.load_stepping import LoadStepping
from fe_opt.pde.newton import SolveReport
from fe_opt.pde.nullspace import Mode
from fe_opt.pde.residual import Residual
from fe_opt.pde.statement import residual_blocks
from fe_opt.pde.variational import (
    BilinearForms,
    CompilerOptions,
    Conditions,
    Forms,
    Statement,
    VariationalStage,
)
from fe_opt.solvers.options import Options


class SteadyStage(VariationalStage):
    """One level, which `loads` may reach in steps."""

    def __init__(self, given: Statement, loads: Sequence[fem.Function | fem.Constant]) -> None:
        super().__init__(given)
        forms = residual_blocks(self.forms, self.states.variables)
        solver = self._solver_of(self._residual_of(forms, self._dof_constraints()))
        self.solvers.append(solver)
        loads = loads if isinstance(loads, list | tuple) else [loads]
        self._stepping = LoadStepping(solver, loads) if loads else None
        self.operator_dependencies = solver.operator_dependencies
        if solver.solves_blocks:
            self.load_vector = lambda: -solver.residual.at_zero()

    def _solver_of(self, residual: Residual) -> EquationSolver:
        return solver_for(residual, self.options)

    def free_dofs(self) -> Flags:
        """Those that the equation determines, at the present solution."""
        return self.residual.free

    def solve_and_report(self) -> SolveReport:
        """Solve from the states' values."""
        return (self._stepping or self.solvers[0]).solve()

    def solve(self, level: int, before: Array | None) -> Array:
        self.solve_and_report()
        return self.layout.read()

    def snapshot(self) -> Any:
        return super().snapshot(), self._stepping and self._stepping.reached

    def restore(self, snapshot: Any) -> None:
        super().restore(snapshot[0])
        if self._stepping:
            self._stepping.reached = snapshot[1]


class BoundedStage(SteadyStage):
    """A variational inequality. Its derivatives are those of the PDE on the loaded active set."""

    def __init__(
        self,
        given: Statement,
        loads: Sequence[fem.Function | fem.Constant],
        lower: StateBound,
        upper: StateBound,
    ) -> None:
        self._bounds = lower, upper
        super().__init__(given, loads)

    def _solver_of(self, residual: Residual) -> EquationSolver:
        bounds = DofBounds(self.cache, self.layout, *self._bounds)
        self._solver = ActiveSetSolver(residual, bounds, self.options)
        return self._solver

    def free_dofs(self) -> Flags:
        self.cache.refresh()
        return self._active().free

    def solve_adjoint(self, b: Array, variables: Sequence[Variable]) -> Array:
        free_only = not any(map(self._active().prescribes_with, variables))
        return self._solver.solve_adjoint(b, free_only=free_only)

    def jacobian_action(self, direction: BlockVector) -> Array:
        return self._active().jacobian_action(direction)

    def jacobian_transposed_action(self, z: Array, variables: Sequence[Variable]) -> BlockVector:
        return self._active().jacobian_transposed_action(z, variables)

    def hessian_action(self, z: Array, direction: BlockVector) -> BlockVector:
        return self._active().hessian_action(z, list(direction), direction)

    def degree_in(self, variables: Sequence[Variable]) -> float:
        return math.inf

    def snapshot(self) -> Any:
        return super().snapshot(), self._solver.last

    def restore(self, snapshot: Any) -> None:
        super().restore(snapshot[0])
        self._solver.last = snapshot[1]

    def _active(self) -> Residual:
        return self._solver.on_active_set().residual


class PDE(BasePDE[SteadyStage]):
    """The problem F(u; v) = 0 for all test functions v. Every call is collective.

    Nothing is compiled until the first solve. A linear problem is recognised, and its matrix is
    factorised again only when something in it has changed.

    Args:
        F: The residual: a form with a test function, or a list with one for each state.
        u: The state: a `Function`, mixed or not, or a list of them. Its values are the first
            guess of Newton's method.
        bcs: `Dirichlet`, `Slip`, `Periodic`, `Tie` and `VariableDegree` conditions, or DOLFINx's
            `DirichletBC`. Later ones win on shared dofs, but a `Slip` yields to all.
        petsc_options: Options for SNES and KSP, without a prefix. They override our choice of
            solver, and the adjoint follows them.
        adjoint_petsc_options: KSP options in which the adjoint differs. With a `pc_type` among
            them, it inherits only the tolerances.
        nullspace: What the equation leaves undetermined, or a list of such things: a space or
            sub-space (its constants), a `Function`, an expression, or a `PETSc.NullSpace`. The
            solution is L²-orthogonal to them.
        jacobian: How Newton's method gets its Jacobian. Derivatives are exact with each.
        loads: Functions and Constants, controls too, that are applied in steps when a solve fails.
        entity_maps: For submeshes that were not made by `Domain.submesh`.
        form_compiler_options: Passed to FFCx, for every form of the problem and of its costs.
        jit_options: Passed to DOLFINx's compiler driver, likewise.
        preconditioner: A bilinear form near the Jacobian, from which iterative solvers build their
            preconditioner. For several states, a list of diagonal blocks or of rows of blocks.
        lower: A bound on each dof of the state, which makes this a variational inequality. It is a
            value as for `Dirichlet`; or one for each component, with None or infinity for no
            bound; or, for parts of the boundary, a `Dirichlet` or a list of them. Several states
            take a list with an entry for each. It may hold controls. Derivatives are taken on the
            active set.
        upper: Likewise.

    Raises:
        ProblemError: The statement is faulty.
    """

    @interruptible
    def __init__(
        self,
        F: Forms,
        u: fem.Function | Sequence[fem.Function],
        bcs: Conditions = (),
        *,
        petsc_options: Options | None = None,
        adjoint_petsc_options: Options | None = None,
        nullspace: Mode | Sequence[Mode] | None = None,
        jacobian: Literal["assembled", "matrix-free", "finite-difference"] = "assembled",
        loads: Sequence[fem.Function | fem.Constant] = (),
        entity_maps: Sequence[EntityMap] | None = None,
        form_compiler_options: CompilerOptions | None = None,
        jit_options: CompilerOptions | None = None,
        preconditioner: BilinearForms | None = None,
        lower: StateBound = None,
        upper: StateBound = None,
    ) -> None:
        options = SolverOptions(
            petsc_options, adjoint_petsc_options, nullspace, jacobian, preconditioner
        )
        given = Statement(F, u, bcs, options, entity_maps, form_compiler_options, jit_options)
        if lower is None and upper is None:
            super().__init__(SteadyStage(given, loads))
        else:
            super().__init__(BoundedStage(given, loads, lower, upper))

    @interruptible
    def solve(self) -> SolveReport:
        """Solve for the present values of all data, and leave the solution in the states.

        Raises:
            ConvergenceError: The solve failed. The states are as they were.
        """
        self._stage.cache.refresh()
        return self._stage.solve_and_report()


def statement_of(pde: PDE) -> Statement:
    """The arguments from which a PDE was made."""
    return stage_of(pde).statement
