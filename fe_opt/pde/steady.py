"""Steady PDEs."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap

from fe_opt.conditions.condition import Condition
from fe_opt.errors import ProblemError
from fe_opt.interrupts import interruptible
from fe_opt.parallel import Array
from fe_opt.pde.base import BasePDE, PDEStage
from fe_opt.pde.block_triangular import solver_for
from fe_opt.pde.equation_solver import SolverOptions
from fe_opt.pde.load_stepping import LoadStepping
from fe_opt.pde.newton import SolveReport
from fe_opt.pde.statement import listed_forms, residual_blocks
from fe_opt.solvers.options import user_options


class SteadyStage(PDEStage):
    stepping: LoadStepping | None = None

    def is_plain_and_steady(self) -> bool:
        given = self.options
        has_solver = (
            user_options(given.petsc_options, ("ksp_", "pc_")) or given.jacobian != "assembled"
        )
        return given.nullspace is None and not has_solver

    def require_regular_and_steady(self, user: str) -> None:
        if self.options.nullspace is not None:
            raise ProblemError(f"{user} does not support a null space: pin a point instead.")

    def solve_and_report(self) -> SolveReport:
        return (self.stepping or self.equations[0]).solve()

    def solve(self, level: int, before: Array | None) -> Array:
        self.solve_and_report()
        return self.layout.read()

    def snapshot(self) -> Any:
        return super().snapshot(), self.stepping and self.stepping.reached

    def restore(self, memory: Any) -> None:
        super().restore(memory[0])
        if self.stepping:
            self.stepping.reached = memory[1]


class PDE(BasePDE):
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

    Raises:
        ProblemError: The statement is faulty.
    """

    _stage: SteadyStage

    @interruptible
    def __init__(
        self,
        F: ufl.Form | Sequence[ufl.Form],
        u: fem.Function | Sequence[fem.Function],
        bcs: Sequence[Condition | fem.DirichletBC] = (),
        *,
        petsc_options: Mapping[str, Any] | None = None,
        adjoint_petsc_options: Mapping[str, Any] | None = None,
        nullspace: Any = None,
        jacobian: Literal["assembled", "matrix-free", "finite-difference"] = "assembled",
        loads: Sequence[fem.Function | fem.Constant] = (),
        entity_maps: Sequence[EntityMap] | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._stage = stage = SteadyStage(u, entity_maps, form_compiler_options, jit_options)
        stage.forms = listed_forms(F, self.states)
        forms = residual_blocks(stage.forms, self.states)
        residual = stage.residual(forms, stage.dof_constraints(bcs))
        stage.options = options = SolverOptions(
            petsc_options, adjoint_petsc_options, nullspace, jacobian, stage.counts
        )
        stage.equations.append(solver_for(residual, options))
        if loads := (loads if isinstance(loads, list | tuple) else [loads]):
            stage.stepping = LoadStepping(stage.equations[0], loads)

    @interruptible
    def solve(self) -> SolveReport:
        """Solve for the present values of all data, and leave the solution in the states.

        Raises:
            ConvergenceError: The solve failed. The states are as they were.
        """
        self._stage.cache.refresh()
        return self._stage.solve_and_report()
