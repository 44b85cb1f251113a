"""The gradient and Hessian of the Lagrangian L = J + z·R, in the unknowns (u, q, z)."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from fe_opt.assembly.scales import FieldPartition
from fe_opt.parallel import Array
from fe_opt.reduced.interface import ReducedProblem
from fe_opt.reduced.lagrangian import Lagrangian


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
        state: The slice of u; `control` and `adjoint` are those of q and z, `primal` of u and q.
        pinned: Unknowns that are no part of the system: Dirichlet dofs, unless there are ties or
            a control sets some.
        weights: The diagonals of the unknowns' mass matrices.
        fields: Those of all unknowns; `field_blocks` are the slices of them for u, q and z.
    """

    def __init__(self, problem: ReducedProblem, lagrangian: Lagrangian) -> None:
        self.problem, self.lagrangian, self.comm = problem, lagrangian, problem.comm
        size, controls = len(lagrangian.free), problem.controls
        both = size + controls.size
        self.state, self.control = slice(0, size), slice(size, both)
        self.primal, self.adjoint, self.size = slice(0, both), slice(both, both + size), both + size
        self.pinned = np.zeros(self.size, dtype=bool)
        equations = states = lagrangian.fields
        if lagrangian.has_coupled_conditions:  # Their rows have the units of the state, not of F.
            numbers = states.numbers + states.count * ~lagrangian.free
            equations = FieldPartition(self.comm, numbers, 2 * states.count)
        else:
            self.pinned[self.state] = self.pinned[self.adjoint] = ~lagrangian.free
        diagonal = lagrangian.state_mass().getDiagonal().array_r.copy()
        self.weights = np.concatenate([diagonal, controls.metric.diagonal(), diagonal])
        self.fields = FieldPartition.joined([states, controls.fields, equations])
        ends = states.count, self.fields.count - equations.count
        self.field_blocks = slice(0, ends[0]), slice(*ends), slice(ends[1], None)
        self._z = np.zeros(size)

    def start(self) -> Array:
        """The present states and controls, with the Dirichlet values in place and z = 0."""
        x = np.append(self.lagrangian.read(), np.zeros_like(self._z))
        x[self.state] = self.lagrangian.meet_conditions(x[self.state])
        return x

    def move_to(self, x: Array) -> KKTPoint:
        """Give states and controls the values of x. The Hessian is then that at x."""
        lagrangian, self._z = self.lagrangian, x[self.adjoint]
        lagrangian.write(x[self.primal])
        cost_gradient = lagrangian.cost_gradient()
        primal = cost_gradient + lagrangian.jacobian_transposed_action(self._z)
        gradient = np.where(self.pinned, 0.0, np.append(primal, lagrangian.residual()))
        cost_gradient = np.append(cost_gradient, np.zeros_like(self._z))
        return KKTPoint(x, lagrangian.cost(), cost_gradient, gradient)

    def apply(self, step: Array) -> Array:
        """The Hessian of L times a step."""
        lagrangian, primal = self.lagrangian, step[self.primal]
        curvature = lagrangian.hessian_action(self._z, primal)
        force = lagrangian.jacobian_transposed_action(step[self.adjoint])
        return np.append(force + curvature, lagrangian.jacobian_action(primal))

    def matrix(self, with_pde_curvature: bool = True) -> PETSc.Mat:
        """That Hessian, as `Lagrangian.matrix` gives it."""
        return self.lagrangian.matrix(self._z, with_pde_curvature)

    def dual_norms(self, gradient: Array) -> Array:
        """About the L² norm of what each field of a gradient represents."""
        return self.fields.sums(gradient**2 / self.weights) ** 0.5

    def norms(self, x: Array) -> Array:
        """About the L² norm of each field of the unknowns."""
        return self.fields.sums(x**2 * self.weights) ** 0.5
