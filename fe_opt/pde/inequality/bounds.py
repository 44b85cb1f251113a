"""The `lower` and `upper` of a PDE, as numbers on its dofs that can be differentiated."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.dofs import cell_dofs
from fe_opt.assembly.tracking import Versions, merged, versions
from fe_opt.assembly.variables import Layout, Variable
from fe_opt.conditions.condition import Condition, resolve
from fe_opt.conditions.dirichlet import Dirichlet, resolve_native
from fe_opt.conditions.dof_constraint import DofConstraint
from fe_opt.conditions.dof_selection import whole_space
from fe_opt.conditions.interpolant import Expression, WeightedForm, as_expression, interpolate
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, Flags, Indices, anywhere, fail_together

type StateBound = Expression | Dirichlet | fem.DirichletBC | Sequence[StateBound] | None

#: The sides on which a dof may be held. Zero is neither.
LOWER, UPPER = -1, 1


@dataclass(frozen=True)
class _Piece:
    """A bound on the `reached` dofs of one component of a state.

    A Function with the same dofs is `copied`, from and to some places in the arrays: interpolation
    would spread its infinite entries to their neighbours.
    """

    side: int
    block: int
    terms: list[WeightedForm]
    reached: Flags
    copied: tuple[Array, Indices, Indices] | None

    def values(self) -> Array:
        values = np.zeros(len(self.reached))
        if self.copied:
            array, sources, targets = self.copied
            values[targets] = array[sources]
        for term in () if self.copied else self.terms:
            with np.errstate(invalid="ignore"):
                values += term.scatter(term.form.vector.array())
        return np.where(self.reached, values, self.side * np.inf)


class DofBounds:
    """Where several bounds meet on a dof, the tightest holds. Every method is collective."""

    def __init__(
        self, cache: DependencyCache, layout: Layout, lower: StateBound, upper: StateBound
    ) -> None:
        self._layout = layout
        self._pieces = [
            piece
            for side, bound, name in ((LOWER, lower, "lower"), (UPPER, upper, "upper"))
            for each in _constraints(cache, layout, bound, f"The {name} bound")
            for piece in _pieces(cache, layout.variables[each.block], each, side, name)
        ]
        terms = [term for piece in self._pieces for term in piece.terms]
        self.dependencies = merged(*(term.form.vector.dependencies for term in terms))
        for state in layout.variables:
            if cache.track(state) in self.dependencies:
                raise ProblemError(
                    f"A bound holds the state, {state.label}. Use a copy of it, or make the "
                    "difference that is bounded an unknown."
                )
        self._known: tuple[Versions, Array, Indices] | None = None

    def values(self) -> Array:
        """Two rows: the present lower and upper bounds, infinite where there are none."""
        return self._evaluated()[0]

    def on(self, sides: Indices) -> Array:
        """The bound on each dof's side; of no meaning where that is zero."""
        return np.where(sides == LOWER, *self.values())

    def sources(self, sides: Indices) -> Indices:
        """For each dof that is held, a number for the bound that holds it; else −1."""
        return np.where(sides == 0, -1, np.where(sides == LOWER, *self._evaluated()[1]))

    def terms(self, sources: Indices) -> list[list[WeightedForm]]:
        """For each state, terms that add up to minus the bound on the dofs that are held."""
        terms: list[list[WeightedForm]] = [[] for _ in self._layout.variables]
        for number, piece in enumerate(self._pieces):
            holds = sources[self._layout.slices[piece.block]] == number
            terms[piece.block] += [replace(term, scale=-term.scale * holds) for term in piece.terms]
        return terms

    def _evaluated(self) -> tuple[Array, Indices]:
        now = versions(self.dependencies)
        if self._known is None or self._known[0] != now:
            values = np.multiply.outer([-np.inf, np.inf], np.ones(self._layout.size))
            sources = np.full(values.shape, -1)
            for number, piece in enumerate(self._pieces):
                at, new = (
                    (int(piece.side == UPPER), self._layout.slices[piece.block]),
                    piece.values(),
                )
                is_tighter = (piece.side * new < piece.side * values[at]) | np.isnan(new)
                values[at][is_tighter], sources[at][is_tighter] = new[is_tighter], number
            self._known = now, values, sources
        return self._known[1:]


def _constraints(
    cache: DependencyCache, layout: Layout, bound: Any, role: str
) -> Iterator[DofConstraint]:
    """A user's bound in the terms of conditions, with its values as they were given."""
    count = len(layout.variables)
    if bound is None:
        return
    if _is_placed(bound):
        for each in _flattened(bound):
            if isinstance(each, fem.DirichletBC):
                yield resolve_native(each, layout.spaces)
            elif isinstance(each, Dirichlet):
                yield resolve(each, cache, layout)
            else:
                raise ProblemError(f"{role} may be a Dirichlet, but no {type(each).__name__}.")
        return
    is_listed = isinstance(bound, list | tuple) and len(bound) == count
    if count > 1 and not is_listed:
        raise ProblemError(
            f"{role} is a list with an entry for each of the {count} states, and None for those "
            "that have no bound."
        )
    for block, each in enumerate(bound if is_listed else [bound]):
        if each is None or _is_placed(each):
            yield from _constraints(cache, layout, each, role)
        else:
            yield DofConstraint(block, space := layout.spaces[block], each, whole_space(space))


def _is_placed(bound: Any) -> bool:
    return all(isinstance(each, Condition | fem.DirichletBC) for each in _flattened(bound))


def _flattened(bound: Any) -> list[Any]:
    if not isinstance(bound, list | tuple):
        return [bound]
    return [entry for each in bound for entry in _flattened(each)]


def _pieces(
    cache: DependencyCache, state: Variable, given: DofConstraint, side: int, name: str
) -> Iterator[_Piece]:
    """One for each component that has a bound."""
    space, role = given.space, f"The {name} bound of {state.label}"
    whole = _as_given(state, space, given.value, role)
    entries = _flattened(whole)
    if not isinstance(whole, list | tuple):
        entries = [whole[index] if index else whole for index in np.ndindex(space.value_shape)]
    parts = list(_parts(space, np.arange(space.ufl_element().dim)))
    sizes = [math.prod(part.value_shape) for part, _ in parts]
    if len(entries) != sum(sizes):
        raise ProblemError(
            f"{role} has {len(entries)} entries, but there are {sum(sizes)} components. Give one "
            "for each, with None for those that have no bound."
        )
    for (part, columns), size, end in zip(parts, sizes, np.cumsum(sizes), strict=True):
        own = entries[end - size : end]
        if all(_is_absent(each, side) for each in own):
            continue
        if size > 1 or not (part.ufl_element().is_real or part.element.interpolation_ident):
            raise ProblemError(
                f"{role} is on an element whose dofs are no point values, so it would not bound "
                "the function. Use Lagrange elements for that field."
            )
        value = as_expression(part, own[0], role)
        selection = replace(given.selection, selected=given.selection.selected[:, columns])
        terms, reached = interpolate(cache, part, value, selection)
        copied = _copied(space, whole, columns) or _copied(part, value, slice(None))
        yield _Piece(side, given.block, terms, reached, copied)


def _as_given(state: Variable, space: fem.FunctionSpace, value: Any, role: str) -> Any:
    """An expression in the shape of the space, or a list with one for each component."""
    if isinstance(value, np.ndarray) and value.ndim:
        if not anywhere(state.comm, value.shape != space.value_shape):
            return value.tolist()
        function = fem.Function(space)
        with fail_together(state.comm):
            if value.shape != function.x.array.shape:
                raise ProblemError(
                    f"{role} is an array of shape {value.shape}. It must have an entry for each "
                    "component, or be like the state's x.array."
                )
        function.x.array[:] = value
        return function
    return value if isinstance(value, list | tuple) else as_expression(space, value, role)


def _is_absent(entry: Any, side: int) -> bool:
    is_number = isinstance(entry, float | ufl.classes.RealValue)
    return entry is None or (is_number and float(entry) == side * math.inf)


def _parts(
    space: fem.FunctionSpace, columns: Indices
) -> Iterator[tuple[fem.FunctionSpace, Indices]]:
    """The innermost spaces, each with the places of its dofs among those of a cell."""
    parts = [space.sub(index) for index in range(space.num_sub_spaces)]
    # The components of a symmetric tensor share their dofs.
    if sum(math.prod(part.value_shape) for part in parts) != math.prod(space.value_shape):
        yield space, columns
        return
    ends = np.cumsum([part.ufl_element().dim for part in parts])
    is_mixed = space.ufl_element().is_mixed
    shares = np.split(columns, ends[:-1]) if is_mixed else columns.reshape(-1, len(parts)).T
    for part, share in zip(parts, shares, strict=True):
        yield from _parts(part, share)


def _copied(
    space: fem.FunctionSpace, value: Any, columns: Indices | slice
) -> tuple[Array, Indices, Indices] | None:
    if not isinstance(value, fem.Function):
        return None
    home = value.function_space
    if home.ufl_domain() != space.ufl_domain() or home.ufl_element() != space.ufl_element():
        return None
    cells = np.arange(len(space.dofmap.list))
    sources, targets = (cell_dofs(each, cells)[:, columns].ravel() for each in (home, space))
    targets, first = np.unique(targets, return_index=True)
    is_owned = targets < space.dofmap.index_map.size_local * space.dofmap.index_map_bs
    return value.x.array, sources[first][is_owned], targets[is_owned]
