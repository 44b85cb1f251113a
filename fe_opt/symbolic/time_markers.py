"""How a residual says what is a time derivative, and what must not be averaged in time."""

import ufl
from ufl import classes

from fe_opt.errors import ProblemError
from fe_opt.symbolic.structure import Symbolic, arguments, find

IMPLICIT = "fe_opt_implicit"


class _TimeLabel(classes.Label):
    """A new kind of UFL node would have to be taught to every one of UFL's algorithms."""


def Dt(expression: classes.Expr) -> classes.Expr:
    """The time derivative of a state, or of an expression of states, data and time.

    A scheme replaces it by the difference of the whole expression over a step. So
    `Dt(rho * u)` conserves what `rho * Dt(u)` may not.
    """
    if not isinstance(expression, classes.Expr) or arguments(expression):
        raise ProblemError("Dt takes a Function or a UFL expression, without test functions.")
    if expression.ufl_free_indices:
        raise ProblemError("Dt takes no free indices: write Dt(u)[i].")
    if time_derivatives(expression):
        raise ProblemError("Dt cannot be nested. Make the first derivative a state of its own.")
    return classes.Variable(expression, _TimeLabel())


def implicit(form: ufl.Form) -> ufl.Form:
    """The same terms, marked to be taken at the new time by every scheme."""
    if not isinstance(form, ufl.Form):
        raise ProblemError("implicit takes a form: implicit(term * dx), not implicit(term) * dx.")
    marked = [i.reconstruct(metadata=i.metadata() | {IMPLICIT: True}) for i in form.integrals()]
    return ufl.Form(marked)


def time_derivatives(symbolic: Symbolic) -> list[classes.Variable]:
    """The results of `Dt` in a form or expression that has not been expanded."""
    found = [v for v in find(symbolic, classes.Variable) if isinstance(v.label(), _TimeLabel)]
    return sorted(found, key=lambda variable: variable.label().count())


def reject_time_derivatives(symbolic: Symbolic) -> None:
    """Anywhere else, `Dt(u)` would silently stand for u."""
    if time_derivatives(symbolic):
        raise ProblemError("Dt can be used only in the residual of a TransientPDE.")
