"""Solving states one after the other, when later ones do not act back on earlier ones.

Each stage is often linear, symmetric or constant where the whole system is none of these.
"""

import numpy as np

from fe_opt import shortcuts
from fe_opt.assembly.differentiable import BlockVector, accumulate
from fe_opt.parallel import Array
from fe_opt.pde.equation_solver import EquationSolver, SolverOptions
from fe_opt.pde.newton import SolveReport
from fe_opt.pde.residual import Residual


def solver_for(residual: Residual, options: SolverOptions, kept: int = 1) -> EquationSolver:
    """An equation, in stages where that pays and no option speaks of the whole system."""
    if not residual.is_linear and options.nullspace is None and not options.splits_fields():
        stages = _stages(residual)
        if len(stages) > 1 and shortcuts.allowed():
            return BlockTriangularSolver(
                residual, [EquationSolver(residual.part(s), options, kept) for s in stages]
            )
    return EquationSolver(residual, options, kept)


def _stages(residual: Residual) -> list[list[int]]:
    """The strongly connected components of the states' dependencies, each after all it needs."""
    states = residual.layout.variables
    needs = np.eye(len(states), dtype=bool)
    needs |= [[form.degree_in([state]) > 0 for state in states] for form in residual.forms]
    for _ in states:
        needs = needs @ needs
    stages = dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in needs & needs.T)
    return sorted(map(list, stages), key=lambda stage: needs[stage[0]].sum())


class BlockTriangularSolver(EquationSolver):
    """An equation whose Jacobian is block triangular."""

    def __init__(self, residual: Residual, stages: list[EquationSolver]) -> None:
        self.residual, self.dependencies = residual, residual.dependencies
        self._layout, self._stages = residual.layout, stages

    def compile(self) -> None:
        for stage in self._stages:
            stage.compile()

    def solve(self) -> SolveReport:
        start = self._layout.read()
        try:
            reports = [stage.solve() for stage in self._stages]
        except BaseException:
            self.assign(start)
            raise
        hardest = max(reports, key=lambda report: report.iterations)
        return SolveReport(sum(report.iterations for report in reports), hardest.residual_norms)

    def solve_tangent(self, b: Array) -> Array:
        loads = self._layout.split(b)
        solved: BlockVector = {}
        for stage in self._stages:
            rows = stage.residual.layout
            load = rows.join(loads) - stage.residual.apply(solved)
            solved |= rows.split(stage.solve_tangent(load))
        return self._layout.join(solved)

    def solve_adjoint(self, b: Array, *, free_only: bool = False) -> Array:
        loads = self._layout.split(b)
        solved: BlockVector = {}
        for stage in reversed(self._stages):
            rows = stage.residual.layout
            adjoint = stage.solve_adjoint(rows.join(loads), free_only=free_only)
            solved |= rows.split(adjoint)
            earlier = [state for state in loads if state not in solved]
            accumulate(loads, stage.residual.apply_transposed(adjoint, earlier), -1.0)
        return self._layout.join(solved)
