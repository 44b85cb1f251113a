"""An eigenproblem as a stage: R = (F, N) in the unknowns (u, λ).

N = ½ ∂F/∂λ(u; u) ± ½ fixes the size of the mode. K = ∂R/∂(u, λ) is the singular ∂F/∂u with a dense
border, which is eliminated with the help of the mode, and so never factorised.
"""

import math
import warnings
from collections.abc import Hashable, Sequence

import numpy as np
import ufl
from petsc4py import PETSc

from fe_opt import shortcuts
from fe_opt.assembly.assembled import AssembledScalar
from fe_opt.assembly.dependency_cache import name_nonfinite
from fe_opt.assembly.differentiable import BlockVector, LinearForm, ScalarForm, accumulate
from fe_opt.assembly.tracking import TrackedArray, merged, versions
from fe_opt.assembly.variables import Layout, Variable
from fe_opt.errors import ConvergenceError, ProblemError
from fe_opt.parallel import Array, dot, largest, local_dot, total
from fe_opt.pde.eigen.deflation import Deflation
from fe_opt.pde.eigen.forms import split_pencil, tested_with, tested_with_wave
from fe_opt.pde.eigen.pencil import Pencil
from fe_opt.pde.eigen.search import Search
from fe_opt.pde.residual import Residual
from fe_opt.pde.state_operator import AssembledOperator, jacobian_blocks
from fe_opt.pde.statement import residual_blocks
from fe_opt.pde.variational import Statement, VariationalStage

_HOMOGENEOUS = "The conditions of an Eigenproblem must prescribe zero"


class _MultipleEigenvalueError(ProblemError, ConvergenceError):
    """A refusal, which an optimiser takes as it does a failed solve: it tries a shorter step."""


class EigenStage(VariationalStage):
    """Its states are the fields of the mode, and then the eigenvalue."""

    def __init__(
        self, given: Statement, eigenvalue: Variable, index: int, near: float | None
    ) -> None:
        super().__init__(given)
        self.eigenvalue, self._index, self._near = eigenvalue, index, near
        self._mode, self._comm, fields = self.states, self.states.comm, self.states.variables
        blocks = residual_blocks(self.forms, fields)
        self._residual = residual = self._residual_of(blocks, self._dof_constraints())
        self.check_control(eigenvalue)
        self.states = self.layout = Layout([*fields, eigenvalue])
        stiffness, slope = split_pencil([each.form for each in residual.forms], fields, eigenvalue)
        self._operators = self._operator_of(stiffness), self._operator_of(slope)
        self._norm = ScalarForm(self.cache, tested_with(slope, fields))
        self._overlap = AssembledScalar(self.cache, tested_with_wave(slope, fields))
        self.operator_dependencies = self.dependencies
        self._mats: list[PETSc.Mat | None] = [None, None]
        # Each with the versions for which it holds.
        self._pencil: tuple[Hashable, Pencil] | None = None
        self._mass_sign: tuple[Hashable, int] | None = None
        self._deflation: tuple[Hashable, Deflation] | None = None
        self._solved_for: Hashable = None
        self._has_warned = False

    @property
    def residual(self) -> Residual:
        """F."""
        return self._residual

    @property
    def dependencies(self) -> list[TrackedArray]:
        return self._residual.dependencies

    @property
    def is_iterative(self) -> bool:
        return False

    def degree_in(self, variables: Sequence[Variable]) -> float:
        return math.inf

    def check_control(self, variable: Variable) -> None:
        super().check_control(variable)
        if self._residual.prescribes_with(variable.in_forms):
            raise ProblemError(f"{_HOMOGENEOUS}, so they cannot hold {variable.label}.")

    def solve(self, level: int, before: Array | None) -> Array:
        if self._solved_for == versions(self.dependencies) and shortcuts.allowed():
            return self.layout.read()
        start = self.snapshot()
        try:
            self._solve()
        except BaseException as error:
            self.restore(start)
            if isinstance(error, ConvergenceError):
                causes = name_nonfinite(self._comm, self.dependencies)
                raise ConvergenceError(f"{error}.{causes}") from None
            raise
        self.counts["nonlinear_iterations"] += 1
        self._solved_for = versions(self.dependencies)
        return self.layout.read()

    def solve_tangent(self, b: Array) -> Array:
        x, number = self._solve_bordered(*self._parted(b), transposed=False)
        return self._joined(self._residual.ties.prolong(x), number)

    def solve_adjoint(self, b: Array, variables: Sequence[Variable]) -> Array:
        load, number = self._parted(b)
        load = self._residual.ties.restrict(load)
        return self._joined(*self._solve_bordered(load, number, transposed=True))

    def jacobian_action(self, direction: BlockVector) -> Array:
        slopes = self._norm.gradient(direction)
        change = sum(local_dot(slope, direction[each]) for each, slope in slopes.items())
        number = total(self._comm, np.array([change / 2]))[0]
        return self._joined(self._residual.jacobian_action(direction), number)

    def jacobian_transposed_action(self, z: Array, variables: Sequence[Variable]) -> BlockVector:
        weights, number = self._parted(z)
        result = self._residual.jacobian_transposed_action(weights, variables)
        return accumulate(result, self._norm.gradient(variables) if number else {}, number / 2)

    def hessian_action(self, z: Array, direction: BlockVector) -> BlockVector:
        (weights, number), variables = self._parted(z), list(direction)
        result = self._residual.hessian_action(weights, variables, direction)
        curvature = self._norm.hessian_action(variables, direction) if number else {}
        return accumulate(result, curvature, number / 2)

    def _operator_of(self, forms: list[ufl.Form]) -> AssembledOperator:
        linear = [LinearForm(self.cache, form) for form in forms]
        return AssembledOperator(self._residual, jacobian_blocks(linear, self._mode.variables))

    def _parted(self, array: Array) -> tuple[Array, float]:
        """The entries of the mode; and that of the eigenvalue, on all ranks."""
        size = self._mode.size
        return array[:size], float(total(self._comm, np.array([array[size:].sum()]))[0])

    def _joined(self, entries: Array, number: float) -> Array:
        return np.append(entries, np.full(self.eigenvalue.size, number))

    def _free_values(self) -> Array:
        return np.where(self._residual.free, self._mode.read(), 0.0)

    def _present_pencil(self) -> Pencil:
        now = versions(merged(*(each.dependencies for each in self._operators)))
        if self._pencil is None or self._pencil[0] != now or not shortcuts.allowed():
            self._pencil = self._deflation = None
            for number, operator in enumerate(self._operators):
                zeros = np.zeros(self._mode.size)
                self._mats[number] = operator.constrained(zeros, self._mats[number])
            (stiffness, slope), free = self._mats, self._residual.free
            self._pencil = now, Pencil(stiffness, slope, self._mode.fields, free, self.counts)
        return self._pencil[1]

    def _solve(self) -> None:
        if largest(self._comm, self._residual.prescribed()):
            raise ProblemError(f"{_HOMOGENEOUS}, since any multiple of a mode is a mode too.")
        pencil, slope, earlier = self._present_pencil(), self._operators[1], self._free_values()
        inputs = versions(slope.dependencies), pencil.weights.tobytes()
        if self._mass_sign is None or self._mass_sign[0] != inputs or not shortcuts.allowed():
            self._mass_sign = inputs, pencil.mass_sign()
        x = Search(pencil, self._mass_sign[1], self._index, self._near).mode()
        value, margin = (pencil.unit * each for each in pencil.rayleigh(x))
        self._warn_if_doubtful(pencil, self._mass_sign[1], value, margin)
        mode = pencil.right * x
        mode /= largest(self._comm, mode)
        square = dot(self._comm, mode, slope.apply(mode))
        mode /= math.sqrt(abs(square))
        sign = _alignment(pencil, x, earlier / pencil.right)
        if not sign:
            self.restore(self._joined(self._residual.ties.prolong(mode), value))
            sign = math.copysign(1.0, square * self._overlap.value())
        self.restore(self._joined(self._residual.ties.prolong(sign * mode), value))

    def _warn_if_doubtful(self, pencil: Pencil, sign: int, value: float, margin: float) -> None:
        # A zero eigenvalue is all round-off too, but stays well within that bound.
        if margin / 4 < abs(value) < 100 * margin:
            warnings.warn(
                f"Round-off may have spoilt the eigenvalue {value:.4g}, by up to {margin:.1g}: the "
                "largest of the mesh is too far above it. Use fewer cells of a higher degree, or "
                "a mixed form.",
                stacklevel=2,
            )
        is_reversed = self._near is None and value < -pencil.unit
        if is_reversed and not pencil.count(sign * pencil.stiffness.diagonal() > 0):
            warnings.warn(
                f"The eigenvalue {value:.4g} is set by the mesh: stiffness and mass differ "
                "in sign. The residual is a(u, v) − λ·m(u, v), with a minus.",
                stacklevel=2,
            )

    def _deflated(self, pencil: Pencil) -> Deflation:
        now, label = versions(self.dependencies), self._mode.variables[0].label
        if self._deflation is None or self._deflation[0] != now:
            self._deflation = now, Deflation(pencil, self._free_values() / pencil.right)
        deflation, value = self._deflation[1], float(self.eigenvalue)
        which = f"The eigenvalue {value:.8g} of {label}, with index={self._index},"
        gap, resolution = deflation.gap * pencil.unit, deflation.resolution * pencil.unit
        if gap <= resolution:
            raise _MultipleEigenvalueError(
                f"{which} is a multiple eigenvalue to within {resolution:.1g}, so neither it nor "
                "its mode has a derivative. Usually a symmetry is the cause, or two modes have met "
                "in an optimisation. Break the symmetry, or model only a part, with conditions on "
                "its planes of symmetry"
            )
        if gap < 1e-3 * abs(value) and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"{which} is only {gap:.1g} from another. It may be a multiple eigenvalue that the "
                "mesh has split. Its derivatives then depend on the mesh, and hold only for "
                "changes smaller than that gap.",
                stacklevel=2,
            )
        return deflation

    def _solve_bordered(self, b: Array, number: float, transposed: bool) -> tuple[Array, float]:
        """With K or Kᵀ, on the free dofs. As the conditions are fixed, the others play no part."""
        comm, free, slope = self._comm, self._residual.free, self._operators[1]
        b = np.where(free, b, 0.0)
        if not (size := largest(comm, np.append(b, number))):
            return b, 0.0
        if size == np.inf:
            raise ConvergenceError("A right-hand side holds NaN or infinite entries")
        pencil, mode = self._present_pencil(), self._free_values()
        deflation = self._deflated(pencil)
        column = free * slope.apply(mode)
        row = (column + free * slope.apply_transposed(mode)) / 2
        left, right = pencil.left, pencil.right
        if transposed:
            left, right, column, row = right, left, row, column
        left_null, right_null = left * deflation.mode, right * deflation.mode
        multiple = dot(comm, left_null, b) / dot(comm, left_null, column)
        x = right * deflation.solve(left * (b - multiple * column))
        return x + (number - dot(comm, row, x)) / dot(comm, row, right_null) * right_null, multiple


def _alignment(pencil: Pencil, x: Array, earlier: Array) -> float:
    """The sign that turns a mode towards an earlier one; zero if that says nothing."""
    comm, size = pencil.comm, largest(pencil.comm, earlier)
    if not 0 < size < math.inf:
        return 0.0
    earlier = earlier / size
    product, own, other = (
        dot(comm, pencil.masses * a, b) for a, b in ((x, earlier), (x, x), (earlier, earlier))
    )
    return math.copysign(1.0, product) * (abs(product) > 1e-3 * math.sqrt(own * other))
