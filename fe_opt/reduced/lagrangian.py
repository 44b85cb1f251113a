"""The Lagrangian that a reduced problem may offer, for all-at-once methods and error estimates."""

from abc import ABC, abstractmethod

import numpy as np
from petsc4py import PETSc

from fe_opt.assembly.scales import FieldPartition
from fe_opt.conditions.prolongation import Prolongation
from fe_opt.parallel import Array


class Lagrangian(ABC):
    """L = J(x) + z·R(x), at the present x = (u, q), where u need not solve R = 0.

    Arrays of x hold this rank's entries of u, then of q. Every method is collective.

    Attributes:
        fields: Those of u, and so of R and z.
        free: The rows of R that are no conditions.
        ties: How the free entries of u give the others.
        has_coupled_conditions: Whether conditions hold controls, or other entries of u.
        has_null_space: Whether ∂R/∂u is singular.
        has_default_solver: Whether it is regular, and the user has not said how to solve.
        is_explicit: Whether `matrix` is the whole Hessian.
        dimension: That of the mesh, by which factorisations fill in.
    """

    ties = Prolongation((), ())
    has_coupled_conditions = has_null_space = False
    has_default_solver = is_explicit = True
    dimension = 1

    def __init__(self, fields: FieldPartition) -> None:
        self.fields, self.free = fields, np.ones(len(fields.numbers), dtype=bool)

    @abstractmethod
    def read(self) -> Array:
        """x."""

    @abstractmethod
    def write(self, x: Array) -> None:
        """Give states and controls new values."""

    def meet_conditions(self, u: Array) -> Array:
        """The state with the same free entries that meets the conditions."""
        return u

    @abstractmethod
    def adjoint(self) -> Array:
        """The z of the reduced problem's derivative, for which the state is solved."""

    @abstractmethod
    def cost(self) -> float:
        """J."""

    @abstractmethod
    def cost_gradient(self) -> Array:
        """J′."""

    @abstractmethod
    def residual(self) -> Array:
        """R."""

    @abstractmethod
    def jacobian_action(self, step: Array) -> Array:
        """R′·δx."""

    @abstractmethod
    def jacobian_transposed_action(self, z: Array) -> Array:
        """R′ᵀ·z."""

    @abstractmethod
    def hessian_action(self, z: Array | None, step: Array) -> Array:
        """(J″ + z·R″)·δx. With None, J″·δx."""

    @abstractmethod
    def state_terms(self, u: Array) -> Array:
        """∂R/∂u·u on the free rows: the size of the terms that cancel in R."""

    @abstractmethod
    def matrix(self, z: Array, with_pde_curvature: bool = True) -> PETSc.Mat:
        """The Hessian of L in (u, q, z), less terms of low rank. It stores its whole diagonal."""

    @abstractmethod
    def state_mass(self) -> PETSc.Mat:
        """A new matrix of the states' inner product."""
