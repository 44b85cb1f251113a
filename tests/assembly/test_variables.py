"""A new kind of variable says for itself how it is stored, and how forms depend on it."""

import numpy as np
import pytest
import ufl
from cases import WORLD, scalar_problem
from dolfinx import fem

from fe_opt.assembly.assembled import prepare
from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.differentiable import ScalarForm
from fe_opt.assembly.variables import Variable, as_variable


class Offset(Variable):
    """A number that is added to all of a Function, and that no form holds."""

    is_distributed = is_coefficient = False
    label = "the offset"

    def __init__(self, function):
        number = fem.Constant(function.function_space.mesh, 0.0)
        super().__init__(number, number.value, number)
        self.function = as_variable(function)

    def with_ghosts(self, rows):
        return np.array(self.comm.bcast(rows))

    def occurs_in(self, symbolic):
        return self.function.occurs_in(symbolic)

    def differentiate(self, symbolic, direction=None):
        return self.function.differentiate(symbolic, ufl.TestFunction(self.space))


def test_a_variable_has_its_own_derivative_and_reaches_all_ranks():
    p, cache = scalar_problem(2), DependencyCache(WORLD)
    p.q.x.array[:] = 2.0
    offset, form = Offset(p.q), ScalarForm(cache, prepare(cache, p.q**3 * ufl.dx))
    assert WORLD.allreduce(form.gradient([offset])[offset].sum()) == pytest.approx(12)
    assert form.degree_in([offset]) == np.inf
    cache.assign({offset: np.full(offset.size, 7.0)})
    assert float(offset) == 7
