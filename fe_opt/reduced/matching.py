"""A factor of the reduced Hessian, with which CG needs no more iterations as α falls.

For a source control, H = A + Bᵀ·K⁻ᵀ·W·K⁻¹·B, where A and W are the cost's curvatures in control
and state, and B = ∂R/∂q. All three are like mass matrices. With a local map L from states to
controls for which Lᵀ·A·L ≈ W, H is within a factor of about two of (I + T)ᵀ·A·(I + T), where
T = L·K⁻¹·B. And (I + T)⁻¹ = I − L·(K + B·L)⁻¹·B takes one rough solve. This is the matching of
J. W. Pearson and A. J. Wathen, Numer. Linear Algebra Appl. 19 (2012), for the reduced problem.
"""

from __future__ import annotations

import contextlib

import numpy as np
import ufl
from petsc4py import PETSc

from fe_opt.assembly.assembled import AssembledMatrix
from fe_opt.assembly.block_matrix import Block
from fe_opt.assembly.cached_assembly import added
from fe_opt.assembly.dofs import has_same_dofs
from fe_opt.assembly.scales import ratio
from fe_opt.assembly.sparse import SparseMatrix, first_index, from_entries, scale, summed
from fe_opt.assembly.tracking import Versions, versions
from fe_opt.assembly.variables import Variable
from fe_opt.errors import ConvergenceError
from fe_opt.functionals.instantaneous import InstantaneousFunctional
from fe_opt.parallel import Array, Flags, Operator, dot, total
from fe_opt.pde.monolithic import MonolithicSolver
from fe_opt.solvers import accuracy
from fe_opt.solvers.linear_solver import LinearSolver
from fe_opt.symbolic.structure import arguments, find

# Below this norm of T, the further solves cost more than they save.
_WORTHWHILE = 6.0
# Over the square of that norm, the tolerance of solves. A saddle point's residual hides more error.
_SLACK, _SADDLE_SLACK = 2.0, 0.03

type Terms = list[tuple[float, AssembledMatrix]]


class Matching:
    """For one control that is the source of one state. Every method is collective."""

    def __init__(
        self, solver: MonolithicSolver, cost: InstantaneousFunctional, control: Variable, block: int
    ) -> None:
        residual = solver.residual
        self._solver, self._cost, self._control, self._block = solver, cost, control, block
        self._state, self._rows = residual.layout.variables[block], residual.layout.slices[block]
        self._comm, self._free = control.comm, residual.free
        source = residual.forms[block].jacobian(control)
        assert source is not None
        self._source = source
        self._shifted: LinearSolver | None = None
        self._built: tuple[Flags, Array] | None = None
        self._measured: tuple[Versions, Array] | None = None
        self._smooth = np.zeros(self._state.size)
        self._gain, self._slack = 0.0, _SLACK if solver.has_one_part else _SADDLE_SLACK

    @classmethod
    def of(
        cls, solver: MonolithicSolver, cost: InstantaneousFunctional, control: Variable
    ) -> Matching | None:
        """None if the problem is not of that kind."""
        sources = [form.jacobian(control) for form in solver.residual.forms]
        blocks = [block for block, source in enumerate(sources) if source]
        if len(blocks) != 1 or not control.is_distributed:
            return None
        matching = cls(solver, cost, control, blocks[0])
        terms = [*matching.curvatures(control), *matching.curvatures(matching._state)]
        is_local = all(map(_is_mass_like, [matching._source, *(each for _, each in terms)]))
        return matching if is_local else None

    def curvatures(self, variable: Variable) -> Terms:
        """The terms of the cost's second derivative in one variable."""
        forms = self._cost.weighted_forms()
        return [(w, block) for w, form in forms for *_, block in form.hessian_blocks([variable])]

    def around(self, inner: Operator, free: Flags) -> Operator:
        """(I + T)⁻¹·inner·(I + T)⁻ᵀ for the `free` controls; or `inner`, if that is as good."""
        if self._is_outdated(free):
            self._built, self._gain = None, 0.0
            with contextlib.suppress(ConvergenceError):
                self._build(free)
            self._built = free.copy(), self._energies()
        return lambda dual: free * self._apply(inner, free * dual)

    def _is_outdated(self, free: Flags) -> bool:
        """Small changes of the active set or of K cost less than building anew."""
        if self._built is None:
            return True
        known, energies = self._built
        changed, count = total(self._comm, np.array([(known != free).sum(), free.sum()], float))
        allowed = 0.3 * np.abs(energies) * [1 + self._gain, 1]
        return bool(changed > 0.05 * count or (np.abs(self._energies() - energies) > allowed).any())

    def _energies(self) -> Array:
        """Those of a smooth and of a rough state, in K."""
        now = versions(self._solver.operator_dependencies)
        if self._measured is None or self._measured[0] != now:
            rough = np.random.default_rng(self._comm.rank).standard_normal(len(self._smooth))
            apply, probes = self._solver.free_product, (self._smooth, rough)
            found = [dot(self._comm, each, self._solve(apply, each)) for each in probes]
            self._measured = now, np.array(found)
        return self._measured[1]

    def _apply(self, inner: Operator, dual: Array) -> Array:
        if self._gain and self._shifted:
            local, source, solver = self._local, self._source, self._shifted
            # T and its transpose magnify the errors of these solves, which CG takes badly.
            with (
                contextlib.suppress(ConvergenceError),
                accuracy.relaxed(self._slack / self._gain**2),
            ):
                adjoint = self._solve(solver.solve_transposed, local.apply_transposed(dual))
                step = inner(dual - source.apply_transposed(adjoint))
                return step - local.apply(self._solve(solver.solve, source.apply(step)))
        self._gain = 0.0
        return inner(dual)

    def _solve(self, solve: Operator, load: Array) -> Array:
        whole = np.zeros(len(self._free))
        whole[self._rows] = load
        return (self._free * solve(self._free * whole))[self._rows]

    def _build(self, free: Flags) -> None:
        weight, observation = map(self.curvatures, (self._control, self._state))
        if not (weight and observation):
            return
        self._local, comm = self._local_map(weight, observation, free), self._comm
        if not np.isfinite(self._local.mat.norm(PETSc.NormType.INFINITY)):
            return
        # T is largest on a smooth control. Its sign tells that of K.
        uniform = free.astype(float)
        with accuracy.relaxed(0.1):
            response = self._solve(self._solver.solve_tangent, self._source.apply(uniform))
        self._smooth, self._measured = response, None
        image, dual = self._local.apply(response), _product(weight, uniform)
        squares = dot(comm, image, _product(weight, image)), dot(comm, uniform, dual)
        gain = abs(float(ratio(*squares))) ** 0.5
        if _WORTHWHILE < gain < np.inf:
            self._local.mat.scale(1.0 if dot(comm, image, dual) >= 0 else -1.0)
            shifts = [
                Block(self._block, self._block, factor, part.mat.matMult(self._local.mat))
                for factor, part in self._source.parts()
            ]
            self._shifted, self._gain = self._solver.shifted(shifts, self._shifted), gain

    def _local_map(self, weight: Terms, observation: Terms, free: Flags) -> SparseMatrix:
        """L, but for its sign: the root of the curvatures' ratio, times a local mean."""
        source = self._source
        if has_same_dofs(self._control.terminal, self._state.space):
            a, w, b = map(_diagonal, (weight, observation, [(1.0, source)]))
            own = first_index(self._comm, len(a)) + np.arange(len(a))
            mean, squares = from_entries(self._comm, (len(a),) * 2, own, own, b).mat, ratio(w, a)
        else:
            ones = np.ones(self._state.size), np.ones(len(free))
            mean = summed(source.parts()).mat.transpose(PETSc.Mat())
            densities = _quotient(_product(observation, ones[0]), source.apply(ones[1]))
            b = source.apply_transposed(ones[0])
            squares = ratio(source.apply_transposed(densities), _product(weight, ones[1]))
        factors = _quotient(np.where(free, np.sqrt(np.maximum(squares, 0.0)), 0.0), np.abs(b))
        return SparseMatrix(scale(mean, factors, 1.0))


def _product(terms: Terms, x: Array) -> Array:
    return added([weight * matrix.apply(x) for weight, matrix in terms])


def _diagonal(terms: Terms) -> Array:
    parts = [(weight * factor, part) for weight, each in terms for factor, part in each.parts()]
    return added([factor * part.diagonal() for factor, part in parts])


def _quotient(top: Array, bottom: Array) -> Array:
    return ratio(np.where(bottom != 0, top, 0.0), bottom)


def _is_mass_like(matrix: AssembledMatrix) -> bool:
    is_in_cells = all(each.integral_type() == "cell" for each in matrix.form.integrals())
    return is_in_cells and not any(map(arguments, find(matrix.form, ufl.classes.Grad)))
