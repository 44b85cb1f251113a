"""A user's form from which preconditioners are built, in place of the Jacobian."""

from typing import Any

import ufl
from dolfinx import fem

from fe_opt.assembly.assembled import prepare
from fe_opt.assembly.differentiable import LinearForm
from fe_opt.assembly.variables import Layout
from fe_opt.errors import ProblemError
from fe_opt.pde.residual import Residual
from fe_opt.pde.state_operator import AssembledOperator, jacobian_blocks
from fe_opt.pde.statement import block_tested_by, sorted_by_test
from fe_opt.symbolic.structure import arguments

_EXPECTED = (
    "The preconditioner is a form with a test and a trial function; or a list with one for each "
    "state; or a list of rows of such forms, with None for zero"
)


def approximation(residual: Residual, given: Any) -> AssembledOperator:
    """Its operator, under the conditions of a residual."""
    states = residual.layout.variables
    stand_ins = Layout.of([fem.Function(state.space) for state in states])
    rows = [ufl.Form([]) for _ in states]
    for (row, column), form in _entries(given, len(states)):
        trials = [each for each in arguments(form) if each.number() == 1]
        if not trials:
            raise ProblemError(f"{_EXPECTED}. A form here has no trial function.")
        try:
            linear = {t: stand_ins.terminals[block_tested_by(t, states, column)] for t in trials}
            tested = sorted_by_test([ufl.replace(form, linear)], states, row)
        except ProblemError as error:
            cause = str(error).replace("residual", "preconditioner")
            raise ProblemError(
                cause.replace("A test function", "A test or trial function")
            ) from None
        rows = [old + new for old, new in zip(rows, tested, strict=True)]
    forms = [LinearForm(residual.cache, prepare(residual.cache, row)) for row in rows]
    blocks = jacobian_blocks(forms, stand_ins.variables)
    for index, state in enumerate(states):
        if not any(row == index for row, *_ in blocks):
            raise ProblemError(f"The preconditioner has no term that tests {state.label}.")
    return AssembledOperator(residual, blocks)


def _entries(given: Any, count: int) -> list[tuple[tuple[int | None, int | None], ufl.Form]]:
    """The forms, each with its row and column as far as its place tells them."""
    entries: list[tuple[tuple[int | None, int | None], Any]] = [((None, None), given)]
    if isinstance(given, list | tuple):
        entries = []
        for i, row in enumerate(given):
            is_row = isinstance(row, list | tuple)
            if len(given) != count or (is_row and len(row) != count):
                raise ProblemError(f"{_EXPECTED}. The number of states is {count}.")
            entries += [((i, j), each) for j, each in enumerate(row)] if is_row else [((i, i), row)]
    for _, form in entries:
        if not isinstance(form, ufl.Form | None):
            raise ProblemError(f"{_EXPECTED}; not a {type(form).__name__}.")
    return [(place, form) for place, form in entries if form is not None]
