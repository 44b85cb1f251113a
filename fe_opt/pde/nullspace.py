"""Equations that fix their solution only up to a few known modes N.

We solve the bordered system A·x + C·λ = b, Cᵀ·x = 0, where C is the mass matrix times N. So the
solution is L²-orthogonal to the modes, and the part of the load that no solution can balance is
removed. The border is eliminated by hand, around a matrix made regular by springs on a few dofs.
That works with every linear solver, and needs no null vectors of the transpose.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fe_opt.assembly.assembled import mass_matrix
from fe_opt.assembly.scales import ratio
from fe_opt.conditions.condition import block_of
from fe_opt.conditions.dof_constraint import DofConstraint
from fe_opt.conditions.dof_selection import whole_space
from fe_opt.conditions.interpolant import Expression, as_expression
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, Flags, Operator, largest, norm, total
from fe_opt.pde.condensed.condensation import CondensedSolver
from fe_opt.pde.residual import Residual
from fe_opt.solvers import accuracy
from fe_opt.solvers.equilibration import Equilibration
from fe_opt.solvers.linear_solver import LinearSolver

type Mode = fem.FunctionSpace | PETSc.NullSpace | Expression


class NullSpace:
    """The modes that a user has declared. Every method is collective."""

    def __init__(self, residual: Residual, declared: Any) -> None:
        self._residual, self._comm = residual, residual.layout.comm
        cache, spaces = residual.cache, residual.layout.spaces
        self.dependencies = [cache.track_mesh(space.ufl_domain()) for space in spaces]
        self._modes: list[Callable[[], Array]] = []
        for item in declared if isinstance(declared, list | tuple) else [declared]:
            self._add(item)
        self._masses = [mass_matrix(cache, space) for space in spaces]

    def _add(self, item: Any) -> None:
        layout = self._residual.layout
        if isinstance(item, PETSc.NullSpace):
            arrays = [vector.array_r.copy() for vector in item.getVecs()]
            arrays += [np.ones(layout.size)] * item.hasConstant()
            if self._comm.allreduce(any(len(array) != layout.size for array in arrays)):
                raise ProblemError("The vectors of the null space do not have the state's size.")
            self._modes += [array.copy for array in arrays]
        elif isinstance(item, fem.FunctionSpace):
            for index in np.ndindex(item.value_shape):
                unit = np.zeros(item.value_shape)
                unit[index] = 1.0
                self._add_interpolant(item, unit)
        elif isinstance(item, fem.Function) and len(layout.spaces) > 1:
            self._add_interpolant(item.function_space, item)
        elif len(layout.spaces) == 1:
            self._add_interpolant(layout.spaces[0], item)
        else:
            raise ProblemError("With several states, a null space is given by spaces or Functions.")

    def _add_interpolant(self, space: fem.FunctionSpace, value: Any) -> None:
        layout = self._residual.layout
        block = block_of(space, layout.spaces, "a null space")
        expression = as_expression(space, value, "A mode of the null space")
        constraint = DofConstraint(block, space, expression, whole_space(space))
        mode = Residual(self._residual.cache, layout.variables, (), [constraint])
        self.dependencies += mode.dependencies
        self._modes.append(mode.prescribed)

    def border(self) -> "Border":
        """The border for the present values."""
        return self._residual.cache.lookup(id(self), self.dependencies, self._border)

    def _border(self) -> "Border":
        layout, ties = self._residual.layout, self._residual.ties
        given = [mode() for mode in self._modes]
        modes = np.array([ties.untie(mode) for mode in given]).reshape(len(given), layout.size)
        masses = list(zip(self._masses, layout.slices, strict=True))
        weighted = [np.concatenate([m.apply(mode[rows]) for m, rows in masses]) for mode in given]
        return Border(
            self._comm, modes, np.array([*map(ties.restrict, weighted)]), self._residual.free
        )


class Border:
    """The rows `modes` (Nᵀ) and `weighted` (Cᵀ), and the dofs that get springs."""

    def __init__(self, comm: Any, modes: Array, weighted: Array, free: Flags) -> None:
        lengths = np.sqrt(np.abs(total(comm, np.einsum("mi,mi->m", modes, weighted))))[:, None]
        self.comm, self._declared = comm, ratio(modes, lengths)
        self.modes, self.weighted = self._declared * free, ratio(weighted, lengths) * free
        self._gram = total(comm, self.modes @ self.weighted.T)
        if lengths.min() == 0 or np.linalg.cond(self._gram) > 1e12:
            raise ProblemError("The modes of the null space are zero or linearly dependent.")
        self.pins = self._choose_pins()

    def _choose_pins(self) -> Array:
        """Unit vectors, as rows, of dofs at which the modes are far from dependent."""
        count, size = self.modes.shape
        best = _pivots(self.modes)
        offers = self.comm.allgather(self.modes[:, best])
        first = sum(offer.shape[1] for offer in offers[: self.comm.rank])
        pins = np.zeros((count, size))
        for row, winner in enumerate(_pivots(np.hstack(offers)) - first):
            if 0 <= winner < len(best):
                pins[row, best[winner]] = 1.0
        return pins

    def springs(self, apply: Operator, scaling: Equilibration) -> Array:
        """The diagonal that makes the matrix regular, after checking that it needs one."""
        fields = scaling.fields
        for mode in self._declared:
            sizes = scaling.reach(fields.largest(mode))
            if (fields.largest(mode * ~scaling.free) > 1e-10 * sizes).any():
                raise ProblemError(
                    "A mode of the null space does not vanish where a condition holds."
                )
            errors = scaling.backward_errors(apply(mode), sizes)
            if 1e-8 < largest(self.comm, errors) < np.inf:
                raise ProblemError(
                    "The residual does change along a mode of the declared null space."
                )
        natural = ratio(scaling.weights > 0, scaling.weights * fields.spread(scaling.columns))
        diagonal = np.zeros_like(natural)
        for pin in self.pins:
            entry, size = total(self.comm, np.array([apply(pin) @ pin, natural @ pin]))
            # The zero block of a saddle point has a negative Schur complement.
            diagonal += pin * (entry if abs(entry) > 1e-3 * size else -size)
        return diagonal

    def is_unbalanced(self, residual: Array, force: Array, terms: Array) -> bool:
        """Whether the removed load counts beside the `force` A·x, where each mode lives.

        `terms` has the size of the terms in each row, whose round-off is no load.
        """
        removed = residual - self.balance(residual)
        bearable = 1e-3 * np.abs(force) + 1e-13 * terms
        return any(
            norm(self.comm, mode * removed) > norm(self.comm, mode * bearable)
            for mode in self.modes
        )

    def normalise(self, x: Array) -> Array:
        """`x` without its component along the modes."""
        return x - self.weights(self._gram.T, self.weighted, x) @ self.modes

    def balance(self, b: Array) -> Array:
        """`b` without its component along C."""
        return b - self.weights(self._gram, self.modes, b) @ self.weighted

    def weights(self, matrix: Array, rows: Array, x: Array) -> Array:
        """matrix⁻¹ · rows · x."""
        return np.linalg.solve(matrix, total(self.comm, rows @ x))


class BorderedSolver:
    """Solves the bordered system, given a solver for the matrix with springs."""

    def __init__(self, solver: LinearSolver | CondensedSolver, border: Border) -> None:
        self._solver, self._border = solver, border
        with accuracy.relaxed(0.0):  # They outlast the present call.
            self._responses = np.array([solver.solve(row) for row in border.weighted])
        self._at_pins = total(border.comm, border.pins @ self._responses.T)

    def solve(self, b: Array) -> Array:
        """Choose λ so that the springs carry no load."""
        border, x = self._border, self._solver.solve(b)
        return border.normalise(x - border.weights(self._at_pins, border.pins, x) @ self._responses)

    def solve_transposed(self, b: Array) -> Array:
        """The steps of `solve`, transposed and in reverse."""
        border, b = self._border, self._border.balance(b)
        b = b - border.weights(self._at_pins.T, self._responses, b) @ border.pins
        return self._solver.solve_transposed(b)


def _pivots(matrix: Array) -> Array:
    import scipy.linalg

    if matrix.shape[1] == 0:
        return np.zeros(0, dtype=int)
    return scipy.linalg.qr(matrix, mode="r", pivoting=True)[1][: len(matrix)]
