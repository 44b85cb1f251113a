"""States at the start of the step."""

import numpy as np
import pytest
import ufl
from cases import JIT, WORLD, check_derivatives, distance, field, lagrange
from dolfinx import fem, mesh
from ufl import dx

import fe_opt as fo

TIMES = np.array([0, 0.1, 0.4, 0.5, 1])


def line(shape=None):
    grid = mesh.create_unit_interval(WORLD, 4)
    V = lagrange(grid, shape=shape)
    return field(V), ufl.TestFunction(V), fem.Constant(grid, 0.0), fem.Constant(grid, 2.0)


@pytest.mark.parametrize("store", ["memory", 2])
def test_a_semi_implicit_term_is_linear_and_here_exact(store):
    """With −k·u·previous(u) for −k·u², 1/u grows by k·Δt, as it does in truth."""
    u, v, _, k = line()
    F = (fo.Dt(u) + k * u * fo.previous(u)) * v * dx
    pde = fo.TransientPDE(F, u, times=TIMES, initial=1, store=store, jit_options=JIT)
    assert pde.solve().iterations == 4
    reduced = fo.ReducedFunctional(fo.at_time(u * dx, 1), pde, k)
    assert (reduced.value(), reduced.derivative({k: 1})) == pytest.approx((1 / 3, -1 / 9))
    check_derivatives(reduced)


def test_it_is_held_fixed_in_the_derivative_of_a_potential():
    u, v, t, k = line(shape=(2,))
    old = ufl.as_vector([fo.previous(u.sub(0)), fo.previous(u[1] + t)])
    potential = ufl.inner(u - old, u - old) / 2 - (k * u[0] + t * u[1])
    F = ufl.derivative(potential * dx, u, v)
    fo.TransientPDE(F, u, times=TIMES, time=t, initial=0, jit_options=JIT).solve()
    assert distance(u.x.array.reshape(-1, 2), [4 * 2, TIMES[:-1].sum() + TIMES[1:].sum()]) < 1e-12


def test_it_sees_data_that_change_between_steps():
    u, v, _, k = line()
    pde = fo.TransientPDE((u - fo.previous(k)) * v * dx, u, times=TIMES, initial=0, jit_options=JIT)
    for step, _ in enumerate(pde.steps()):
        assert distance(u.x.array, [0, 2, 10, 11, 12][step]) < 1e-12
        k.value = 10 + step


def test_mistakes_are_named():
    u, v, _, k = line()
    F = (u - fo.previous(k * u)) * v * dx
    pde, J = fo.TransientPDE(F, u, times=TIMES, initial=1), fo.at_time(u * dx, 1)
    for message, mistake in {
        "only in the residual of a TransientPDE": lambda: fo.PDE(F, u),
        "previous can be used only": lambda: fo.evaluate(fo.previous(u) * dx),
        "state of its own": lambda: fo.previous(fo.previous(u)),
        "Dt cannot hold previous": lambda: fo.Dt(fo.previous(u)),
        "without test functions": lambda: fo.previous(v),
        "in Dt or previous": lambda: fo.ReducedFunctional(J, pde, fo.Control(k, per_step=True)),
    }.items():
        with pytest.raises(fo.ProblemError, match=message):
            mistake()
