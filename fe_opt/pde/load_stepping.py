"""Reaching a hard solve through a sequence of easier ones."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from fe_opt.assembly.variables import Layout
from fe_opt.errors import ConvergenceError, ProblemError
from fe_opt.parallel import anywhere
from fe_opt.pde.equation_solver import EquationSolver
from fe_opt.pde.newton import SolveReport

_SMALLEST_STEP = 2.0**-8


class LoadStepping:
    """Moves `loads` to their values in steps, from those of the last solution (at first, zero)."""

    def __init__(
        self, equation: EquationSolver, loads: Sequence[fem.Function | fem.Constant]
    ) -> None:
        self._equation, self._cache = equation, equation.residual.cache
        for load in loads:
            if not isinstance(load, fem.Function | fem.Constant):
                raise ProblemError(
                    f"A load is a Function or Constant, not a {type(load).__name__}."
                )
        self._loads = Layout.of(loads)
        for load in self._loads.variables:
            is_input = self._cache.track(load) in equation.dependencies
            if not is_input or load in equation.residual.layout.variables:
                raise ProblemError(f"A load, {load.label}, is not among the data of the PDE.")
        self.reached = np.zeros(self._loads.size)

    def solve(self) -> SolveReport:
        """Try the whole step; halve it after a failure, and double it after a success."""
        target, start = self._loads.read(), self._equation.residual.layout.read()
        done, step, iterations = 0.0, 1.0, 0
        try:
            while done < 1:
                trial = min(done + step, 1.0)
                between = self.reached + trial * (target - self.reached)
                self._cache.assign(self._loads.split(target if trial == 1 else between))
                try:
                    report = self._equation.solve()
                except ConvergenceError as error:
                    step = (trial - done) / 2
                    if step < _SMALLEST_STEP or not anywhere(
                        self._loads.comm, (target != self.reached).any()
                    ):
                        raise ConvergenceError(
                            f"Load stepping got no further than {done:.1%} of the way. {error}"
                        ) from None
                else:
                    done, step, iterations = trial, 2 * step, iterations + report.iterations
        except BaseException:
            self._cache.assign(self._loads.split(target))
            self._equation.assign(start)
            raise
        self.reached = target
        return SolveReport(iterations, report.residual_norms)
