"""Steady PDEs."""

from collections.abc import Sequence
from typing import Any, Literal

from dolfinx import fem
from dolfinx.mesh import EntityMap

from fe_opt.interrupts import interruptible
from fe_opt.parallel import Array
from fe_opt.pde.base import BasePDE, stage_of
from fe_opt.pde.block_triangular import solver_for
from fe_opt.pde.equation_solver import SolverOptions
from fe_opt.pde.load_stepping import LoadStepping
from fe_opt.pde.newton import SolveReport
from fe_opt.pde.nullspace import Mode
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
        solver = solver_for(self._residual_of(forms, self._dof_constraints()), self.options)
        self.solvers.append(solver)
        loads = loads if isinstance(loads, list | tuple) else [loads]
        self._stepping = LoadStepping(solver, loads) if loads else None
        self.operator_dependencies = solver.operator_dependencies
        if solver.solves_blocks:
            self.load_vector = lambda: -solver.residual.at_zero()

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


class PDE(BasePDE[SteadyStage]):
    """The problem F(u; v) = 0 for all test functions v. Every call is collective.

    Nothing is compiled until the first solve. A linear problem is recognised, and its matrix is
    factorised again only when something in it has changed.

    Args:
        F: The residual: a form with a test function, or a list with one for each state.
        u: The state: a `Function`, mixed or not, or a list of them. Its values are the first
            guess of Newton's method.
        bcs: `Dirichlet`, `Periodic`, `Tie` and `VariableDegree` conditions, or DOLFINx's
            `DirichletBC`. Later ones win on shared dofs.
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
    ) -> None:
        options = SolverOptions(
            petsc_options, adjoint_petsc_options, nullspace, jacobian, preconditioner
        )
        given = Statement(F, u, bcs, options, entity_maps, form_compiler_options, jit_options)
        super().__init__(SteadyStage(given, loads))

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
