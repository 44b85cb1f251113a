"""The same problem with every finite element space one degree higher."""

import functools
from collections.abc import Sequence
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fe_opt.assembly.variables import Layout, Variable, as_variable, without_views
from fe_opt.conditions.condition import block_of, restate
from fe_opt.conditions.dirichlet import as_condition
from fe_opt.controls.control import Control, options_of
from fe_opt.errors import ProblemError
from fe_opt.functionals.functional import FormPlaceholder, Functional, expression_of, placeholders
from fe_opt.pde.statement import residual_blocks
from fe_opt.pde.steady import PDE, statement_of
from fe_opt.symbolic.derivatives import expand
from fe_opt.symbolic.structure import Symbolic, arguments
from fe_opt.upstream import Element

_HUGE = 1e30


class Enrichment:
    """Gives each of some Functions an enriched copy, and writes statements in terms of those.

    Attributes:
        enriched: For each variable its copy. A Constant is its own.
    """

    def __init__(self, variables: Sequence[Variable]) -> None:
        self._functions = [each for each in variables if each.is_distributed]
        self.enriched = {each: each for each in variables}
        for each in self._functions:
            space = fem.functionspace(each.space.mesh, _richer(each))
            self.enriched[each] = as_variable(fem.Function(space, name=each.terminal.name))

    def pde(self, pde: PDE) -> PDE:
        """The richer PDE. Collective."""
        given, self._states = statement_of(pde), Layout.of(pde.states)
        states, options = self._states.variables, given.options
        blocks = residual_blocks(list(given.F), states)
        _refuse_finite_volumes(blocks, states)
        conditions = [as_condition(each, self._states.spaces) for each in given.bcs]
        declared = options.nullspace
        modes = declared if isinstance(declared, list | tuple) else [declared]
        return PDE(
            [self._form(form, state) for form, state in zip(blocks, states, strict=True)],
            [self.enriched[state].terminal for state in states],
            [restate(each, self.space, self.expression) for each in conditions],
            petsc_options=options.petsc_options,
            adjoint_petsc_options=options.adjoint_petsc_options,
            nullspace=[self._mode(mode) for mode in modes if mode is not None] or None,
            entity_maps=given.entity_maps,
            form_compiler_options=given.form_compiler_options,
            jit_options=given.jit_options,
        )

    def functional(self, functional: Functional) -> Functional:
        """The same function of the enriched variables."""
        expression = expression_of(functional)
        found = [each for each in placeholders(expression) if isinstance(each, FormPlaceholder)]
        forms = {each: FormPlaceholder(self._form(each.form)) for each in found}
        return Functional(ufl.replace(expression, forms))

    def control(self, control: Control) -> Control:
        """The enriched variable as a control, with the same bounds and inner product."""
        q, given = as_variable(control.variable), options_of(control)
        lower, upper = (self._bound(q.terminal, each) for each in (control.lower, control.upper))
        inner = given.inner if isinstance(given.inner, str) else self._form(given.inner, q)
        richer = self.enriched[q].terminal
        return Control(richer, lower=lower, upper=upper, inner=inner, scale=given.scale)

    def space(self, space: fem.FunctionSpace) -> fem.FunctionSpace:
        """The enrichment of a state's space, or of a part of it."""
        state = self._states.variables[block_of(space, self._states.spaces, "a condition")]
        whole = self.enriched[state].space
        return functools.reduce(fem.FunctionSpace.sub, space.component(), whole)

    def expression(self, symbolic: Symbolic) -> Symbolic:
        """The same, of the enriched variables."""
        richer = {each.terminal: self.enriched[each].terminal for each in self._functions}
        return ufl.replace(without_views(expand(symbolic), self._functions), richer)

    def _form(self, form: ufl.Form, tested: Variable | None = None) -> ufl.Form:
        if tested is not None:
            space = self.enriched[tested].space
            form = ufl.replace(form, {a: ufl.Argument(space, a.number()) for a in arguments(form)})
        return ufl.Form([*map(_with_finer_rule, self.expression(form).integrals())])

    def _mode(self, mode: Any) -> Any:
        if isinstance(mode, fem.FunctionSpace):
            return self.space(mode)
        if isinstance(mode, PETSc.NullSpace):
            raise ProblemError("An estimate needs the null space as spaces or expressions.")
        if isinstance(mode, fem.Function) and len(self._states.variables) > 1:
            richer = fem.Function(self.space(mode.function_space))
            richer.interpolate(mode)
            return richer
        return mode

    def _bound(self, q: Any, bound: Any) -> Any:
        """A bound for each dof becomes a Function, which is interpolated and so must be finite."""
        if not isinstance(q, fem.Function):
            return bound
        if isinstance(bound, fem.Function):
            finite = bound.copy()
        elif isinstance(bound, np.ndarray | list) and np.shape(bound) not in ((), q.ufl_shape):
            finite = q.copy()
            finite.x.array[:] = bound
        else:
            return bound
        np.clip(finite.x.array, -_HUGE, _HUGE, out=finite.x.array)
        return finite


def _refuse_finite_volumes(blocks: Sequence[ufl.Form], states: Sequence[Variable]) -> None:
    for form, state in zip(blocks, states, strict=True):
        element = state.space.ufl_element()
        is_constant = element.embedded_superdegree == 0 and not element.is_real
        if is_constant and form.integrals_by_type("interior_facet"):
            raise ProblemError(
                f"UFL drops the gradients of {state.label}, which is constant in each cell. So "
                'this finite volume scheme has no form for a higher degree. Use "kelly".'
            )


def _richer(function: Variable) -> Element:
    def raised(element: Element) -> Element:
        if element.is_mixed:
            return basix.ufl.mixed_element([*map(raised, element.sub_elements)])
        if element.is_real:
            return element
        if element.sub_elements:
            shape, symmetry = element.reference_value_shape, element.is_symmetric or None
            if symmetry:
                shape = ufl.FunctionSpace(function.space.ufl_domain(), element).value_shape
            return basix.ufl.blocked_element(raised(element.sub_elements[0]), shape, symmetry)
        family = None if element.is_quadrature else element.element_family
        if family == basix.ElementFamily.custom and element.sobolev_space == ufl.H1:
            return basix.ufl.element(
                "Lagrange", element.cell_type, element.embedded_superdegree + 1
            )
        if family in (None, basix.ElementFamily.custom, basix.ElementFamily.CR):
            raise ProblemError(
                f"An estimate needs a higher degree of the element of {function.label}, and there "
                'is none. Try indicator="kelly".'
            )
        degree = element.degree + 1
        return basix.ufl.element(
            family, element.cell_type, degree, discontinuous=element.discontinuous
        )

    return raised(function.space.ufl_element())


def _with_finer_rule(integral: ufl.Integral) -> ufl.Integral:
    """A user's degree rises with the elements'. A lumped rule would not see the new dofs."""
    metadata = dict(integral.metadata())
    if metadata.get("quadrature_rule") == "vertex":
        metadata = {k: v for k, v in metadata.items() if not k.startswith("quadrature")}
    if metadata.get("quadrature_degree", -1) >= 0:
        metadata["quadrature_degree"] += 2
    return integral.reconstruct(metadata=metadata)
