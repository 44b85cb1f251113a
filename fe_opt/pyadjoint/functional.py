"""A reduced functional as pyadjoint's drivers expect it."""

import pyadjoint
from pyadjoint.tape import set_working_tape

from fe_opt.pyadjoint.block import CostBlock
from fe_opt.pyadjoint.control_value import ControlValue, holding, require_reduced
from fe_opt.pyadjoint.tape_inputs import TapeInput
from fe_opt.reduced import reduced_functional

type ControlValues = ControlValue | list[ControlValue]


class ReducedFunctional(pyadjoint.ReducedFunctional):
    """An `fe_opt.ReducedFunctional` for pyadjoint's `taylor_test`, `minimize` and `TAOSolver`.

    It takes and returns a `ControlValue`, or a list of them if there are several controls.
    Calling it writes them into the controls and solves. It has a tape of its own, and answers for
    the present values of all data. Collective.

    Attributes:
        lower: The controls' lower bounds, as a list. pyadjoint heeds them only if given them.
        upper: Likewise.
    """

    def __init__(self, reduced: reduced_functional.ReducedFunctional) -> None:
        problem, tape = require_reduced(reduced), pyadjoint.Tape()
        space = problem.controls
        tape_inputs = [TapeInput(b, ControlValue(reduced, b.control)) for b in space.blocks]
        if pyadjoint.get_working_tape() is None:  # pyadjoint's SciPy driver counts on one
            set_working_tape(pyadjoint.Tape())
        was_recording = pyadjoint.annotate_tape()
        pyadjoint.continue_annotation()
        try:
            with set_working_tape(tape):
                cost = CostBlock(problem, tape_inputs).evaluate()
        finally:
            if not was_recording:
                pyadjoint.pause_annotation()
        controls = [pyadjoint.Control(each.taped) for each in tape_inputs]
        super().__init__(cost, controls if len(controls) > 1 else controls[0], tape=tape)
        self.lower, self.upper = (
            [holding(each.taped, bounds[each.block.slice]) for each in tape_inputs]
            for bounds in space.bounds()
        )

    def hessian(
        self, m_dot: ControlValues, *arguments: object, **keywords: object
    ) -> ControlValues:
        """As pyadjoint's, but `derivative` need not be called first."""
        if self.functional.block_variable.adj_value is None:
            self.derivative()
        return super().hessian(m_dot, *arguments, **keywords)
