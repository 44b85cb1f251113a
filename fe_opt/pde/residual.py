"""The discrete equation R(u; q) = 0, and its derivatives with respect to anything but u.

On a free dof R is the user's form F, with the rows of the dofs that are tied to it folded in. On
the others it is u − T·u − g(q), so data that depend on a control need no treatment of their own.
"""

import copy
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import ufl
from petsc4py import PETSc

from fe_opt.assembly.assembled import AssembledVector
from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.differentiable import BlockVector, LinearForm, ScalarForm, accumulate
from fe_opt.assembly.tracking import TrackedArray, merged, versions
from fe_opt.assembly.variables import Layout, Variable
from fe_opt.conditions.dof_constraint import ConstrainedDofs, DofConstraint, combine
from fe_opt.conditions.interpolant import WeightedForm
from fe_opt.conditions.prolongation import Prolongation
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, Flags, anywhere


class Residual:
    """R as a vector in the layout of the states. Every method is collective.

    Args:
        cache: The one with which the forms were prepared.
        states: The unknowns u.
        forms: F, as one form for each state. With none, all dofs must be prescribed.
        dof_constraints: The conditions; later ones win.
    """

    _values: Callable[[], Array] | None = None

    def __init__(
        self,
        cache: DependencyCache,
        states: Sequence[Variable],
        forms: Sequence[ufl.Form],
        dof_constraints: Sequence[DofConstraint],
    ) -> None:
        self.cache = cache
        conditions = [
            combine(cache, state.space, [p for p in dof_constraints if p.block == block])
            for block, state in enumerate(states)
        ]
        self.arrange(Layout(states), [LinearForm(cache, form) for form in forms], conditions)
        meshes = [each.space.ufl_domain() for each in dof_constraints if each.follows_geometry]
        self._frozen = [cache.track_mesh(mesh) for mesh in meshes]
        self._frozen_at = versions(self._frozen)
        for state in states:
            if self.prescribes_with(state):
                raise ProblemError(
                    f"A prescribed value holds the state, {state.label}. Use a copy of it; or, "
                    "for a condition that couples the dofs of one state, a Tie."
                )

    def arrange(
        self, layout: Layout, forms: list[LinearForm], blocks: list[ConstrainedDofs]
    ) -> None:
        """Take on the forms and conditions of the states in a layout."""
        self.layout, self.forms, self._blocks = layout, forms, blocks
        self.free = np.concatenate([each.free for each in blocks])
        self.fixed = np.flatnonzero(~self.free)
        self.ties = Prolongation(layout.slices, [each.ties for each in blocks])
        pairs = list(zip(layout.slices, blocks, strict=True))
        self._data = [(rows, term) for rows, each in pairs for term in each.data]
        self._terms = self._data + [
            (
                rows,
                WeightedForm(
                    form, each.free.astype(float), each.ties.expansion if each.ties else None
                ),
            )
            for (rows, each), form in zip(pairs, forms, strict=False)
        ]
        self.has_free_dofs = anywhere(layout.comm, self.free.any())
        self.is_linear = all(form.degree_in(layout.variables) <= 1 for form in forms)

    def part(self, blocks: Sequence[int]) -> "Residual":
        """The equations of some of the states, for which the others are data."""
        part = copy.copy(self)
        layout = Layout([self.layout.variables[block] for block in blocks])
        part.arrange(layout, [self.forms[b] for b in blocks], [self._blocks[b] for b in blocks])
        return part

    def holding(
        self, held: Flags, terms: Sequence[list[WeightedForm]], values: Callable[[], Array]
    ) -> "Residual":
        """The same with more dofs prescribed.

        Each state's `terms` add up to −g there, and serve its derivatives. All of g itself comes
        from `values`, as the terms may be infinite on other dofs.
        """
        blocks = [
            ConstrainedDofs(each.free & ~held[rows], each.data + more, each.ties)
            for rows, each, more in zip(self.layout.slices, self._blocks, terms, strict=True)
        ]
        other = copy.copy(self)
        other.arrange(self.layout, self.forms, blocks)
        other._values = values  # noqa: SLF001
        return other

    def compile(self, variables: Sequence[Variable] = (), order: int = 0) -> None:
        """Compile R, and all that its derivatives in `variables` up to `order` need."""
        for _, term in self._terms:
            term.form.compile(variables, order)

    @property
    def dependencies(self) -> list[TrackedArray]:
        """All on which R depends."""
        return merged(*(term.form.vector.dependencies for _, term in self._terms))

    def jacobian_dependencies(self, variables: Sequence[Variable]) -> list[TrackedArray]:
        """All on which ∂F/∂x depends, for some variables x."""
        blocks = [form.jacobian(each) for form in self.forms for each in variables]
        return merged(*(block.dependencies for block in blocks if block))

    def prescribes_with(self, variable: Variable) -> bool:
        """Whether g holds the variable."""
        tracked = self.cache.track(variable)
        return any(tracked in term.form.vector.dependencies for _, term in self._data)

    def interior(self) -> Array:
        """F on the free dofs, and zero on the others."""
        result = np.concatenate([form.vector.array() for form in self.forms])
        return np.where(self.free, self.ties.restrict(result), 0.0)

    def value(self) -> Array:
        """R."""
        return self.interior() + self.conditions(self.layout.read()) - self.prescribed()

    @functools.cached_property
    def _loads(self) -> list[AssembledVector | None]:
        return [form.at_zero(self.layout.variables) for form in self.forms]

    def at_zero(self) -> Array:
        """R for states that are zero, whatever they hold."""
        pairs = zip(self.layout.variables, self._loads, strict=True)
        interior = self.layout.join({state: load.array() for state, load in pairs if load})
        return np.where(self.free, self.ties.restrict(interior), 0.0) - self.prescribed()

    def conditions(self, u: Array) -> Array:
        """u − T·u on the dofs that are not free: what `jacobian_action` leaves out of ∂R/∂u·u."""
        return np.where(self.free, 0.0, self.ties.untie(u))

    def conditions_transposed(self, adjoint: Array) -> Array:
        """The transpose of `conditions`."""
        return self.ties.untie_transposed(np.where(self.free, 0.0, adjoint))

    def count_untied(self) -> int:
        """The number of dofs, on all ranks, that are not given in terms of others."""
        tied = sum(int(each.is_tied.sum()) for each in self.ties.blocks if each)
        return self.layout.comm.allreduce(self.layout.size - tied)

    def prescribed(self) -> Array:
        """g on the dofs that are not free, and zero on the others."""
        if self._values:
            return self._values()
        if versions(self._frozen) != self._frozen_at:
            raise ProblemError(
                "The mesh has moved, and a Slip or a Tie holds its geometry. Make the PDE anew."
            )
        result = np.zeros(self.layout.size)
        for rows, term in self._data:
            result[rows] -= term.scatter(term.form.vector.array())
        return result

    def jacobian_action(self, direction: BlockVector) -> Array:
        """Σ ∂R/∂x · δx over the variables x of `direction`."""
        result = np.zeros(self.layout.size)
        for rows, term in self._terms:
            for variable, step in direction.items():
                if jacobian := term.form.jacobian(variable):
                    result[rows] += term.scatter(jacobian.apply(step))
        return result

    def jacobian_transposed_action(
        self, adjoint: Array, variables: Iterable[Variable]
    ) -> BlockVector:
        """(∂R/∂x)ᵀ · z for each of `variables`."""
        result: BlockVector = {}
        for variable in variables:
            for rows, term in self._terms:
                if jacobian := term.form.jacobian(variable):
                    weights = term.gather(adjoint[rows])
                    accumulate(result, {variable: jacobian.apply_transposed(weights)})
        return result

    def hessian_action(
        self, adjoint: Array, variables: Sequence[Variable], direction: BlockVector
    ) -> BlockVector:
        """The Hessian of z·R applied to `direction`. Here `variables` may include the states."""
        result: BlockVector = {}
        for form in self.weighted_forms(adjoint, [*variables, *direction]):
            accumulate(result, form.hessian_action(variables, direction))
        return result

    def weighted_forms(self, adjoint: Array, variables: Sequence[Variable]) -> list[ScalarForm]:
        """The terms of z·R that have second derivatives in `variables`."""
        return [
            term.form.weighted(term.gather(adjoint[rows]))
            for rows, term in self._terms
            if term.form.degree_in(variables) > 1
        ]

    def jacobian_blocks(
        self, variables: Sequence[Variable]
    ) -> Iterator[tuple[int, Variable, PETSc.Mat]]:
        """Matrices that add up to `jacobian_action`, each with the state whose rows it has."""
        for (rows, term), variable in itertools.product(self._terms, variables):
            block = next(i for i, each in enumerate(self.layout.slices) if each is rows)
            jacobian = term.form.jacobian(variable)
            for factor, part in jacobian.parts() if jacobian else ():
                yield block, variable, term.scatter_matrix(part.mat, factor)

    def degree_in(self, variables: Sequence[Variable]) -> float:
        """The polynomial degree of R, jointly in `variables`."""
        return max((term.form.degree_in(variables) for _, term in self._terms), default=0)
