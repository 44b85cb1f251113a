"""Level 0 of a run in time: the user's initial values, and the equation that takes them on."""

from collections.abc import Sequence
from typing import Any

import ufl
from ufl.core.expr import Expr

from fe_opt.assembly.assembled import prepare
from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.variables import Layout
from fe_opt.conditions.dof_constraint import DofConstraint
from fe_opt.conditions.dof_selection import whole_space
from fe_opt.conditions.interpolant import as_expression
from fe_opt.errors import ProblemError
from fe_opt.pde.equation_solver import EquationSolver, SolverOptions
from fe_opt.pde.monolithic import MonolithicSolver
from fe_opt.pde.residual import Residual


def for_each_state(states: Layout, initial: Any, name: str) -> list[Expr]:
    """The user's argument of this `name`, as one expression for each."""
    spaces = states.spaces
    if len(spaces) == 1:
        is_wrapped = isinstance(initial, list) and len(initial) == 1 and not spaces[0].value_shape
        initial = initial if is_wrapped else [initial]
    elif isinstance(initial, int | float):
        initial = [initial] * len(spaces)
    if not isinstance(initial, list | tuple) or len(initial) != len(spaces):
        raise ProblemError(f"`{name}` must list a value for each of the {len(spaces)} states.")
    values = [as_expression(s, v, "An initial value") for s, v in zip(spaces, initial, strict=True)]
    if any(state.occurs_in(value) for state in states.variables for value in values):
        raise ProblemError(
            "An initial value holds the state, which solving overwrites. Give a copy: u.copy()."
        )
    return values


def initial_solver(
    cache: DependencyCache, unknowns: Layout, values: Sequence[Expr], is_projected: bool
) -> EquationSolver:
    """It finds the interpolant or the L² projection of the values."""
    triples = [*zip(unknowns.terminals, unknowns.spaces, values, strict=True)]
    if is_projected:
        forms = [ufl.inner(u - g, ufl.TestFunction(V)) * ufl.dx(V.mesh) for u, V, g in triples]
        residual = Residual(cache, unknowns.variables, [prepare(cache, f) for f in forms], [])
    else:
        given = [DofConstraint(i, V, g, whole_space(V)) for i, (_, V, g) in enumerate(triples)]
        residual = Residual(cache, unknowns.variables, [], given)
    # A mass matrix is not the state operator: it takes neither its options nor its counts.
    return MonolithicSolver(residual, SolverOptions(is_private=True))
