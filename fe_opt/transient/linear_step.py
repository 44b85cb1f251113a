"""A linear step as K·u⁺ + B·u⁻ + r = 0, with B in one matrix for each pair of unknowns.

Where the solve is cheap, as in an explicit scheme, the separate terms of B would take most of the
time. Adding them up pays only once the same B has come several times.
"""

import functools
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from petsc4py import PETSc

from fe_opt.assembly.differentiable import BlockVector, accumulate
from fe_opt.assembly.sparse import SparseMatrix, apply_in_place, entries_of, summed
from fe_opt.assembly.tracking import TrackedArray, Versions, versions
from fe_opt.assembly.variables import Layout, Variable
from fe_opt.errors import ConvergenceError
from fe_opt.parallel import Array, anywhere, total
from fe_opt.pde.equation_solver import EquationSolver
from fe_opt.pde.residual import Residual

_USES_TO_PAY, _KEPT = 8, 3


class _Block:
    """A matrix without its zeros, whose products work on the arrays themselves."""

    def __init__(self, mat: PETSc.Mat) -> None:
        rows, columns, values = entries_of(mat)
        rows, columns, values = (each[values != 0] for each in (rows, columns, values))
        height, width = mat.getLocalSize()
        is_off = height != width or (rows + mat.getOwnershipRangeColumn()[0] != columns).any()
        self._diagonal: Array | None = None
        if not anywhere(mat.comm.tompi4py(), is_off):
            self._diagonal = np.bincount(rows, values, height).astype(float)
            return
        starts = np.searchsorted(rows, np.arange(height + 1)).astype(PETSc.IntType)
        self._mat = PETSc.Mat().createAIJ(mat.sizes, csr=(starts, columns, values), comm=mat.comm)
        self._right, self._left = self._mat.createVecs()

    def add_product(self, x: Array, result: Array) -> None:
        if self._diagonal is not None:
            result += self._diagonal * x
            return
        apply_in_place(lambda a, b: self._mat.multAdd(a, b, b), x, result, self._right, self._left)

    def transposed_product(self, y: Array) -> Array:
        if self._diagonal is not None:
            return self._diagonal * y
        return self._transposed.apply(y)

    @functools.cached_property
    def _transposed(self) -> SparseMatrix:
        """PETSc's own transposed product takes twice as long."""
        return SparseMatrix(self._mat.transpose(PETSc.Mat()))


class LinearStep:
    """For a `residual` that is affine in its unknowns and in `previous` together. Collective."""

    def __init__(self, residual: Residual, previous: Layout) -> None:
        self._residual, self._previous = residual, previous
        unknowns = [*residual.layout.variables, *previous.variables]
        self._loads = [form.at_zero(unknowns) for form in residual.forms]
        self._has_conditions = anywhere(previous.comm, len(residual.fixed))
        # How often each B has come, until it is added up; the latest is last.
        self._known: dict[Versions, int | list[tuple[slice, Variable, _Block]]] = {}
        self._blocks: list[tuple[slice, Variable, _Block]] = []

    @functools.cached_property
    def _dependencies(self) -> list[TrackedArray]:
        return self._residual.jacobian_dependencies(self._previous.variables)

    def compile(self) -> None:
        """Compile now, rather than within the time loop."""
        for vector in filter(None, self._loads):
            vector.compile()
        for form in self._residual.forms:
            form.compile(self._previous.variables, 1)

    def is_ready(self) -> bool:
        """Whether the other methods serve the present values."""
        now = versions(self._dependencies)
        known = self._known.pop(now, 0)
        if isinstance(known, int):
            known = known + 1 if known < _USES_TO_PAY else self._added_up()
        self._known = dict([*self._known.items(), (now, known)][-_KEPT:])
        self._blocks = [] if isinstance(known, int) else known
        return not isinstance(known, int)

    def solve(self, solver: EquationSolver, before: Array) -> Array | None:
        """u⁺, which is left in the states. If that fails, the solver's own way will say why."""
        with suppress(ConvergenceError), np.errstate(all="ignore"):
            after = solver.solve_tangent(self._load(self._previous.split(before)))
            np.negative(after, out=after)
            if np.isfinite(total(self._previous.comm, after.sum(keepdims=True))[0]):
                solver.assign(after)
                return after
        return None

    def add_action(self, direction: BlockVector, result: Array) -> None:
        """Add B·δu⁻."""
        for rows, variable, block in self._blocks:
            if variable in direction:
                block.add_product(direction[variable], result[rows])

    def transposed_action(self, z: Array, variables: Sequence[Variable]) -> BlockVector:
        """Bᵀ·z."""
        result: BlockVector = {}
        for rows, variable, block in self._blocks:
            if variable in variables:
                accumulate(result, {variable: block.transposed_product(z[rows])})
        return result

    def _load(self, before: BlockVector) -> Array:
        """B·u⁻ + r."""
        residual = self._residual
        pairs = zip(residual.layout.variables, self._loads, strict=True)
        load = residual.ties.restrict(residual.layout.join({u: r.array() for u, r in pairs if r}))
        if self._has_conditions:
            load[residual.fixed] = -residual.prescribed()[residual.fixed]
        self.add_action(before, load)
        return load

    def _added_up(self) -> list[tuple[slice, Variable, _Block]]:
        terms, slices = defaultdict(list), self._residual.layout.slices
        for row, variable, mat in self._residual.jacobian_blocks(self._previous.variables):
            terms[row, variable].append((1.0, SparseMatrix(mat)))
        return [(slices[row], v, _Block(summed(own).mat)) for (row, v), own in terms.items()]
