"""Solving for all states of an equation together."""

import contextlib
import warnings
from dataclasses import replace

import numpy as np

from fe_opt import shortcuts
from fe_opt.assembly.block_matrix import Block
from fe_opt.assembly.dependency_cache import name_nonfinite
from fe_opt.assembly.sparse import SparseMatrix
from fe_opt.errors import ConvergenceError, ProblemError, unknown
from fe_opt.parallel import Array, Operator, anywhere, largest, norm, rowwise
from fe_opt.pde.approximation import approximation
from fe_opt.pde.condensed.approach import approach
from fe_opt.pde.condensed.condensation import CondensedSolver
from fe_opt.pde.condensed.elimination import Elimination
from fe_opt.pde.condensed.internal_variables import candidates
from fe_opt.pde.equation_solver import LINEAR_FAMILIES, EquationSolver, SolverOptions
from fe_opt.pde.finite_differences import FiniteDifferenceJacobian
from fe_opt.pde.jacobian import Jacobian
from fe_opt.pde.newton import FORCING, Newton, NonlinearSystem, SolveReport
from fe_opt.pde.newton_step import Linearisation
from fe_opt.pde.nullspace import Border, BorderedSolver, NullSpace
from fe_opt.pde.residual import Residual
from fe_opt.pde.state_operator import AssembledOperator, MatrixFreeOperator
from fe_opt.solvers import accuracy, memory
from fe_opt.solvers.callbacks import Callbacks
from fe_opt.solvers.choice import is_worth_lagging
from fe_opt.solvers.config import SolverConfig
from fe_opt.solvers.linear_solver import LinearSolver
from fe_opt.solvers.options import user_options
from fe_opt.solvers.structured.parts import parts_of, with_field_numbers
from fe_opt.solvers.structured.setup import suit_multigrid

_JACOBIANS = ("assembled", "matrix-free", "finite-difference")


class MonolithicSolver(EquationSolver):
    """One linear solve, or Newton's method. It holds up to `kept` factorisations.

    If it `condenses`, internal variables are eliminated cell by cell, where there are any.
    """

    def __init__(
        self, residual: Residual, options: SolverOptions, kept: int = 1, *, condenses: bool = False
    ) -> None:
        if options.jacobian not in _JACOBIANS:
            raise ProblemError(unknown("jacobian", options.jacobian, _JACOBIANS))
        super().__init__(residual)
        self._comm, self._ties, self._counts = residual.layout.comm, residual.ties, options.counts
        families = () if options.is_private else ("snes_", *LINEAR_FAMILIES)
        given = user_options(options.petsc_options, families)
        nonlinear = {name: given.pop(name) for name in list(given) if name.startswith("snes_")}
        adjoint = user_options(options.adjoint_petsc_options, families[1:], "adjoint_")

        kind = MatrixFreeOperator if options.jacobian == "matrix-free" else AssembledOperator
        self._operator = operator = kind(residual)
        parts = parts_of(self._layout, [each is not None for each in self._ties.blocks])
        self.has_one_part = len(parts) == 1
        self._config = config = SolverConfig(
            dimension=max(space.mesh.topology.dim for space in self._layout.spaces),
            parts=parts,
            suits_multigrid=suit_multigrid(parts),
            is_time_step=options.is_time_step,
            solves=options.solves if residual.is_linear else 1,
            options=with_field_numbers(given, parts),
            adjoint_options=with_field_numbers(adjoint, parts),
            unconstrained=operator.apply,
            counts=options.counts,
            fields=self._layout.fields,
            free=residual.free,
        )
        is_declared = options.nullspace is not None and options.nullspace not in ((), [])
        self._nullspace = NullSpace(residual, options.nullspace) if is_declared else None
        form = options.preconditioner
        other = None if form is None else approximation(residual, form)
        internal = candidates(residual, parts) if condenses and len(parts) > 1 else []
        self._jacobian = Jacobian(
            residual, operator, self._nullspace, config, kept, other, internal
        )
        self._is_differenced = options.jacobian == "finite-difference"
        if self._is_differenced and self._nullspace:
            raise ProblemError("A finite-difference Jacobian cannot be combined with a null space.")
        size = self._comm.allreduce(self._layout.size)
        self._may_lag = options.is_time_step and is_worth_lagging(size)
        self._newton: Newton | None = None
        if not residual.is_linear or nonlinear or self._is_differenced:
            self._newton = Newton(nonlinear)
        self.operator_dependencies = operator.dependencies
        self.solves_blocks = self._newton is None and self._nullspace is None
        self.dependencies += self._nullspace.dependencies if self._nullspace else []

    @property
    def is_iterative(self) -> bool:
        return (latest := self._jacobian.latest) is not None and latest.plain.is_iterative

    def compile(self) -> None:
        self.residual.compile()
        self._operator.compile()
        if self._nullspace:
            self._nullspace.border()

    def solve(self) -> SolveReport:
        start = self._layout.read()
        try:
            # Overflow is found and reported below.
            with np.errstate(all="ignore"), memory.named():
                report = self._solve(self._ties.untie(start))
        except BaseException as error:
            self.assign(start)
            if isinstance(error, ConvergenceError):
                cause = name_nonfinite(self._comm, self.dependencies) or self._name_limit_load()
                raise ConvergenceError(f"{error}.{cause}") from None
            raise
        self._counts["nonlinear_iterations"] += report.iterations
        return report

    def solve_tangent(self, b: Array) -> Array:
        x = self._jacobian.solve(b) if self.residual.has_free_dofs else b
        return rowwise(self._ties.prolong, x)

    def solve_adjoint(self, b: Array, *, free_only: bool = False) -> Array:
        b = rowwise(self._ties.restrict, b)
        if not self.residual.has_free_dofs:
            return b
        return self._jacobian.solve_transposed(b, free_only=free_only)

    def free_solver(self) -> LinearSolver | CondensedSolver | BorderedSolver:
        """A solver for the free dofs at the present values. It lasts until the next solve."""
        return self._jacobian.factorised().solver

    def free_product(self, x: Array) -> Array:
        """K·x between the free dofs, at the present values."""
        return self._jacobian.apply_free(x)

    def shifted(self, added: list[Block], old: LinearSolver | None) -> LinearSolver:
        """A solver for the free dofs, with some blocks added to the matrix. It may be `old`."""
        assert isinstance(self._operator, AssembledOperator)
        diagonal = (~self.residual.free).astype(float)
        mat = self._operator.constrained(diagonal, old and old.matrix.mat, added)
        if not self.has_one_part:  # A Schur complement has to know of them.

            def apply(x: Array) -> Array:
                product, slices = self._operator.apply(x), self._layout.slices
                for row, column, factor, block in added:
                    product[slices[row]] += SparseMatrix(block).apply(x[slices[column]], factor)
                return product

            return LinearSolver(mat, replace(self._config, unconstrained=apply))
        if old and old.matrix.mat is mat:
            old.update()
            return old
        return LinearSolver(mat, self._config)

    def _name_limit_load(self) -> str:
        plain = self._jacobian.latest and self._jacobian.latest.plain
        is_material = isinstance(plain, CondensedSolver) and plain.internal.is_at_points
        if not is_material or self.residual.is_linear:
            return ""
        return " Or the load is more than the material can bear."

    def _place(self, x: Array) -> None:
        """As `assign`, but from the untied variables in which all below works."""
        self.assign(self._ties.prolong(x))

    def _solve(self, start: Array) -> SolveReport:
        prescribed = self.residual.prescribed()
        if not np.isfinite(largest(self._comm, prescribed)):
            raise ConvergenceError("A prescribed value is NaN or infinite")
        if not self.residual.has_free_dofs:
            x, report = prescribed, SolveReport(0, ())
        elif self._newton is None:
            load = self._residual_at(prescribed)
            step = self._jacobian.factorised().solver.solve(load)
            x, report = prescribed - step, SolveReport(1, (norm(self._comm, load),))
        else:
            x, report = self._iterate(self._newton, start, prescribed)
        x = np.where(self.residual.free, x, prescribed)
        if not np.isfinite(largest(self._comm, x)):
            raise ConvergenceError("The solution has overflowed")
        if self._nullspace:
            border = self._nullspace.border()
            x = border.normalise(x)
            self._warn_if_unbalanced(border, x)
        self._place(x)
        return report

    def _iterate(
        self, newton: Newton, start: Array, prescribed: Array
    ) -> tuple[Array, SolveReport]:
        free = self.residual.free

        def residual(x: Array) -> Array:
            return np.where(free, self._residual_at(np.where(free, x, prescribed)), x - prescribed)

        def linearise(x: Array) -> Linearisation:
            point = np.where(free, x, prescribed)
            self._place(point)
            factorised = self._jacobian.factorised()
            matrix = factorised.plain.matrix

            def at_point(function: Operator) -> Operator:
                def call(vector: Array) -> Array:
                    if matrix.is_matrix_free:  # It follows the state, which a line search moves.
                        self._place(point)
                    return function(vector)

                return call

            solve = at_point(factorised.solver.solve)
            return Linearisation(at_point(factorised.apply), solve, matrix.scaling)

        guess, steps = self._meet_conditions(start, prescribed)
        may_lag = self._may_lag or (self.is_iterative and shortcuts.allowed())
        with contextlib.suppress(ConvergenceError):  # All unknowns together may still get there.
            if elimination := self._elimination(newton, np.where(free, start, prescribed)):
                guess, report = self._iterate_condensed(newton, elimination, guess, may_lag)
                steps += report.iterations
                if elimination.is_solved:
                    return guess, replace(report, iterations=steps)
        earlier = self._earlier() if self._may_lag else None
        with Callbacks() as callbacks:
            system = NonlinearSystem(self._comm, residual, linearise, may_lag, earlier)
            if self._is_differenced:
                self._place(guess)
                exact = self._jacobian.factorised().plain.matrix
                differences = FiniteDifferenceJacobian(residual, exact, self._config, callbacks)
                system = replace(system, linearise=differences.linearise)
            x, report = newton.solve(system, guess)
        return x, replace(report, iterations=report.iterations + steps)

    def _iterate_condensed(
        self, newton: Newton, equation: Elimination, guess: Array, may_lag: bool
    ) -> tuple[Array, SolveReport]:
        x, norms = guess[equation.kept], list[float]()
        if newton.has_own_search:
            x, norms = approach(equation, x)
        system = NonlinearSystem(self._comm, equation.residual, equation.linearise, may_lag)
        x, report = newton.solve(system, x)
        report = SolveReport(len(norms) + report.iterations, (*norms, *report.residual_norms))
        return equation.completed(x), report

    def _elimination(self, newton: Newton, start: Array) -> Elimination | None:
        """Other methods than Newton's, such as a single step, are meant for the whole system."""
        if newton.given.get("snes_type", "newtonls") != "newtonls":
            return None
        solver = self._jacobian.condensed(lambda: self._place(start))
        if solver is None:
            return None
        return Elimination(solver, self._jacobian, self._place, self._residual_at, start)

    def _earlier(self) -> Linearisation | None:
        """The latest Jacobian, if it is an assembled one: others follow the state."""
        latest = self._jacobian.latest
        if latest is None or latest.plain.matrix.is_matrix_free or self._is_differenced:
            return None
        return Linearisation(latest.apply, latest.solver.solve, latest.plain.matrix.scaling)

    def _meet_conditions(self, start: Array, prescribed: Array) -> tuple[Array, int]:
        """A guess with the Dirichlet values, and the number of Newton steps that it took.

        Writing them in leaves a jump, which can fold cells; a linear step spreads it out. That is
        taken if it helps any of the equations, and does no great harm to the others.
        """
        free = self.residual.free
        written = np.where(free, start, prescribed)
        if self._is_differenced or not anywhere(self._comm, (written != start).any()):
            return written, 0
        try:
            defect = np.where(free, self._residual_at(start), start - prescribed)
            with accuracy.relaxed(FORCING):
                stepped = np.where(free, start - self._jacobian.solve(defect), prescribed)
        except ConvergenceError:
            return written, 0
        scaling = self._jacobian.factorised().plain.matrix.scaling
        sizes = scaling.fields.largest(np.abs(written) + np.abs(stepped))
        merit = scaling.merit(scaling.reach(sizes))
        plain, spread = (self._residual_at(x) for x in (written, stepped))
        if not np.isfinite(merit(spread)) or merit(spread) > 1e3 * merit(plain):
            return written, 0
        is_worse = (scaling.fields.sums(plain**2) <= scaling.fields.sums(spread**2)).all()
        return (written, 0) if is_worse else (stepped, 1)

    def _residual_at(self, x: Array) -> Array:
        self._place(x)
        residual = self.residual.interior()
        return self._nullspace.border().balance(residual) if self._nullspace else residual

    def _warn_if_unbalanced(self, border: Border, x: Array) -> None:
        self._place(x)
        scaling = self._jacobian.probed_scaling()
        terms = scaling.terms(scaling.reach(scaling.fields.largest(x)))
        if border.is_unbalanced(self.residual.interior(), self._jacobian.apply_free(x), terms):
            warnings.warn(
                "The data are not compatible with the null space, so the equation has no "
                "solution. It was solved with the unbalanced part of the load removed.",
                stacklevel=2,
            )
