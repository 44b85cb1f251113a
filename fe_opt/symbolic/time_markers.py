"""How a residual marks time derivatives, old values, and what must not be averaged in time."""

import ufl
from ufl import classes

from fe_opt.errors import ProblemError
from fe_opt.symbolic.derivatives import expand
from fe_opt.symbolic.structure import Symbolic, arguments, find, inputs, replace

IMPLICIT = "fe_opt_implicit"


class _TimeLabel(classes.Label):
    """A new kind of UFL node would have to be taught to every one of UFL's algorithms."""


class Previous:
    """A terminal that stands for another, `present`, at the start of the step.

    Unlike a label, it is not differentiated along with that.
    """

    present: classes.Terminal


class _PreviousFunction(Previous, ufl.Coefficient):
    def __init__(self, present: ufl.Coefficient) -> None:
        super().__init__(present.ufl_function_space())
        self.present = present


class _PreviousConstant(Previous, ufl.Constant):
    def __init__(self, present: ufl.Constant) -> None:
        super().__init__(present.ufl_domain(), present.ufl_shape)
        self.present = present


def Dt(expression: classes.Expr) -> classes.Expr:
    """The time derivative of a state, or of an expression of states, data and time.

    A scheme replaces it by the difference of the whole expression over a step. So
    `Dt(rho * u)` conserves what `rho * Dt(u)` may not. `Dt(Dt(u))` is of second order.
    """
    # A trial or test function by itself is for the inner product of a per-step control.
    if not isinstance(expression, classes.Expr) or (arguments(expression) and inputs(expression)):
        raise ProblemError("Dt takes a Function or a UFL expression, without test functions.")
    if expression.ufl_free_indices:
        raise ProblemError("Dt takes no free indices: write Dt(u)[i].")
    if order_in_time(expression) > 1:
        raise ProblemError(
            "Dt cannot be nested more than twice. Make the first derivative a state of its own."
        )
    if find(expression, Previous):
        raise ProblemError("Dt cannot hold previous(...), which is constant within a step.")
    return classes.Variable(expression, _TimeLabel())


def previous(u: classes.Expr) -> classes.Expr:
    """A state at the start of the time step; or any expression of states, data and time.

    It serves internal variables and semi-implicit terms, in the residual of a `TransientPDE`.
    """
    if not isinstance(u, classes.Expr) or arguments(u):
        raise ProblemError("previous takes a Function or a UFL expression, without test functions.")
    if time_derivatives(u) or find(u, Previous):
        raise ProblemError(
            "previous cannot hold Dt or previous. Keep that value in a state of its own."
        )
    kinds = {True: _PreviousConstant, False: _PreviousFunction}
    return replace(expand(u), {w: kinds[isinstance(w, ufl.Constant)](w) for w in inputs(u)})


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


def order_in_time(symbolic: Symbolic) -> int:
    """How deeply `Dt` is nested in it."""
    return max((1 + order_in_time(v.expression()) for v in time_derivatives(symbolic)), default=0)


def reject_time_derivatives(symbolic: Symbolic) -> None:
    """Anywhere else, `Dt(u)` would silently stand for u. It refuses `previous` too."""
    if find(symbolic, Previous):
        raise ProblemError("previous can be used only in the residual of a TransientPDE.")
    if time_derivatives(symbolic):
        raise ProblemError("Dt can be used only in the residual of a TransientPDE, or in its cost.")
