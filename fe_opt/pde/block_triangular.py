"""Solving states one after the other, when later ones do not act back on earlier ones.

Each diagonal block is often linear, symmetric or constant where the whole system is none of these.
"""

import functools

import numpy as np

from fe_opt import shortcuts
from fe_opt.assembly.differentiable import BlockVector, accumulate
from fe_opt.assembly.tracking import merged
from fe_opt.parallel import Array
from fe_opt.pde.equation_solver import EquationSolver, SolverOptions
from fe_opt.pde.monolithic import MonolithicSolver
from fe_opt.pde.newton import SolveReport
from fe_opt.pde.residual import Residual


def solver_for(residual: Residual, options: SolverOptions, kept: int = 1) -> EquationSolver:
    """A solver, block by block where that pays and no option speaks of the whole system."""
    condenses = options.jacobian == "assembled" and not options.splits_fields()
    solver = functools.partial(MonolithicSolver, condenses=condenses and shortcuts.allowed())
    if not residual.is_linear and options.nullspace is None and not options.splits_fields():
        blocks = _diagonal_blocks(residual)
        if len(blocks) > 1 and shortcuts.allowed():
            solvers = [solver(residual.part(block), options, kept) for block in blocks]
            return BlockTriangularSolver(residual, solvers)
    return solver(residual, options, kept)


def _diagonal_blocks(residual: Residual) -> list[list[int]]:
    """The strongly connected components of the states' dependencies, each after all it needs."""
    states = residual.layout.variables
    needs = np.eye(len(states), dtype=bool)
    needs |= [[form.degree_in([state]) > 0 for state in states] for form in residual.forms]
    for _ in states:
        needs = needs @ needs
    blocks = dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in needs & needs.T)
    return sorted(map(list, blocks), key=lambda block: needs[block[0]].sum())


class BlockTriangularSolver(EquationSolver):
    """Substitution, with a solver for each diagonal block of the Jacobian."""

    def __init__(self, residual: Residual, blocks: list[MonolithicSolver]) -> None:
        super().__init__(residual)
        self._blocks = blocks
        self.operator_dependencies = merged(*(each.operator_dependencies for each in blocks))

    @property
    def is_iterative(self) -> bool:
        return any(block.is_iterative for block in self._blocks)

    def compile(self) -> None:
        for block in self._blocks:
            block.compile()

    def solve(self) -> SolveReport:
        start = self._layout.read()
        try:
            reports = [block.solve() for block in self._blocks]
        except BaseException:
            self.assign(start)
            raise
        hardest = max(reports, key=lambda report: report.iterations)
        return SolveReport(sum(report.iterations for report in reports), hardest.residual_norms)

    def solve_tangent(self, b: Array) -> Array:
        loads = self._layout.split(b)
        solved: BlockVector = {}
        for block in self._blocks:
            rows = block.residual.layout
            load = rows.join(loads) - block.residual.jacobian_action(solved)
            solved |= rows.split(block.solve_tangent(load))
        return self._layout.join(solved)

    def solve_adjoint(self, b: Array, *, free_only: bool = False) -> Array:
        loads = self._layout.split(b)
        solved: BlockVector = {}
        for block in reversed(self._blocks):
            rows = block.residual.layout
            adjoint = block.solve_adjoint(rows.join(loads), free_only=free_only)
            solved |= rows.split(adjoint)
            earlier = [state for state in loads if state not in solved]
            accumulate(loads, block.residual.jacobian_transposed_action(adjoint, earlier), -1.0)
        return self._layout.join(solved)
