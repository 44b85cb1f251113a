"""The Lagrangian of a steady PDE, from the same derivatives of forms as the sweeps use."""

import functools
from collections.abc import Iterable, Iterator

import numpy as np
from petsc4py import PETSc

from fe_opt.assembly.assembled import mass_matrix
from fe_opt.assembly.differentiable import accumulate
from fe_opt.assembly.sparse import Concatenation, entries_of, from_entries
from fe_opt.assembly.variables import Layout, Variable
from fe_opt.parallel import Array, Indices
from fe_opt.pde.steady import SteadyStage
from fe_opt.reduced.lagrangian import Lagrangian
from fe_opt.reduced.sweeps import Sweeps

type Entries = tuple[Indices, Indices, Array]


class SteadyLagrangian(Lagrangian):
    """For the cost of `sweeps`, which run over `stage`."""

    def __init__(self, stage: SteadyStage, sweeps: Sweeps) -> None:
        super().__init__(stage.layout.fields)
        self._sweeps, self._cost = sweeps, sweeps.cost.sums[0].summand
        self._cache, self._comm = sweeps.simulation.cache, stage.layout.comm
        self._solution = sweeps.simulation.solutions.of(stage)
        self._residual = residual = stage.residual
        self._states, self._primal = stage.layout, Layout(sweeps.simulation.solutions.variables)
        self._position = {variable: i for i, variable in enumerate(self._primal.variables)}
        self.free, self.ties = residual.free, residual.ties
        is_controlled = any(map(residual.prescribes_with, sweeps.simulation.controls.variables))
        self.has_coupled_conditions = is_controlled or bool(residual.ties)
        self.has_null_space = stage.options.nullspace is not None
        self.has_default_solver = stage.options.is_default
        self.is_explicit = self._cost.is_sum_of_forms
        self.dimension = max(space.mesh.topology.dim for space in self._states.spaces)

    def read(self) -> Array:
        return self._primal.read()

    def write(self, x: Array) -> None:
        self._cache.assign(self._primal.split(x))

    def meet_conditions(self, u: Array) -> Array:
        return self.ties.prolong(np.where(self.free, u, self._residual.prescribed()))

    def adjoint(self) -> Array:
        return self._sweeps.adjoint(self._solution)

    def cost(self) -> float:
        return self._cost.value()

    def cost_gradient(self) -> Array:
        return self._primal.join(self._cost.gradient())

    def residual(self) -> Array:
        return self._residual.value()

    def jacobian_action(self, step: Array) -> Array:
        conditions = self._residual.conditions(step[: self._states.size])
        return self._residual.jacobian_action(self._primal.split(step)) + conditions

    def jacobian_transposed_action(self, z: Array) -> Array:
        parts = self._residual.jacobian_transposed_action(z, self._primal.variables)
        result = self._primal.join(parts)
        result[: len(z)] += self._residual.conditions_transposed(z)
        return result

    def hessian_action(self, z: Array | None, step: Array) -> Array:
        direction = self._primal.split(step)
        action = self._cost.hessian_action(direction)
        if z is not None:
            accumulate(action, self._residual.hessian_action(z, list(direction), direction))
        return self._primal.join(action)

    def state_terms(self, u: Array) -> Array:
        return self._residual.jacobian_action(self._states.split(u))

    def matrix(self, z: Array, with_pde_curvature: bool = True) -> PETSc.Mat:
        return self._joined(self._entries(z, with_pde_curvature), self._primal.size + len(z))

    def state_mass(self) -> PETSc.Mat:
        numbering = Concatenation(self._comm, [state.size for state in self._states.variables])
        entries = [
            _placed(numbering, part.mat, factor, block, block)
            for block, space in enumerate(self._states.spaces)
            for factor, part in mass_matrix(self._cache, space).parts()
        ]
        return self._joined(entries, self._states.size)

    def _joined(self, entries: Iterable[Entries], size: int) -> PETSc.Mat:
        joined = map(np.concatenate, zip(*entries, strict=True))
        return from_entries(self._comm, (size, size), *joined).mat

    def _entries(self, z: Array, with_pde_curvature: bool) -> Iterator[Entries]:
        residual, variables, position = self._residual, self._primal.variables, self._position
        sizes = [each.size for each in (*variables, *self._states.variables)]
        numbering = Concatenation(self._comm, sizes)
        own, placed = numbering.first + np.arange(sum(sizes)), functools.partial(_placed, numbering)
        yield own, own, np.zeros(len(own))
        yield from _mirrored((own[self._primal.size :], own[: len(z)], (~self.free).astype(float)))
        for block, ties in enumerate(self.ties.blocks):
            if ties:
                yield from _mirrored(placed(ties.sources.mat, -1.0, len(variables) + block, block))
        for block, variable, mat in residual.jacobian_blocks(variables):
            yield from _mirrored(placed(mat, 1.0, len(variables) + block, position[variable]))
        forms = residual.weighted_forms(z, variables) if with_pde_curvature else []
        for weight, form in [*self._cost.weighted_forms(), *((1.0, form) for form in forms)]:
            for row, column, matrix in form.hessian_blocks(variables):
                for factor, part in matrix.parts() if row.is_distributed else ():
                    entries = placed(part.mat, weight * factor, position[row], position[column])
                    yield from [entries] if row is column else _mirrored(entries)
        yield from self._between(z, [each for each in variables if not each.is_distributed])

    def _between(self, z: Array, constants: list[Variable]) -> Iterator[Entries]:
        """Column by column, since a cost may hold constants outside any form."""
        slices = [self._primal.slices[self._position[each]] for each in constants]
        local = np.concatenate([np.zeros(0, int), *(np.arange(s.start, s.stop) for s in slices)])
        for column in range(self._comm.bcast(len(local))):
            unit = np.zeros(self._primal.size)
            unit[own := local[column : column + 1]] = 1.0
            # Rank 0 holds all constants, and its numbering starts at zero.
            yield local, np.resize(own, len(local)), self.hessian_action(z, unit)[local]


def _placed(
    numbering: Concatenation, mat: PETSc.Mat, factor: float, row: int, column: int
) -> Entries:
    rows, columns, values = entries_of(mat, factor)
    rows = rows + mat.getOwnershipRange()[0]
    return numbering.renumber(row, rows), numbering.renumber(column, columns), values


def _mirrored(entries: Entries) -> list[Entries]:
    rows, columns, values = entries
    return [entries, (columns, rows, values)]
