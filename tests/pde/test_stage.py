"""The sweeps know an equation only as a stage, so one without any form has derivatives too."""

import numpy as np
import pytest
import ufl
from cases import WORLD, check_derivatives, distance, minimize, scalar_problem

import fe_opt as fo
from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.variables import Layout, as_variable
from fe_opt.pde.base import BasePDE
from fe_opt.pde.stage import Stage


class Logarithm(Stage):
    """exp(u) − q = 0, dof by dof."""

    def __init__(self, u, q):
        super().__init__(Layout.of([u]), DependencyCache(WORLD))
        self.u, self.q = as_variable(u), as_variable(q)

    @property
    def dependencies(self):
        return [self.cache.track(self.u), self.cache.track(self.q)]

    def solve(self, level, before):
        self.cache.assign({self.u: np.log(self.q.read())})
        return self.layout.read()

    def solve_tangent(self, b):
        return b / np.exp(self.u.read())

    def solve_adjoint(self, b, variables):
        return self.solve_tangent(b)

    def jacobian_action(self, direction):
        return -direction[self.q]

    def jacobian_transposed_action(self, z, variables):
        return {self.q: -z}

    def hessian_action(self, z, direction):
        return {self.u: z * np.exp(self.u.read()) * direction[self.u]}


def test_a_stage_of_ones_own_is_differentiated_and_optimised():
    p = scalar_problem(4)
    p.q.x.array[:] = 2.0
    reduced = fo.ReducedFunctional((p.u - 1) ** 2 * ufl.dx, BasePDE(Logarithm(p.u, p.q)), p.q)
    assert reduced.value() == pytest.approx((np.log(2) - 1) ** 2)
    check_derivatives(reduced)
    assert minimize(reduced).converged
    assert distance(p.q.x.array, np.e) < 1e-4
