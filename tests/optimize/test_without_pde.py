"""Every optimiser works through the interface of a reduced problem, which needs no PDE."""

import numpy as np
import pytest
from cases import WORLD, distance, minimize
from scipy.optimize import brentq

import fe_opt as fo
from fe_opt.assembly.scales import FieldPartition
from fe_opt.assembly.sparse import first_index, from_entries
from fe_opt.controls.space import ControlSpace
from fe_opt.functionals.functional import Constraint
from fe_opt.optimize.methods.table import _optimisers
from fe_opt.reduced.interface import ReducedProblem
from fe_opt.reduced.lagrangian import Lagrangian

OPTIMISERS = {each.name: each for each in _optimisers({})}
ALL_TARGETS, ALL_WEIGHTS = np.array([1.0, -0.5, 2.0]), np.array([1.0, 2.0, 3.0])
TARGETS, WEIGHTS = ALL_TARGETS[WORLD.rank :: WORLD.size], ALL_WEIGHTS[WORLD.rank :: WORLD.size]


class Vector(ControlSpace):
    def __init__(self, unit, upper):
        super().__init__(FieldPartition.single(WORLD, len(TARGETS)))
        self.q, self.upper = np.full(self.size, 0.3 * unit), np.full(self.size, upper * unit)

    def read(self):
        return self.q.copy()

    def write(self, array):
        self.q[:] = array

    def bounds(self):
        return np.full(self.size, -np.inf), self.upper


class Catenaries(ReducedProblem):
    """Σ wᵢ cosh(qᵢ/unit − tᵢ), times a price."""

    def __init__(self, unit=1.0, price=1.0, upper=np.inf):
        super().__init__(Vector(unit, upper))
        self.unit, self.weights = unit, price * WEIGHTS

    def value(self):
        return WORLD.allreduce(self.weights @ np.cosh(self.controls.q / self.unit - TARGETS))

    def derivative(self):
        return self.weights * np.sinh(self.controls.q / self.unit - TARGETS) / self.unit

    def hessian_action(self, step):
        return self.weights * np.cosh(self.controls.q / self.unit - TARGETS) * step / self.unit**2


@pytest.mark.parametrize("method", ["auto", *OPTIMISERS])
def test_every_optimiser_finds_the_minimum(method):
    for unit, price in ((1.0, 1.0), (2e11, 1e-15)):
        upper = 1.5 if method == "auto" or OPTIMISERS[method].bounds else np.inf
        problem, best = Catenaries(unit, price, upper), np.minimum(ALL_TARGETS, upper)
        result = minimize(problem, method=method)
        assert result.converged
        assert distance(problem.controls.q / unit, np.minimum(TARGETS, upper)) < 2e-3
        expected = price * ALL_WEIGHTS @ np.cosh(best - ALL_TARGETS)
        assert result.value == pytest.approx(expected, rel=1e-6, abs=0)


class Total(ReducedProblem):
    """Σ qᵢ − 1."""

    def value(self):
        return WORLD.allreduce(self.controls.q.sum()) - 1

    def derivative(self):
        return np.ones(self.controls.size)

    def hessian_action(self, step):
        return 0 * step


@pytest.mark.parametrize("method", [name for name, each in OPTIMISERS.items() if each.constraints])
def test_constraints_are_reduced_problems_too(method):
    problem = Catenaries()
    problem.with_cost = lambda function: function
    constraint = Constraint(Total(problem.controls), is_equality=False, size=1.0)
    result = minimize(problem, method=method, constraints=[constraint])
    multiplier = brentq(lambda m: (ALL_TARGETS - np.arcsinh(m / ALL_WEIGHTS)).sum() - 1, 0, 9)
    assert result.converged
    assert result.multipliers == pytest.approx([multiplier], rel=1e-4)
    assert distance(problem.controls.q, TARGETS - np.arcsinh(multiplier / WEIGHTS)) < 1e-4


class Copied(Lagrangian):
    """The same cost as one of a state u, under u − q = 0."""

    def __init__(self, problem):
        super().__init__(problem.controls.fields)
        self.problem, self.of_state, self.size = problem, Catenaries(), problem.controls.size
        self.u, self.q = self.of_state.controls.q, problem.controls.q

    def read(self):
        return np.append(self.u, self.q)

    def write(self, x):
        self.u[:], self.q[:] = np.split(x, 2)

    def adjoint(self):
        return -self.problem.derivative()

    def cost(self):
        return self.of_state.value()

    def cost_gradient(self):
        return np.append(self.of_state.derivative(), 0 * self.q)

    def residual(self):
        return self.u - self.q

    def jacobian_action(self, step):
        return np.subtract(*np.split(step, 2))

    def jacobian_transposed_action(self, z):
        return np.append(z, -z)

    def hessian_action(self, z, step):
        return np.append(self.of_state.hessian_action(step[: self.size]), 0 * self.q)

    def state_terms(self, u):
        return u

    def matrix(self, z, with_pde_curvature=True):
        one, curvature = np.eye(self.size), np.diag(self.of_state.hessian_action(1.0))
        blocks = [[curvature, 0 * one, one], [0 * one, 0 * one, -one], [one, -one, 0 * one]]
        return as_mat(np.block(blocks))

    def state_mass(self):
        return as_mat(np.eye(self.size))


def as_mat(block):
    own = first_index(WORLD, len(block)) + np.arange(len(block))
    return from_entries(WORLD, block.shape, own[:, None], own, block).mat


def test_kkt_needs_only_a_lagrangian():
    problem = Catenaries(upper=1.5)
    lagrangian = Copied(problem)
    problem.lagrangian = lambda: lagrangian
    result = minimize(problem, method="kkt")
    assert result.converged
    assert distance(problem.controls.q, np.minimum(TARGETS, 1.5)) < 1e-6
    assert result.value == pytest.approx(3 + 3 * np.cosh(0.5))


def test_what_a_problem_does_not_offer_is_refused_in_words(shared_path):
    problem = Catenaries()
    limit = [Constraint(Total(problem.controls), is_equality=False, size=1.0)]
    for options, words in (
        ({"method": "kkt"}, "steady problems only"),
        ({"method": "mma", "constraints": limit}, "no other constraints"),
        ({"method": "newton", "constraints": limit}, "stated in UFL"),
        ({"checkpoint": shared_path / "run.zip"}, "checkpoints"),
    ):
        with pytest.raises(fo.ProblemError, match=words):
            minimize(problem, **options)
