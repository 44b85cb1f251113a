"""Time-dependent PDEs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap
from numpy.typing import ArrayLike

from fe_opt.conditions.interpolant import Expression
from fe_opt.errors import ProblemError, unknown
from fe_opt.interrupts import interruptible
from fe_opt.parallel import Array
from fe_opt.pde.base import BasePDE
from fe_opt.pde.equation_solver import SolverOptions
from fe_opt.pde.nullspace import Mode
from fe_opt.pde.variational import BilinearForms, CompilerOptions, Conditions, Forms, Statement
from fe_opt.solvers.options import Options
from fe_opt.symbolic.time_markers import order_in_time
from fe_opt.transient.kinematics import SECOND_ORDER
from fe_opt.transient.second_order import SecondOrderStage
from fe_opt.transient.stage import STEPPERS, TransientStage


@dataclass(frozen=True)
class TransientReport:
    """How a successful run went: its time steps, and the Newton iterations of all of them."""

    steps: int
    iterations: int


class TransientPDE(BasePDE[TransientStage]):
    """The problem F(u, ∂ₜu, t; v) = 0, stepped through `times`. Every call is collective.

    Equations with no time derivative, terms marked `implicit`, and Dirichlet conditions are taken
    at the new time. So is a multiplier such as a pressure, wherever it occurs.

    Args:
        F: The residual, as for `PDE`, with time derivatives written as `Dt(...)`.
        u: The state, as for `PDE`. Its present values play no part.
        bcs: As for `PDE`. Their values may hold `time`.
        times: Increasing time points, evenly spaced or not. The first is the initial time.
        initial: The state at that time, given like a Dirichlet value; with several states, a list.
        initial_rate: For an equation with `Dt(Dt(u))`, the first derivative then, given likewise.
        time: The Constant that stands for t in forms, conditions and costs. We set its value.
        scheme: "backward-euler", "crank-nicolson", "shifted-crank-nicolson" (θ = ½ + step),
            "fractional-step-theta" or "forward-euler". With `Dt(Dt(u))` also "newmark",
            "generalized-alpha" or "central-difference".
        store: Where derivatives keep past states: "memory"; "disk" (under TMPDIR); "recent"
            (nowhere, so there are no derivatives); or a number of snapshots, between which they
            are computed again.
        project_initial: Take the L² projection of `initial` rather than its interpolant.
        petsc_options: This and the further arguments are as for `PDE`.
        preconditioner: A bilinear form near the matrix of one step, up to a factor; with no `Dt`.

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
        times: ArrayLike,
        initial: Expression | Sequence[Expression],
        time: fem.Constant | None = None,
        scheme: str = "backward-euler",
        store: Literal["memory", "disk", "recent"] | int = "memory",
        project_initial: bool = False,
        petsc_options: Options | None = None,
        adjoint_petsc_options: Options | None = None,
        nullspace: Mode | Sequence[Mode] | None = None,
        jacobian: Literal["assembled", "matrix-free", "finite-difference"] = "assembled",
        entity_maps: Sequence[EntityMap] | None = None,
        form_compiler_options: CompilerOptions | None = None,
        jit_options: CompilerOptions | None = None,
        preconditioner: BilinearForms | None = None,
        initial_rate: Expression | Sequence[Expression] = 0,
    ) -> None:
        options = SolverOptions(
            petsc_options, adjoint_petsc_options, nullspace, jacobian, preconditioner
        )
        given = Statement(F, u, bcs, options, entity_maps, form_compiler_options, jit_options)
        if not isinstance(scheme, str) or scheme not in [*STEPPERS, *SECOND_ORDER]:
            raise ProblemError(unknown("scheme", scheme, [*STEPPERS, *SECOND_ORDER]))
        arguments = given, times, time, scheme, store, initial, project_initial
        forms = F if isinstance(F, list | tuple) else [F]
        if any(isinstance(form, ufl.Form) and order_in_time(form) > 1 for form in forms):
            super().__init__(SecondOrderStage(initial_rate, *arguments))
        elif isinstance(initial_rate, int | float) and initial_rate == 0:
            super().__init__(TransientStage(*arguments))
        else:
            raise ProblemError("initial_rate is for equations with Dt(Dt(u)), and this has none.")

    @property
    def rates(self) -> tuple[fem.Function | None, ...]:
        """For each state in `Dt(Dt(...))` its first derivative, which solving sets; or else None.

        Under central differences it is that of the middle of the step before.
        """
        stage = self._stage
        carried = stage.stepper.carried if isinstance(stage, SecondOrderStage) else {}
        return tuple(
            carried[u][0].terminal if u in carried else None for u in stage.states.variables
        )

    @property
    def times(self) -> Array:
        """A copy of the time points."""
        return self._stage.timeline.points.copy()

    @interruptible
    def solve(self) -> TransientReport:
        """Run from the initial value, and leave the final state in the states.

        Raises:
            ConvergenceError: A step failed or blew up; it is named. The states are as they were.
        """
        stage = self._stage
        stage.cache.refresh()
        start, iterations = stage.snapshot(), stage.counts["nonlinear_iterations"]
        try:
            steps = sum(1 for _ in self.steps()) - 1
        except BaseException:
            stage.restore(start)
            raise
        return TransientReport(steps, stage.counts["nonlinear_iterations"] - iterations)

    @interruptible
    def steps(self) -> Iterator[float]:
        """Yield each of `times`, the initial one too, while the states hold the solution there.

        Changes to data or states between two times take effect from the next step, and `Dt` sees
        the change in its data. For the run that belongs to per-step controls, use
        `ReducedFunctional.steps`.
        """
        stage, timeline = self._stage, self._stage.timeline
        stage.cache.refresh()
        stage.compile()
        has_new_data = False
        for level in stage.with_progress(range(stage.levels), "solve"):
            stage.solve(level, stage.layout.read() if level else None, has_new_data)
            has_new_data = False
            if level % timeline.substeps == 0:
                stage.rate_data.note()
                yield float(timeline.times[level])
                stage.cache.refresh()
                has_new_data = level < stage.levels - 1 and stage.rate_data.have_changed()
