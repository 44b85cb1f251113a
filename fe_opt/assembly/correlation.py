"""Σₙ (∂r/∂q)ᵀzₙ over many time steps, for a derivative that is affine in the states wₙ.

It then depends on them only through the correlation Σₙ zₙ[i]·wₙ[j] of dofs that share a cell. That
takes no assembly to add up, and in the end one assembly for each dof of a cell.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from ufl.core.expr import Expr

from fe_opt.assembly.assembled import AssembledMatrix
from fe_opt.assembly.cached_assembly import CachedAssembly, added, locating_meshes
from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.dofs import cell_dofs
from fe_opt.assembly.tracking import Versions, versions
from fe_opt.assembly.variables import Variable, as_variable
from fe_opt.domain.entities import everywhere, mesh_of
from fe_opt.parallel import Array, Indices
from fe_opt.symbolic.at_rest import with_limits_at_rest
from fe_opt.symbolic.derivatives import differentiate, substitute
from fe_opt.symbolic.numeric import Program, constant_entry
from fe_opt.symbolic.separation import separate
from fe_opt.symbolic.structure import arguments, degrees, expressions, inputs, replace

# Assemblies at the end, for each dof of a cell, beside the one a step that they save.
_STEPS_TO_PAY = 4


class _Pattern(NamedTuple):
    """Pairs of local dofs, or None for the diagonal; and which of them each entry of a cell is."""

    pairs: tuple[Indices, Indices] | None
    size: int
    entries: Indices  # shape (cells, test dofs, state dofs); `size` where it is zero


class _Trilinear:
    """A form in a test function, the change of a control, and a function `probe`. Collective.

    Attributes:
        factors: Scalars with the states whose weighted sum stands for the probe.
    """

    def __init__(self, cache: DependencyCache, form: ufl.Form, probe: fem.Function) -> None:
        self.factors: list[tuple[Program, Variable]] = []
        test, change = arguments(form)
        self._spaces = test.ufl_function_space(), probe.function_space
        self._cache, self._dependencies = cache, cache.dependencies(form)
        self._z, self._w = (as_variable(fem.Function(_broken(V))) for V in self._spaces)
        form = replace(form, {probe: self._w.terminal})
        random = _random(change.ufl_function_space())
        by_cell = replace(form, {test: ufl.TestFunction(self._z.space), change: random})
        by_control = {test: self._z.terminal, change: ufl.Argument(change.ufl_function_space(), 0)}
        self._by_cell = CachedAssembly(cache, by_cell, 1)
        self._by_control = CachedAssembly(cache, replace(form, by_control), 1)
        mesh = probe.function_space.mesh
        self._cells = everywhere(mesh, mesh.topology.dim, ghosts=False)
        self._rows, self._columns = (cell_dofs(v.space, self._cells) for v in (self._z, self._w))
        self._pattern: tuple[Versions, _Pattern] | None = None

    def pattern(self) -> _Pattern:
        """The entries that are not zero, for the present data."""
        now = versions(self._dependencies)
        if self._pattern is None or self._pattern[0] != now:
            self._pattern = now, self._new_pattern()
        return self._pattern[1]

    def add(self, sums: Array, pattern: _Pattern, z: Array) -> None:
        """Add one step's products."""
        terms = [(float(program(constant_entry)), self._local(w)) for program, w in self.factors]
        w = terms[0][0] * terms[0][1]
        for factor, values in terms[1:]:
            w += factor * values
        if pattern.pairs:
            z, w = (
                each.take(at, mode="clip") for each, at in zip((z, w), pattern.pairs, strict=True)
            )
        w *= z
        sums += w

    def contract(self, sums: Array, pattern: _Pattern) -> Array:
        """The derivative by the control."""
        total, padded, z = 0.0, np.append(sums, 0.0), np.zeros(self._z.size)
        for column in range(self._columns.shape[1]):
            z[self._rows] = padded[pattern.entries[:, :, column]]
            self._cache.assign({self._z: z, self._w: self._basis_function(column)})
            total = total + self._by_control.value()
        return np.asarray(total)

    def _local(self, state: Variable) -> Array:
        if state.comm.size == 1:
            return state.read()
        versions([self._cache.track(state)])  # which puts its ghosts in place
        return state.values

    def _basis_function(self, column: int) -> Array:
        values = np.zeros(self._w.size)
        values[self._columns[:, column]] = 1.0
        return values

    def _new_pattern(self) -> _Pattern:
        is_used = np.zeros((*self._rows.shape, self._columns.shape[1]), dtype=bool)
        for column in range(is_used.shape[2]):
            self._cache.assign({self._w: self._basis_function(column)})
            is_used[:, :, column] = self._by_cell.value()[self._rows] != 0
        rows, columns = (cell_dofs(V, self._cells).astype(np.int64) for V in self._spaces)
        height, width = (_local_size(V) for V in self._spaces)
        keys = (rows[:, :, None] * width + columns[:, None, :])[is_used]
        if height == width and not (keys % (width + 1)).any():
            return _Pattern(None, width, np.where(is_used, rows[:, :, None], width))
        distinct, numbers = np.unique(keys, return_inverse=True)
        entries = np.full(is_used.shape, len(distinct), dtype=np.int32)
        entries[is_used] = numbers
        return _Pattern(np.divmod(distinct, width), len(distinct), entries)


class Correlation:
    """For one derivative ∂r/∂q. Make it with `correlation`. Collective."""

    def __init__(
        self, space: fem.FunctionSpace, terms: list[_Trilinear], rest: AssembledMatrix | None
    ) -> None:
        self._terms, self._rest = terms, rest
        self._z = la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)
        self._is_shared = space.mesh.comm.size > 1

    def start(self) -> tuple[Callable[[Array], None], Callable[[], Array]]:
        """A new sum: what adds the z of the loaded step, and what gives the total."""
        patterns = [term.pattern() for term in self._terms]
        parts = [(t, np.zeros(p.size), p) for t, p in zip(self._terms, patterns, strict=True)]
        rest: Array | float = 0.0

        def add(z: Array) -> None:
            nonlocal rest
            if self._rest:
                rest = rest + self._rest.apply_transposed(z)
            if self._is_shared:
                self._z.array[: len(z)] = z
                self._z.scatter_forward()
            for term, sums, pattern in parts:
                term.add(sums, pattern, self._z.array if self._is_shared else z)

        return add, lambda: added([term.contract(sums, p) for term, sums, p in parts]) + rest


def correlation(
    cache: DependencyCache,
    form: ufl.Form,
    states: Sequence[Variable],
    changing: Collection[Variable],
    steps: int,
) -> Correlation | None:
    """That of the derivative `form`, if it has one that pays.

    Args:
        cache: The form's own.
        form: ∂r/∂q.
        states: The Functions w.
        changing: All that differs from step to step, the states too.
        steps: How many there are.
    """
    held = [w.terminal for w in states if w.terminal in inputs(form)]
    rest = substitute(form, {w: ufl.zero(w.ufl_shape) for w in held})
    space = arguments(form)[0].ufl_function_space()
    spaces = [space, *(w.function_space for w in held)]
    if (
        not held
        or degrees(form, held)[1] != 1
        or not all(_is_plain(V, space, steps) for V in spaces)
    ):
        return None
    varying = [each for each in inputs(form) if any(v.occurs_in(each) for v in changing)]
    probes = {id(V): fem.Function(V) for V in spaces[1:]}
    cache, terms = cache.fork(), {}
    for w in held:
        linear = differentiate(form, w, probe := probes[id(w.function_space)])
        for scalar, piece in separate(linear, varying):
            if {*inputs(piece)} & {*varying} or not _is_by_cell(cache, piece, space):
                return None
            key = (
                piece.signature(),
                *inputs(piece),
                *(id(i.subdomain_data()) for i in piece.integrals()),
            )
            if key not in terms:
                terms[key] = _Trilinear(cache, piece, probe)
            terms[key].factors.append((Program(scalar), as_variable(w)))
    return Correlation(
        space, [*terms.values()], None if rest.empty() else AssembledMatrix(cache, rest)
    )


def _is_plain(space: fem.FunctionSpace, tested: fem.FunctionSpace, steps: int) -> bool:
    element = space.ufl_element()
    return (
        not (element.is_mixed or element.is_quadrature or element.is_real or element.is_symmetric)
        and element.element_family == basix.ElementFamily.P
        and not space.element.needs_dof_transformations
        and space.ufl_domain() == tested.ufl_domain()
        and _STEPS_TO_PAY * element.dim <= steps
    )


def _is_by_cell(cache: DependencyCache, form: ufl.Form, space: fem.FunctionSpace) -> bool:
    return (
        not locating_meshes(cache, form)
        and all(with_limits_at_rest(e) is e for e in expressions(form))
        and all(
            each.integral_type() in ("cell", "exterior_facet")
            and each.ufl_domain() == space.ufl_domain()
            for each in form.integrals()
        )
    )


def _broken(space: fem.FunctionSpace) -> fem.FunctionSpace:
    """The same basis on each cell, with no dof shared."""
    element = space.ufl_element()
    broken = basix.ufl.element(
        "P",
        space.mesh.basix_cell(),
        element.degree,
        lagrange_variant=element.lagrange_variant,
        discontinuous=True,
        shape=space.value_shape or None,
    )
    return fem.functionspace(space.mesh, broken)


def _random(space: ufl.FunctionSpace) -> Expr:
    """A change of the control for which nothing is zero by chance."""
    random = np.random.default_rng(0)
    if not isinstance(space, fem.FunctionSpace):
        return fem.Constant(mesh_of(space.ufl_domain()), random.uniform(1, 2, space.value_shape))
    function = fem.Function(space)
    function.x.array[:] = random.uniform(1, 2, len(function.x.array))
    return function


def _local_size(space: fem.FunctionSpace) -> int:
    index_map = space.dofmap.index_map
    return (index_map.size_local + index_map.num_ghosts) * space.dofmap.index_map_bs
