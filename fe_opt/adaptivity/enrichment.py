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

from fe_opt.assembly.variables import label, local_array, resolve_views
from fe_opt.conditions.condition import block_of
from fe_opt.conditions.dirichlet import as_condition
from fe_opt.controls.control import Control
from fe_opt.errors import ProblemError
from fe_opt.functionals.functional import FormPlaceholder, Functional, placeholders
from fe_opt.pde.statement import residual_blocks
from fe_opt.pde.steady import PDE
from fe_opt.symbolic.derivatives import expand
from fe_opt.symbolic.structure import Symbolic, arguments

_HUGE = 1e30


class Enrichment:
    """Gives each of some Functions an enriched copy, and writes statements in terms of those.

    Attributes:
        enriched: For each variable its copy. A Constant is its own.
    """

    def __init__(self, variables: Sequence[Any]) -> None:
        self._functions = [each for each in variables if isinstance(each, fem.Function)]
        self.enriched = {each: each for each in variables}
        for function in self._functions:
            space = fem.functionspace(function.function_space.mesh, _richer(function))
            self.enriched[function] = fem.Function(space, name=function.name)

    def pde(self, pde: PDE) -> PDE:
        """The richer PDE. Collective."""
        stage, cache = pde._stage, pde._stage.cache
        self._states, options = pde.states, stage.options
        blocks = residual_blocks(list(stage.forms), pde.states)
        _refuse_finite_volumes(blocks, pde.states)
        conditions = [as_condition(each, stage.layout.spaces) for each in stage.bcs]
        modes = (
            options.nullspace
            if isinstance(options.nullspace, list | tuple)
            else [options.nullspace]
        )
        return PDE(
            [self._form(form, state) for form, state in zip(blocks, pde.states, strict=True)],
            [self.enriched[state] for state in pde.states],
            [each._restated(self.space(each._space), self.expression) for each in conditions],
            petsc_options=options.petsc_options,
            adjoint_petsc_options=options.adjoint_petsc_options,
            nullspace=[self._mode(mode) for mode in modes if mode is not None] or None,
            entity_maps=cache.entity_maps,
            form_compiler_options=cache.form_compiler_options,
            jit_options=cache.jit_options,
        )

    def functional(self, functional: Functional) -> Functional:
        """The same function of the enriched variables."""
        expression = functional._expression
        forms = {
            a: FormPlaceholder(self._form(a.form))
            for a in placeholders(expression)
            if isinstance(a, FormPlaceholder)
        }
        return Functional(ufl.replace(expression, forms))

    def control(self, control: Control) -> Control:
        """The enriched variable as a control, with the same bounds and inner product."""
        q, inner = control.variable, control._inner
        lower, upper = (self._bound(q, bound) for bound in (control.lower, control.upper))
        inner = inner if isinstance(inner, str) else self._form(inner, q)
        return Control(
            self.enriched[q], lower=lower, upper=upper, inner=inner, scale=control._scale
        )

    def space(self, space: fem.FunctionSpace) -> fem.FunctionSpace:
        """The enrichment of a state's space, or of a part of it."""
        block = block_of(space, [u.function_space for u in self._states], "a condition")
        whole = self.enriched[self._states[block]].function_space
        return functools.reduce(fem.FunctionSpace.sub, space.component(), whole)

    def expression(self, symbolic: Symbolic) -> Symbolic:
        """The same, of the enriched variables."""
        symbolic = functools.reduce(resolve_views, self._functions, expand(symbolic))
        return ufl.replace(symbolic, {each: self.enriched[each] for each in self._functions})

    def _form(self, form: ufl.Form, tested: fem.Function | None = None) -> ufl.Form:
        if tested is not None:
            space = self.enriched[tested].function_space
            form = ufl.replace(form, {a: ufl.Argument(space, a.number()) for a in arguments(form)})
        return ufl.Form([*map(_with_finer_rule, self.expression(form).integrals())])

    def _mode(self, mode: Any) -> Any:
        if isinstance(mode, fem.FunctionSpace):
            return self.space(mode)
        if isinstance(mode, PETSc.NullSpace):
            raise ProblemError("An estimate needs the null space as spaces or expressions.")
        if isinstance(mode, fem.Function) and len(self._states) > 1:
            enriched_variable = fem.Function(self.space(mode.function_space))
            enriched_variable.interpolate(mode)
            return enriched_variable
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
        np.clip(local_array(finite), -_HUGE, _HUGE, out=local_array(finite))
        return finite


def _refuse_finite_volumes(blocks: Sequence[ufl.Form], states: Sequence[fem.Function]) -> None:
    for form, state in zip(blocks, states, strict=True):
        element = state.ufl_element()
        is_constant = element.embedded_superdegree == 0 and not element.is_real
        if is_constant and form.integrals_by_type("interior_facet"):
            raise ProblemError(
                f"UFL drops the gradients of {label(state)}, which is constant in each cell. So "
                'this finite volume scheme has no form for a higher degree. Use "kelly".'
            )


def _richer(function: fem.Function) -> Any:
    def raised(element: Any) -> Any:
        if element.is_mixed:
            return basix.ufl.mixed_element([*map(raised, element.sub_elements)])
        if element.is_real:
            return element
        if element.sub_elements:
            shape, symmetry = element.reference_value_shape, element.is_symmetric or None
            shape = (
                ufl.FunctionSpace(function.ufl_domain(), element).value_shape if symmetry else shape
            )
            return basix.ufl.blocked_element(raised(element.sub_elements[0]), shape, symmetry)
        family = None if element.is_quadrature else element.element_family
        if family == basix.ElementFamily.custom and element.sobolev_space == ufl.H1:
            return basix.ufl.element(
                "Lagrange", element.cell_type, element.embedded_superdegree + 1
            )
        if family in (None, basix.ElementFamily.custom, basix.ElementFamily.CR):
            raise ProblemError(
                f"An estimate needs a higher degree of the element of {label(function)}, and there "
                'is none. Try indicator="kelly".'
            )
        degree = element.degree + 1
        return basix.ufl.element(
            family, element.cell_type, degree, discontinuous=element.discontinuous
        )

    return raised(function.ufl_element())


def _with_finer_rule(integral: ufl.Integral) -> ufl.Integral:
    """A user's degree rises with the elements'. A lumped rule would not see the new dofs."""
    metadata = dict(integral.metadata())
    if metadata.get("quadrature_rule") == "vertex":
        metadata = {k: v for k, v in metadata.items() if not k.startswith("quadrature")}
    if metadata.get("quadrature_degree", -1) >= 0:
        metadata["quadrature_degree"] += 2
    return integral.reconstruct(metadata=metadata)
