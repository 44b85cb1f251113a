"""The gradient and Hessian of the Lagrangian L = J + z·R, in the unknowns (u, q, z)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fe_opt.assembly.assembled import AssembledMatrix, prepare
from fe_opt.assembly.differentiable import accumulate
from fe_opt.assembly.scales import FieldPartition
from fe_opt.assembly.sparse import Concatenation, entries_of, from_entries
from fe_opt.assembly.variables import Layout, Variable
from fe_opt.parallel import Array, Indices
from fe_opt.reduced.reduced_functional import ReducedFunctional

type Entries = tuple[Indices, Indices, Array]


@dataclass(frozen=True)
class KKTPoint:
    """The unknowns x, with J, its gradient, and that of L; the last third of which is R."""

    x: Array
    cost: float
    cost_gradient: Array
    gradient: Array


class OptimalitySystem:
    """Each rank holds its parts of u, q and z in turn. Every method is collective.

    Attributes:
        state: The slice of u; `control` and `adjoint` are those of q and z.
        pinned: Unknowns that are no part of the system: Dirichlet dofs, unless there are ties or
            a control sets some.
        weights: The diagonals of the unknowns' mass matrices.
        fields: Those of all unknowns; `field_blocks` are the slices of them for u, q and z.
    """

    def __init__(self, reduced: ReducedFunctional) -> None:
        simulation = reduced._simulation
        self._cache, self.comm = simulation.cache, reduced.comm
        self._residual = residual = simulation.stage.equations[0].residual
        self._cost = reduced._sweeps.cost.sums[0].summand
        self._states, self._primal = residual.layout, Layout(simulation.variables)
        self.counts, self.is_quadratic = simulation.stage.counts, reduced._sweeps.is_quadratic
        self.dimension = max(space.mesh.topology.dim for space in self._states.spaces)
        self.is_explicit = self._cost.is_sum_of_forms
        size, both = self._states.size, self._primal.size
        self.state, self.control = slice(0, size), slice(size, both)
        self.adjoint, self.size = slice(both, both + size), both + size
        self.pinned = np.zeros(self.size, dtype=bool)
        is_controlled = any(map(residual.prescribes_with, reduced._space.variables))
        self.has_coupled_conditions = is_controlled or bool(residual.ties)
        if not self.has_coupled_conditions:
            self.pinned[self.state] = self.pinned[self.adjoint] = ~residual.free
        parts = [*self._primal.slices, *self._states.slices]
        self._numbering = Concatenation(self.comm, [part.stop - part.start for part in parts])
        self._position = {variable: i for i, variable in enumerate(self._primal.variables)}
        self._masses = [
            AssembledMatrix(self._cache, prepare(self._cache, _mass(space)))
            for space in self._states.spaces
        ]
        diagonal = self.state_mass().getDiagonal().array_r[self.state].copy()
        self.weights = np.concatenate([diagonal, reduced._metric.diagonal(), diagonal])
        states = FieldPartition.joined(
            [FieldPartition.of_space(space) for space in self._states.spaces]
        )
        equations = states
        if self.has_coupled_conditions:  # Their rows have the units of the state, not of F.
            numbers = states.numbers + states.count * ~residual.free
            equations = FieldPartition(self.comm, numbers, 2 * states.count)
        self.fields = FieldPartition.joined([states, reduced._space.fields, equations])
        ends = states.count, self.fields.count - equations.count
        self.field_blocks = slice(0, ends[0]), slice(*ends), slice(ends[1], None)
        self._adjoint = np.zeros(size)

    def start(self) -> Array:
        """The present states and controls, with the Dirichlet values in place and z = 0."""
        x = np.append(self._primal.read(), np.zeros(self._states.size))
        residual = self._residual
        untied = np.where(residual.free, x[self.state], residual.prescribed())
        x[self.state] = residual.ties.prolong(untied)
        return x

    def move_to(self, x: Array) -> KKTPoint:
        """Give states and controls the values of x. The Hessian is then that at x."""
        self._cache.assign(self._primal.split(x))
        self._adjoint = x[self.adjoint]
        cost_gradient = np.append(
            self._primal.join(self._cost.gradient()), np.zeros_like(self._adjoint)
        )
        gradient = cost_gradient + self._transposed(self._adjoint)
        gradient[self.adjoint] = self._residual.value()
        return KKTPoint(x, self._cost.value(), cost_gradient, np.where(self.pinned, 0.0, gradient))

    def apply(self, step: Array) -> Array:
        """The Hessian of L times a step."""
        residual, direction = self._residual, self._primal.split(step)
        curvature = self._cost.hessian_action(direction)
        accumulate(curvature, residual.hessian_action(self._adjoint, list(direction), direction))
        result = self._transposed(step[self.adjoint])
        result[: self._primal.size] += self._primal.join(curvature)
        result[self.adjoint] = residual.apply(direction) + residual.conditions(step[self.state])
        return result

    def state_force(self, x: Array) -> Array:
        """∂R/∂u · u: the size of the terms that cancel in R."""
        return self._residual.apply(self._states.split(x))

    def dual_norms(self, gradient: Array) -> Array:
        """About the L² norm of what each field of a gradient represents."""
        return self.fields.sums(gradient**2 / self.weights) ** 0.5

    def norms(self, x: Array) -> Array:
        """About the L² norm of each field of the unknowns."""
        return self.fields.sums(x**2 * self.weights) ** 0.5

    def matrix(self, with_pde_curvature: bool = True) -> PETSc.Mat:
        """The Hessian, less any terms of low rank. Every diagonal entry is stored."""
        entries = self._entries(with_pde_curvature)
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        return from_entries(self.comm, (self.size, self.size), rows, columns, values).mat

    def state_mass(self) -> PETSc.Mat:
        """The mass matrix of the states, in the corner of a matrix of the system's size."""
        entries = [
            self._placed(part.mat, factor, block, block)
            for block, mass in enumerate(self._masses)
            for factor, part in mass.parts()
        ]
        joined = map(np.concatenate, zip(*entries, strict=True))
        return from_entries(self.comm, (self.size, self.size), *joined).mat

    def _transposed(self, adjoint: Array) -> Array:
        result = np.zeros(self.size)
        parts = self._residual.apply_transposed(adjoint, self._primal.variables)
        result[: self._primal.size] = self._primal.join(parts)
        result[self.state] += self._residual.conditions_transposed(adjoint)
        return result

    def _entries(self, with_pde_curvature: bool) -> Iterator[Entries]:
        own, variables = self._numbering.first + np.arange(self.size), self._primal.variables
        yield own, own, np.zeros(self.size)
        yield from _mirrored(
            (own[self.adjoint], own[self.state], (~self._residual.free).astype(float))
        )
        for block, ties in enumerate(self._residual.ties.blocks):
            if ties:
                yield from _mirrored(
                    self._placed(ties.sources.mat, -1.0, len(variables) + block, block)
                )
        for block, variable, mat in self._residual.jacobian_blocks(variables):
            yield from _mirrored(
                self._placed(mat, 1.0, len(variables) + block, self._position[variable])
            )
        forms = (
            self._residual.weighted_forms(self._adjoint, variables) if with_pde_curvature else []
        )
        constants = [each for each in variables if isinstance(each, fem.Constant)]
        for slope, form in [*self._cost.weighted_forms(), *((1.0, form) for form in forms)]:
            for row, column, matrix in form.hessian_blocks(variables):
                if isinstance(row, fem.Constant):
                    continue
                for factor, part in matrix.parts():
                    entries = self._placed(
                        part.mat, slope * factor, self._position[row], self._position[column]
                    )
                    yield from [entries] if row is column else _mirrored(entries)
        yield from self._between(constants)

    def _between(self, constants: list[Variable]) -> Iterator[Entries]:
        """Column by column, since a cost may hold constants outside any form."""
        slices = [self._primal.slices[self._position[each]] for each in constants]
        local = np.concatenate([np.zeros(0, int), *(np.arange(s.start, s.stop) for s in slices)])
        for column in range(self.comm.bcast(len(local))):
            unit = np.zeros(self.size)
            unit[local[column : column + 1]] = 1.0
            # Rank 0 holds all constants, and its numbering starts at zero.
            yield local, np.resize(local[column : column + 1], len(local)), self.apply(unit)[local]

    def _placed(self, mat: PETSc.Mat, factor: float, row: int, column: int) -> Entries:
        rows, columns, values = entries_of(mat, factor)
        rows = rows + mat.getOwnershipRange()[0]
        return (
            self._numbering.renumber(row, rows),
            self._numbering.renumber(column, columns),
            values,
        )


def _mirrored(entries: Entries) -> list[Entries]:
    rows, columns, values = entries
    return [entries, (columns, rows, values)]


def _mass(space: fem.FunctionSpace) -> ufl.Form:
    return ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx
