"""Forces and fluxes from the tested residual."""

import ufl
from dolfinx import fem

from fe_opt.assembly.variables import as_variable
from fe_opt.conditions.condition import block_of
from fe_opt.conditions.dof_selection import Where, select_dofs
from fe_opt.conditions.interpolant import Expression, Interpolant, as_expression
from fe_opt.errors import ProblemError
from fe_opt.functionals.functional import Functional, StepPlaceholder
from fe_opt.interrupts import interruptible
from fe_opt.pde.base import BasePDE, stage_of
from fe_opt.pde.statement import listed_forms
from fe_opt.pde.variational import Forms, VariationalStage
from fe_opt.symbolic.structure import arguments, inputs


@interruptible
def reaction(
    pde: BasePDE,
    space: fem.FunctionSpace,
    direction: Expression = 1,
    *,
    on: Where = None,
    terms: Forms | None = None,
) -> Functional:
    """The residual, tested with a function that is `direction` on some facets. Collective.

    For −div σ = f it is ∫ σn·direction over those facets: the force on the domain, or the flux into
    it. It converges about twice as fast as that surface integral, and balances the load exactly.
    Where the facets touch others that have a Dirichlet condition, it includes a share of theirs.

    In a `TransientPDE` it is the mean over the step that ends at each time, and zero at the first.

    Args:
        pde: The PDE.
        space: The space of a state, or a part of it.
        direction: A number, a tuple, or an expression of the coordinates, interpolated now.
        on: As for `Dirichlet`.
        terms: Those of the residual to test, by default all. On an interface, those of one side.
    """
    stage = stage_of(pde) if isinstance(pde, BasePDE) else None
    if not isinstance(stage, VariationalStage) or not isinstance(space, fem.FunctionSpace):
        raise ProblemError("reaction takes a PDE, then the function space of one of its states.")
    fields = [each.space for each in stage.states.variables if each.is_distributed]
    block = block_of(space, fields, "a reaction")
    value = as_expression(space, direction, "The direction of a reaction")
    for variable in (
        inputs(value) if isinstance(direction, ufl.core.expr.Expr | tuple | list) else ()
    ):
        raise ProblemError(
            f"The direction of a reaction is fixed: it cannot hold {as_variable(variable).label}."
        )

    owned = Interpolant(stage.cache.fork(), space, value, select_dofs(space, on)).array()
    if (ties := stage.residual.ties.blocks[block]) and ties.spread:
        owned = ties.spread.apply(owned * ~ties.is_tied)
    weights = stage.states.variables[block].to_user(owned, "weights of a reaction")

    forms = stage.forms if terms is None else listed_forms(terms, stage.states.variables)
    form, duration = stage.reaction_form(forms, block)
    if form.empty():
        raise ProblemError("The terms of a reaction hold no test function of its space.")
    tested = ufl.replace(form, {arguments(form)[0]: weights})
    if duration is None:
        return Functional(tested)
    return Functional(ufl.conditional(duration > 0, StepPlaceholder(tested) / duration, 0))
