"""NaN is reported where it first appears, on all ranks."""

import numpy as np
import pytest
import ufl
from cases import WORLD, field, scalar_problem
from dolfinx import fem
from ufl import dx

import fe_opt as fo


def heated():
    p = scalar_problem(2)
    p.t, p.c = fem.Constant(p.mesh, 0.0), fem.Constant(p.mesh, 1.0)
    F = (fo.Dt(p.u) - p.q - p.c) * p.v * dx + p.laplace
    p.pde = fo.TransientPDE(F, p.u, times=[0, 1, 2, 3], initial=0, time=p.t)
    return p


def test_in_the_data_of_a_cost():
    p = scalar_problem()
    target = field(p.V, np.nan if WORLD.size - 1 == WORLD.rank else 0.0, "target")
    pde = fo.PDE(p.laplace - p.q * p.v * dx, p.u, p.clamped)
    with pytest.raises(fo.ConvergenceError, match=r"cost is nan.*in the Function 'target'"):
        fo.ReducedFunctional((p.u - target) ** 2 * dx, pde, p.q).value()


def test_in_one_step_of_a_control():
    p = heated()
    reduced = fo.ReducedFunctional(fo.at_time(p.u * dx, 3), p.pde, fo.Control(p.q, per_step=True))
    reduced.controls[0].values[1] = np.nan
    with pytest.raises(fo.ConvergenceError, match=r"step 2 of 3.*in the Function 'q'"):
        reduced.value()


def test_in_a_cost_from_some_time_on():
    p = heated()
    reduced = fo.ReducedFunctional(fo.time_integral(ufl.ln(1.5 - p.u) * dx), p.pde, p.q)
    with pytest.raises(fo.ConvergenceError, match=r"step 2 of 3.*cost is nan.*logarithm"):
        reduced.value()


def test_in_the_derivative_for_a_state():
    p = heated()
    p.c.value = 0.0
    reduced = fo.ReducedFunctional(fo.at_time(ufl.sqrt(p.u) * dx, 2), p.pde, p.q)
    with pytest.raises(fo.ConvergenceError, match=r"step 2 of 3.*derivative for the Function 'u'"):
        reduced.gradient()


def test_in_the_gradient_for_one_step_of_a_control():
    p = heated()
    control = fo.Control(p.c, per_step=True)
    reduced = fo.ReducedFunctional(
        fo.time_integral(p.u * ufl.sqrt(p.c) * dx), p.pde, [p.q, control]
    )
    control.values[1] = 0.0
    with pytest.raises(fo.ConvergenceError, match=r"gradient for the Constant.*first in step 2"):
        reduced.gradient()
