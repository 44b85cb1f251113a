"""Kinks of a cost, at which every method stalls whether or not the point is a minimum."""

import numpy as np
from ufl import classes

from fe_opt.errors import ConvergenceError
from fe_opt.functionals.functional import FormPlaceholder, expression_of, placeholders
from fe_opt.functionals.in_time import TimePlaceholder
from fe_opt.functionals.scenarios import ScenarioPlaceholder
from fe_opt.optimize.objective import Objective
from fe_opt.reduced.interface import ReducedProblem, SymbolicProblem
from fe_opt.symbolic.structure import expressions

ADVICE = (
    "No method gets past a kink of the cost, or a bend that is nearly one. For abs(q), write "
    "q = plus - minus, two controls with lower=0; smooth other kinks, and sharpen them in stages. "
    'See "Costs with kinks" in docs/optimising.md'
)
# Steps as shares of each control's size, and how far the curvatures over them may differ.
_LENGTHS, _SPREAD = (1e-2, 1e-4), 5.0


def may_have_kinks(problem: ReducedProblem) -> bool:
    """Whether the cost takes an absolute value, a root or a branch of something that varies."""
    if not isinstance(problem, SymbolicProblem):
        return False
    variables = [*problem.controls.variables, *problem.states.variables]
    found, switches, seen = [expression_of(problem.cost)], [], set()
    for node in found:
        if id(node) in seen:
            continue
        seen.add(id(node))
        if _is_switch(node):
            switches.append(node)
        elif isinstance(node, FormPlaceholder):
            found += expressions(node.form)
        elif isinstance(node, TimePlaceholder | ScenarioPlaceholder):
            found.append(node.expression)
        elif _exponent(node) > 1 and _is_switch(node.ufl_operands[0]):
            # The power rounds off a kink at zero, as in max(u, 0)².
            found += node.ufl_operands[0].ufl_operands
        else:
            found += node.ufl_operands
    return any(placeholders(s) or any(v.occurs_in(s) for v in variables) for s in switches)


def is_at_kink(objective: Objective) -> bool:
    """Whether the derivative jumps beside the present controls. Collective.

    A smooth one changes in proportion to the length of a step. This takes five gradients.
    """
    try:
        here = objective.accept()
    except ConvergenceError:
        return False
    fields, norms = objective.metric.fields, objective.metric.plain.dual_norms
    direction = np.random.default_rng(objective.comm.rank).uniform(-1, 1, len(here.control))
    direction *= fields.spread(fields.largest(here.control))
    changes = []
    for length in _LENGTHS:
        ends = []
        for step in (length * direction, -length * direction):
            value = objective.try_value(objective.box.clip(here.control + step))
            if value is None or (derivative := objective.try_derivative()) is None:
                return False
            ends.append(derivative.copy())
        changes.append(norms(ends[0] - ends[1]))
    curvatures = np.array(changes) / np.array(_LENGTHS)[:, None]
    is_uneven = curvatures.max(axis=0) > _SPREAD * curvatures.min(axis=0)
    # Noise is uneven too, but small beside the gradient that is left.
    is_large = np.max(changes, axis=0) > 1e-2 * norms(here.derivative)
    return bool((is_uneven & is_large).any())


def _is_switch(node: classes.Expr) -> bool:
    kinds = classes.Abs, classes.Sqrt, classes.MaxValue, classes.MinValue, classes.Condition
    return isinstance(node, kinds) or 0 < _exponent(node) < 1


def _exponent(node: classes.Expr) -> float:
    """That of a power with a plain number; otherwise one."""
    if isinstance(node, classes.Power) and isinstance(node.ufl_operands[1], classes.RealValue):
        return float(node.ufl_operands[1])
    return 1.0
