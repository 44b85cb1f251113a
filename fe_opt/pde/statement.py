"""Checking a user's residual and states, and sorting the residual by test function."""

from collections.abc import Iterable, Sequence
from typing import Any

import ufl
from dolfinx import fem

from fe_opt.assembly.variables import Layout, Variable, as_variable, without_views
from fe_opt.errors import ProblemError
from fe_opt.symbolic.derivatives import differentiate, expand
from fe_opt.symbolic.structure import Symbolic, arguments, degrees, inputs, replace
from fe_opt.symbolic.time_markers import reject_time_derivatives


def as_states(u: Any) -> Layout:
    """The unknowns of a PDE."""
    states = tuple(u) if isinstance(u, list | tuple) else (u,)
    for state in states or (None,):
        if not isinstance(state, fem.Function):
            raise ProblemError(
                f"The state is a Function or a list of them, not a {type(state).__name__}. "
                "Write the residual with that Function, even if the problem is linear."
            )
        if len(state.function_space.component()):
            name = as_variable(state).label
            raise ProblemError(f"The state must be a whole Function, but {name} is a part.")
    layout = Layout.of(states)
    if len({id(state.storage) for state in layout.variables}) < len(states):
        raise ProblemError("The same Function is listed twice as a state.")
    return layout


def listed_forms(residual: Any, states: Sequence[Variable]) -> list[ufl.Form]:
    """A user's residual as a list: of one form, or of one for each state."""
    is_listed = isinstance(residual, list | tuple)
    if is_listed and len(residual) != len(states):
        raise ProblemError(f"There are {len(residual)} residuals for {len(states)} states.")
    forms = list(residual) if is_listed else [residual]
    for form in forms:
        if isinstance(form, ufl.equation.Equation):
            raise ProblemError("Give the residual alone, not an equation: for a == L, it is a − L.")
        if not isinstance(form, ufl.Form):
            hint = " Multiply it by a measure, such as dx." * isinstance(form, ufl.core.expr.Expr)
            raise ProblemError(f"The residual is a UFL form, not a {type(form).__name__}.{hint}")
    return forms


def residual_blocks(
    forms: list[ufl.Form], states: Sequence[Variable], operands: Iterable[Symbolic] = ()
) -> list[ufl.Form]:
    """One expanded form for each state, tested in that state's space.

    `operands` are those of time derivatives, which the forms do not show.
    """
    blocks = sorted_by_test(forms, states)
    present = {variable for part in (*blocks, *operands) for variable in inputs(part)}
    for state, block in zip(states, blocks, strict=True):
        if state.terminal not in present:
            raise ProblemError(f"The residual does not depend on its state, {state.label}.")
        if block.empty():
            raise ProblemError(f"The residual has no test function in the space of {state.label}.")
    return blocks


def sorted_by_test(
    forms: list[ufl.Form], states: Sequence[Variable], hint: int | None = None
) -> list[ufl.Form]:
    """As `residual_blocks`, for any terms. A single form may have a `hint` at its state."""
    blocks = [ufl.Form([]) for _ in states]
    for position, given in enumerate(forms):
        form = without_views(_checked(given), states)
        tests = arguments(form)
        for test in tests:
            block = block_tested_by(test, states, position if len(forms) > 1 else hint)
            space = states[block].space
            is_own = test.ufl_function_space() is space and test.part() is None
            own_test = test if is_own else ufl.TestFunction(space)
            blocks[block] += _terms_with(test, form, own_test)
    return blocks


def _terms_with(test: ufl.Argument, form: ufl.Form, own_test: ufl.Argument) -> ufl.Form:
    """The terms that hold one of a form's test functions, with another in its place."""
    tests = arguments(form)
    if len(tests) == 1:
        return replace(form, {test: own_test})
    # UFL cannot hold several test functions for long, but it can differentiate them away.
    stand_ins = {each: ufl.Coefficient(each.ufl_function_space()) for each in tests}
    return differentiate(replace(form, stand_ins), stand_ins[test], own_test)


def _checked(form: ufl.Form) -> ufl.Form:
    reject_time_derivatives(form)
    form = expand(form)
    tests = arguments(form)
    if any(argument.number() > 0 for argument in tests):
        raise ProblemError(
            "The residual holds a trial function. Write it with the state Function instead; "
            "the Jacobian is derived from it."
        )
    if not tests:
        raise ProblemError("The residual has no test function: multiply it by a ufl.TestFunction.")
    lowest, highest = degrees(form, tests)
    if highest != 1:
        raise ProblemError("The residual must be linear in its test function.")
    if lowest != 1:
        raise ProblemError("A term of the residual has no test function.")
    return form


def block_tested_by(test: ufl.Argument, states: Sequence[Variable], position: int | None) -> int:
    """The state in whose space an argument is. Among several, `position` decides."""
    space = test.ufl_function_space()
    alike = [
        block
        for block, state in enumerate(states)
        if state.space.ufl_element() == space.ufl_element()
        and state.space.ufl_domain() == space.ufl_domain()
    ]
    same = [block for block in alike if states[block].space is space]
    fitting = same or alike
    if len(fitting) == 1:
        return fitting[0]
    for hint in (position, test.part()):
        if hint in fitting:
            return hint
    if fitting:
        raise ProblemError(
            "A test function fits several states, as they share one space. Give the residual "
            "as a list with one form for each state."
        )
    raise ProblemError("A test function of the residual is not in the space of any state.")
